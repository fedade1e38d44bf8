// Form controls. A control's `name` is its field in the API, which is how a refusal finds its place.

import { box, fill, h } from "../lib/dom.js";
import { Conflict } from "./edit.js";
import { button, note, notice } from "./parts.js";
import { readRefusal } from "./refusal.js";
import { toast } from "./toast.js";

/** What replies show in place of a secret. */
export const MASK = "****";

let lastId = 0;

/** @param {string} name @param {string | number | null} [value] @param {Json} attributes */
export function input(name, value, attributes = {}) {
  const control = h("input", { name, value, autocomplete: "off", spellcheck: "false", ...attributes });
  // Whatever is typed or pasted replaces a mask whole.
  if (value === MASK) control.addEventListener("beforeinput", () => control.value === MASK && control.select());
  return control;
}

/**
 * Offers values as the user types. They are asked for only once the control has focus.
 * @param {HTMLInputElement} control @param {() => Promise<string[]>} choices
 */
export function suggest(control, choices) {
  const offered = h("datalist", { id: `choices-${++lastId}` });
  control.setAttribute("list", offered.id);
  control.addEventListener("focus", async () => {
    control.parentElement?.append(offered);
    // Any value can still be typed without them.
    fill(offered, (await choices().catch(() => [])).map((value) => h("option", { value })));
  });
  return control;
}

/** @param {string} name @param {string} [text] @param {Json} attributes */
export function textArea(name, text, attributes = {}) {
  return h("textarea", { name, rows: 3, spellcheck: "false", ...attributes }, text);
}

/** @param {string} name @param {Choice[]} choices @param {string | null} [chosen] @param {Json} attributes */
export function select(name, choices, chosen, attributes = {}) {
  const options = choices.map(([value, label]) => h("option", { value, selected: value === chosen }, label));
  return h("select", { name, ...attributes }, options);
}

/** @param {string} name @param {boolean} [checked] */
export const checkbox = (name, checked) => h("input", { type: "checkbox", name, checked });

/** @param {string} label @param {HTMLElement} control @param {Child} [hint] */
export function field(label, control, hint) {
  control.id = `field-${++lastId}`;
  const help = hint && h("div", { class: "note", id: `${control.id}-hint` }, hint);
  if (help) control.setAttribute("aria-describedby", help.id);
  return box("field", h("label", { for: control.id }, label), control, help);
}

/** @param {string} label @param {HTMLInputElement} control */
export const tick = (label, control) => h("label", { class: "tick" }, control, label);

/** @param {{value: string}} control */
export const textOf = (control) => control.value.trim() || null;

/** @param {{value: string}} control */
export const numberOf = (control) => (control.value === "" ? null : Number(control.value));

/** @param {{value: string}} control */
export const linesOf = (control) => control.value.split("\n").map((line) => line.trim()).filter(Boolean);

/** @param {Account[]} accounts @returns {Choice[]} */
export function accountChoices(accounts) {
  return accounts.map(({ id, name }) => [id, name && name.toLowerCase() !== id ? `${name} (${id})` : id]);
}

/** @param {string} name @param {string} [zone] @param {Choice[]} first */
export function zoneSelect(name, zone, first = []) {
  const zones = new Set([zone ?? "UTC", "UTC", ...Intl.supportedValuesOf("timeZone")]);
  return select(name, first.concat([...zones].map((each) => [each, each.replaceAll("_", " ")])), zone ?? "");
}

/** Forms say null for an empty field, which clears it in a patch. A new object leaves it out. @param {Json} body */
export function withoutNulls(body) {
  return JSON.parse(JSON.stringify(body, (_, value) => value ?? undefined));
}

/** Puts a refusal beside the field that it names, if shown. @param {Element} root @param {unknown} error */
function markField(root, error) {
  const { control, beside } = readRefusal(error, root);
  if (!control?.matches(".field > *")) return false;
  unfold(control);
  if (!control.offsetParent) return false;
  control.setAttribute("aria-invalid", "true");
  control.after(h("div", { class: "field-error", role: "alert" }, beside));
  control.focus();
  return true;
}

/** @param {Element} control */
function unfold(control) {
  const details = control.parentElement?.closest("details");
  if (!details) return;
  details.open = true;
  unfold(details);
}

/** @param {Conflict} conflict @param {HTMLFormElement} root */
function conflictNotice(conflict, root) {
  function saveOnTop() {
    conflict.accept();
    root.requestSubmit();
  }
  return notice("bad", h("strong", {}, conflict.message),
    note(`Yours is not saved. Saving it on top ${conflict.effect}.`),
    box("actions", button("Save mine on top", saveOnTop, { class: "small" }),
      button("Discard mine", () => dispatchEvent(new Event("hashchange")), { class: "small" })));
}

/**
 * @param {string} submitLabel @param {() => Promise<unknown>} submit @param {Child} fields
 * @param {{cancel?: Child, kind?: string}} options
 */
export function form(submitLabel, submit, fields, { cancel, kind = "primary" } = {}) {
  const failure = h("div", { tabindex: "-1" });
  const send = h("button", { class: kind }, submitLabel);
  const root = h("form", { class: "stack", onsubmit }, fields, failure, box("actions", send, cancel));
  // The browser refuses to send a form with a bad value that is folded away, and cannot say why.
  root.addEventListener("invalid", ({ target }) => unfold(/** @type {Element} */ (target)), { capture: true });

  /** @param {unknown} error */
  function showFailure(error) {
    const text = readRefusal(error, root).alone;
    if (!root.isConnected) return toast(`${submitLabel} failed. ${text}`, "bad");
    if (markField(root, error)) return;
    fill(failure, error instanceof Conflict ? conflictNotice(error, root) : notice("bad", text));
    failure.focus();
  }

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (send.ariaBusy) return;
    send.ariaBusy = "true";
    fill(failure);
    root.querySelectorAll(".field-error").forEach((error) => error.remove());
    root.querySelectorAll("[aria-invalid]").forEach((control) => control.removeAttribute("aria-invalid"));
    try {
      await submit();
    } catch (error) {
      showFailure(error);
    } finally {
      send.ariaBusy = null;
    }
  }
  return root;
}

// Modal dialogs. The browser's own element keeps focus inside, closes on Escape and gives focus back.

import { box, h } from "../lib/dom.js";
import { copyable } from "./copy.js";
import { form } from "./form.js";
import { button, notice } from "./parts.js";
import { toastArea } from "./toast.js";

/** @param {string} title @param {(close: () => void) => Child} content @param {string} [kind] */
function open(title, content, kind) {
  const dialog = h("dialog", { "aria-label": title, class: kind });
  dialog.append(box("stack", h("h2", {}, title), content(() => dialog.close())), toastArea());
  dialog.addEventListener("close", () => {
    dialog.remove();
    // What its last action said must outlast it.
    document.querySelector("body > .toasts")?.append(...dialog.querySelectorAll(".toast"));
  });
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** @param {string} title @param {Child[]} children */
export function showDialog(title, ...children) {
  return open(title, (close) => [children, box("actions", button("Close", close))], "wide");
}

/**
 * Stays open, with the reason, if `submit` fails.
 * @param {string} title @param {string} submitLabel @param {Child} fields @param {() => Promise<unknown>} submit
 * @param {string} [kind] The class of the submit button.
 */
export function ask(title, submitLabel, fields, submit, kind) {
  open(title, (close) => {
    const cancel = button("Cancel", close, { autofocus: kind === "danger" });
    return form(submitLabel, () => submit().then(close), fields, { cancel, kind });
  });
}

/** @param {string} question @param {string} effect @param {string} verb @param {() => Promise<unknown>} action */
export function confirmAction(question, effect, verb, action) {
  ask(question, verb, h("p", {}, effect), action, "danger");
}

/** @param {string} title @param {string} secret @param {Child} [details] */
export function showSecret(title, secret, details) {
  const warning = notice("warn", "Copy it now. It is not shown again.");
  showDialog(title, warning, details, copyable(title, secret, { class: "primary" }));
}

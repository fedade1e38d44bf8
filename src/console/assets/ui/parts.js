// The pieces that every view is made of.

import { box, h } from "../lib/dom.js";
import { words } from "../lib/format.js";
import { readRefusal } from "./refusal.js";
import { toast } from "./toast.js";

const TONES = {
  good: ["running", "live", "good", "delivered", "active", "closed", "current", "on_air", "done"],
  busy: ["starting", "connecting", "scheduled", "open", "pending", "waiting", "cue_on_air", "admitted"],
  warn: ["retrying", "interrupted", "degraded", "grace", "restricted", "draining", "outdated", "isolated", "on_backup"],
  bad: [
    "failed", "suspended", "frozen", "reclaimed", "lost", "over_limit", "alarm", "black_picture", "frozen_picture",
    "silence",
  ],
};

/** The class that gives a state its colour. @param {string} state */
export function toneOf(state) {
  return Object.entries(TONES).find(([, states]) => states.includes(state))?.[0] ?? "quiet";
}

/** @param {string} state */
export const badge = (state) => h("span", { class: `badge ${toneOf(state)}` }, words(state));

/** @param {Child} text */
export const tag = (text) => h("span", { class: "tag" }, text);

/** @param {Child[]} children */
export const note = (...children) => box("note", children);

/** @param {"warn" | "bad" | "good" | "busy"} tone @param {Child[]} children */
export function notice(tone, ...children) {
  return h("div", { class: `notice ${tone}`, role: tone === "bad" ? "alert" : null }, children);
}

/** @param {Child} label @param {string} href @param {string} [kind] */
export const link = (label, href, kind) => h("a", { href, class: kind }, label);

/** The second click of a double click would meet whatever the first has put in its place. */
export function ignoreDoubleClicks() {
  addEventListener("click", (event) => {
    const target = /** @type {Element} */ (event.target).closest("button, a, summary");
    if (event.detail < 2 || !target || target.hasAttribute("data-repeats")) return;
    event.preventDefault();
    event.stopPropagation();
  }, { capture: true });
}

/** Stays focusable while its work runs, which a disabled button would not. @type {WeakSet<Element>} */
const working = new WeakSet();

/**
 * A button that ignores clicks while its action runs, and shows a failure.
 * @param {Child} label @param {() => unknown} action @param {Json} attributes
 */
export function button(label, action, attributes = {}) {
  /** @param {Event} event */
  async function onclick({ currentTarget: self }) {
    if (!(self instanceof Element) || working.has(self)) return;
    working.add(self);
    self.setAttribute("aria-busy", "true");
    try {
      await action();
    } catch (error) {
      toast(readRefusal(error).alone, "bad");
    } finally {
      working.delete(self);
      self.removeAttribute("aria-busy");
    }
  }
  return h("button", { type: "button", onclick, ...attributes }, label);
}

/** @param {string} title @param {Child} subtitle @param {Child[]} actions */
export function heading(title, subtitle, ...actions) {
  return h("header", { class: "heading" }, box("", h("h1", {}, title), note(subtitle)), box("actions", actions));
}

/** @param {Child} title @param {Child} actions @param {Child[]} children */
export function card(title, actions, ...children) {
  const header = h("header", {}, h("h2", {}, title), box("actions", actions));
  return h("section", { class: "card" }, title ? header : null, children);
}

/** @param {string} title @param {Child} advice @param {Child} [action] */
export function empty(title, advice, action) {
  return box("empty", h("strong", {}, title), note(advice), action);
}

/** @param {string} label @param {Child} value @param {Child} [detail] */
export function figure(label, value, detail) {
  return box("card figure", note(label), h("strong", {}, value), note(detail));
}

/** Rows with no value are left out. @param {[string, Child][]} rows */
export function facts(rows) {
  const given = rows.filter(([, value]) => value);
  return h("dl", { class: "facts" }, given.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));
}

/**
 * At a phone's width each row becomes a block whose cells carry their column's title.
 * @template T
 * @param {T[]} items
 * @param {(item: T) => string | number} keyOf
 * @param {[title: Child, cell: (item: T) => Child, className?: string][]} columns
 */
export function table(items, keyOf, columns) {
  const titles = columns.map(([title, , className]) => h("th", { scope: "col", class: className }, title));
  const rows = items.map((item) => {
    const cells = columns.map(([title, cell, className]) =>
      h("td", { class: className, "data-title": typeof title === "string" && title }, cell(item)));
    return h("tr", { "data-key": keyOf(item) }, cells);
  });
  return box("table", h("table", {}, h("thead", {}, h("tr", {}, titles)), h("tbody", {}, rows)));
}

/** Shows a long list a page at a time. */
export class Pager {
  page = 0;

  /** @param {number} size @param {() => void} redraw */
  constructor(size, redraw) {
    this.size = size;
    this.redraw = redraw;
  }

  /** @template T @param {T[]} items @param {(shown: T[]) => Child} draw @returns {Child} */
  show(items, draw) {
    const lastPage = Math.max(0, Math.ceil(items.length / this.size) - 1);
    this.page = Math.min(this.page, lastPage);
    const first = this.page * this.size;
    const shown = items.slice(first, first + this.size);
    /** @param {string} label @param {number} page */
    const turn = (label, page) => button(label, () => {
      this.page = page;
      this.redraw();
    }, { class: "small", "data-repeats": true, disabled: page < 0 || page > lastPage });
    const place = note(`${first + 1}–${first + shown.length} of ${items.length.toLocaleString()}`);
    const controls = box("pager", place, turn("Previous", this.page - 1), turn("Next", this.page + 1));
    return [draw(shown), lastPage > 0 && controls];
  }
}

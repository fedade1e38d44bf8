// A text to copy, with its button.

import { box, h } from "../lib/dom.js";
import { button } from "./parts.js";
import { toast } from "./toast.js";

/** @param {string} title @param {string} text @param {Json} attributes Of the button. */
export function copyable(title, text, attributes = { "aria-label": `Copy: ${title}` }) {
  const shown = h("input", { value: text, readonly: true, class: "code", spellcheck: "false", "aria-label": title });
  async function copy() {
    shown.select();
    // Browsers offer the clipboard only over HTTPS and on loopback.
    if (!navigator.clipboard) return toast("Selected. Press Ctrl+C or ⌘C to copy it.");
    await navigator.clipboard.writeText(text);
    toast("Copied");
  }
  return box("inline", shown, button("Copy", copy, attributes));
}

/** Rows with no text are left out. @param {[title: string, text: Child][]} rows */
export function copyables(rows) {
  return rows.map(([title, text]) => text && box("field", h("span", {}, title), copyable(title, `${text}`)));
}

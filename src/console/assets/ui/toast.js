// Short messages about what just happened.

import { h } from "../lib/dom.js";

const SHOWN_MS = { good: 4000, bad: 12_000 };

/** @param {string} text @param {"good" | "bad"} tone */
export function toast(text, tone = "good") {
  const message = h("div", { class: `toast ${tone}`, onclick: () => message.remove() }, text);
  // An open dialog covers everything outside it.
  const areas = document.querySelectorAll(".toasts");
  areas[areas.length - 1]?.append(message);
  setTimeout(() => message.remove(), SHOWN_MS[tone]);
}

export function toastArea() {
  return h("div", { class: "toasts", role: "status" });
}

// Line icons on a grid of 20 by 20.

import { svg } from "../lib/dom.js";

const PATHS = {
  tasks: "M3 4h14v12H3zM8.5 7.5v5l4-2.5z",
  schedules: "M3 5h14v12H3zM3 9h14M7 3v3M13 3v3",
  library: "M2.5 4h5l2 2.5h8V16h-15zM8.5 9v4.5l3.5-2.25z",
  destinations: "M3 10l14-6l-5 13l-3-5zM9 12l8-8",
  billing: "M3 17h14M5.5 14v-4M10 14V4M14.5 14V7",
  invoices: "M5 2.5h10v15H5zM8 7h4M8 10h4M8 13h2",
  plans: "M3 3h7l7 7-7 7-7-7zM6.5 6.5h.01",
  accounts: "M7 6.5a3 3 0 1 0 6 0a3 3 0 1 0-6 0M4 17c0-6 12-6 12 0",
  tokens: "M3 13.5a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0M9 11l8-8M14.5 5.5l2.5 2.5",
  webhooks: "M11 2L4 11h6l-1 7l7-9h-6z",
  nodes: "M3 4h14v5H3zM3 11h14v5H3zM6 6.5h1M6 13.5h1",
  docs: "M7 6l-4 4l4 4M13 6l4 4l-4 4",
  theme: "M16.5 12A7 7 0 1 1 8 3.5A6 6 0 0 0 16.5 12",
  leave: "M8 4H4v12h4M8 10h9M14 7l3 3l-3 3",
};

/** @param {keyof typeof PATHS} name */
export function icon(name) {
  return svg("svg", { class: "icon", viewBox: "0 0 20 20", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
}

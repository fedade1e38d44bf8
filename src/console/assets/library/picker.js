// The dialog that picks files from the library.

import { box, h, update } from "../lib/dom.js";
import { count, duration } from "../lib/format.js";
import { ask, showDialog } from "../ui/dialog.js";
import { input } from "../ui/form.js";
import { button, empty, note, Pager } from "../ui/parts.js";
import { filesOf, isStill, matching } from "./files.js";

const PAGE_ROWS = 10;

/** @param {string} account @param {(paths: string[]) => void} take Gets them in the order in which they were ticked. */
export async function pickFiles(account, take) {
  const files = await filesOf(account);
  if (!files.length) return showDialog("Add from the library", empty("No files yet", "Upload some under Library."));
  /** @type {Set<string>} */
  const chosen = new Set();
  const search = input("q", "", { type: "search", placeholder: "Search", "aria-label": "Search files", oninput: draw });
  const [rows, pager] = [box("stack tight"), new Pager(PAGE_ROWS, draw)];

  /** @param {LibraryFile[]} some @param {boolean} on */
  function choose(some, on) {
    some.forEach(({ path }) => (on ? chosen.add(path) : chosen.delete(path)));
    draw();
  }

  /** @param {LibraryFile} file */
  function row(file) {
    const checked = chosen.has(file.path);
    const control = h("input", { type: "checkbox", checked, onchange: () => choose([file], !checked) });
    return box("spread", h("label", { class: "tick path" }, control, file.path),
      box("note whole", isStill(file) ? "Picture" : file.duration_seconds && duration(file.duration_seconds)));
  }

  function draw() {
    const found = matching(files, search.value);
    update(rows,
      box("spread", note(`${count(chosen.size, "file")} chosen`),
        button(`Choose all ${found.length}`, () => choose(found, true), { class: "small", disabled: !found.length })),
      pager.show(found, (shown) => shown.map(row)));
  }

  draw();
  ask("Add from the library", "Add files", [search, rows], async () => {
    if (!chosen.size) throw new Error("tick at least one file.");
    take([...chosen]);
  });
}

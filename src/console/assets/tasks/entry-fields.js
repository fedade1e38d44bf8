// The part of a form that lists a playlist's entries.

import { send, withQuery } from "../lib/api.js";
import { box, fill, h } from "../lib/dom.js";
import { capital, count } from "../lib/format.js";
import { pickFiles } from "../library/picker.js";
import { field, linesOf, textArea } from "../ui/form.js";
import { button, notice } from "../ui/parts.js";
import { readRefusal } from "../ui/refusal.js";
import { moved, reorderList } from "../ui/reorder.js";
import { entryRow } from "./describe.js";
import { askForEntry } from "./entry-form.js";

/** @param {Entry[] | undefined} saved @param {() => string} account */
export function entryFields(saved = [], account) {
  let entries = saved;
  const rows = reorderList("Items");
  // It has no name, since a refusal counts items from the top of the list and not of this box.
  const typed = textArea("", "", { rows: 2 });
  const m3u = h("input", { type: "file", accept: ".m3u,.m3u8", hidden: true, onchange: importList });
  const report = h("div", { class: "stack tight", role: "status" });
  const lister = button("Add these to the list", () => add([]), { class: "small", hidden: true });
  const clearer = button("Remove all", () => {
    show([]);
    typed.focus();
  }, { class: "small" });
  typed.oninput = () => (lister.hidden = !linesOf(typed).length);
  const read = () => [...entries, ...linesOf(typed)];

  /** @param {Entry[]} next */
  function show(next) {
    entries = next;
    typed.required = !entries.length;
    clearer.hidden = entries.length < 2;
    rows.show(entries.map(row), (from, to) => show(moved(entries, from, to)));
    rows.element.dispatchEvent(new Event("input", { bubbles: true }));
  }

  /** What has been typed goes in first, to keep its place. @param {Entry[]} more */
  function add(more) {
    const all = [...read(), ...more];
    typed.value = "";
    if (document.activeElement === lister) typed.focus();
    lister.hidden = true;
    show(all);
    rows.element.scrollTop = rows.element.scrollHeight;
  }

  /** @param {Entry} entry @param {number} at */
  function row(entry, at) {
    const shown = entryRow(entry);
    const edit = () => askForEntry(account(), entry, (edited) => show(entries.with(at, edited)));
    function remove() {
      show(entries.toSpliced(at, 1));
      if (at === entries.length) typed.focus();
    }
    const actions = [
      button("Edit", edit, { class: "small", "aria-label": `Edit ${shown.name}` }),
      button("Remove", remove, { class: "small", "aria-label": `Remove ${shown.name}` }),
    ];
    return { ...shown, actions };
  }

  async function importList() {
    const [file] = m3u.files ?? [];
    if (!file) return;
    try {
      /** @type {{items: Entry[], warnings: string[]}} */
      const { items, warnings } = await send("POST", withQuery("/v1/m3u", { account: account() }), file);
      add(items);
      fill(report, notice("good", `${count(items.length, "item")} added from ${file.name}.`),
        warnings.length > 0 && notice("warn", warnings.map((warning) => box("", capital(warning)))));
    } catch (error) {
      fill(report, notice("bad", `${file.name} was not imported. ${readRefusal(error).alone}`));
    }
    m3u.value = "";
  }

  show(entries);
  const element = box("stack tight", rows.element,
    field("Add items", typed, "One a line: a URL, or a path in the library. They follow any that are listed above."),
    box("actions",
      button("+ From the library", () => pickFiles(account(), add), { class: "small" }),
      button("+ Folder, recording or clip", () => askForEntry(account(), null, (entry) => add([entry])),
        { class: "small" }),
      button("Import M3U", () => m3u.click(), { class: "small" }), m3u, clearer, lister),
    report);
  return { element, typed, read };
}

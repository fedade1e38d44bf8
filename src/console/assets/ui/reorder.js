// A numbered list whose rows are moved by dragging, or with their buttons.

import { box, h, update } from "../lib/dom.js";
import { button } from "./parts.js";
import { readRefusal } from "./refusal.js";
import { toast } from "./toast.js";

/**
 * @typedef {{name: string, detail?: Child, actions?: Child}} Row
 * @typedef {(from: number, to: number) => unknown} Move Shows the list again before it ends.
 */

/** @template T @param {T[]} items @param {number} from @param {number} to */
export const moved = (items, from, to) => items.toSpliced(from, 1).toSpliced(to, 0, items[from]);

/** @param {string} label */
export function reorderList(label) {
  const element = h("ol", { class: "ordered", "aria-label": label });
  /** @type {Move | undefined} */
  let move;
  /** Holds the `move` of the list that was picked from, which may change meanwhile. @type {[Move, number] | null} */
  let dragged = null;

  /** @param {Event} event */
  const placeOf = ({ target }) => [...element.children].findIndex((row) => row.contains(/** @type {Node} */ (target)));

  /** @param {number} to -1 marks no row. */
  function markDrop(to) {
    const from = dragged?.[1] ?? to;
    [...element.children].forEach((row, at) => {
      row.classList.toggle("drop-above", at === to && to < from);
      row.classList.toggle("drop-below", at === to && to > from);
    });
  }

  element.ondragstart = (event) => {
    dragged = move && placeOf(event) >= 0 ? [move, placeOf(event)] : null;
    // Firefox starts no drag that carries nothing.
    event.dataTransfer?.setData("application/x-row", "");
  };
  element.ondragover = (event) => {
    if (!dragged) return;
    event.preventDefault();
    markDrop(placeOf(event));
  };
  element.ondragend = () => {
    dragged = null;
    markDrop(-1);
  };
  element.ondrop = async (event) => {
    if (!dragged) return;
    event.preventDefault();
    const [[moveIt, from], to] = [dragged, placeOf(event)];
    try {
      if (to >= 0 && to !== from) await moveIt(from, to);
    } catch (error) {
      toast(readRefusal(error).alone, "bad");
    }
  };

  /** @param {Row[]} rows @param {number} at @param {"up" | "down"} way */
  function stepButton(rows, at, way) {
    const to = way === "up" ? at - 1 : at + 1;
    async function step() {
      await move?.(at, to);
      // Focus follows the row, so that pressing again moves it on.
      const row = element.children[to];
      const next = row?.querySelector(`[data-way=${way}]:enabled`) ?? row?.querySelector("[data-way]:enabled");
      if (next instanceof HTMLElement) next.focus();
    }
    return button(way === "up" ? "↑" : "↓", step,
      { class: "small", "data-way": way, "aria-label": `Move ${rows[at].name} ${way}`, disabled: !rows[to] });
  }

  /** @param {Row[]} rows @param {Move} [moveRow] Without it, the order is fixed. */
  function show(rows, moveRow) {
    move = moveRow;
    element.hidden = !rows.length;
    update(element, rows.map(({ name, detail, actions }, at) => h("li", { draggable: move && "true" },
      h("span", { class: "note" }, at + 1), box("", box("name", name), box("note", detail)),
      box("actions", move && [stepButton(rows, at, "up"), stepButton(rows, at, "down")], actions))));
  }

  return { element, show };
}

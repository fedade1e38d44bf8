// Saving an edit: only what the user has changed, and never over another person's change unasked.

import { get, Problem, send } from "../lib/api.js";

/** @param {unknown} a @param {unknown} b */
export const isSame = (a, b) => JSON.stringify(a) === JSON.stringify(b);

/** The fields of `after` that differ. @param {Json} before @param {Json} after @returns {Json} */
export function changed(before, after) {
  return Object.fromEntries(Object.entries(after).filter(([name, value]) => !isSame(before[name], value)));
}

/** Someone else has saved first. */
export class Conflict extends Error {
  /** @param {string[]} theirs What they changed, in words. @param {() => void} accept Lets the next save go on top. */
  constructor(theirs, accept) {
    super(`Someone else has changed ${theirs.join(", ") || "this"} since you opened the form.`);
    this.accept = accept;
  }
}

/**
 * @param {string} address @param {Json} opened What the form was filled from.
 * @param {(saved: Json) => Json} partsOf The parts that an edit may change, by their names in the form.
 * @returns {(patchFor: (current: Json) => Json) => Promise<void>}
 */
export function editOf(address, opened, partsOf) {
  let base = opened;
  return async (patchFor) => {
    const patch = patchFor(base);
    if (!Object.keys(patch).length) return;
    try {
      await send("PATCH", address, patch, { "if-match": `"${base.version}"` });
    } catch (error) {
      if (!(error instanceof Problem && error.status === 412)) throw error;
      const current = await get(address);
      throw new Conflict(Object.keys(changed(partsOf(opened), partsOf(current))), () => (base = current));
    }
  };
}

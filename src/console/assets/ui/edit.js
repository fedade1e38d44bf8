// Saving an edit: only what the user has changed, and never over another person's change unasked.

import { get, Problem, send } from "../lib/api.js";

/** @param {unknown} a @param {unknown} b */
export const isSame = (a, b) => JSON.stringify(a) === JSON.stringify(b);

/** @param {any} value */
const isRecord = (value) => value?.constructor === Object;

/**
 * The merge patch from one to the other. A part of another `kind` is a new one, and goes whole.
 * @param {Json} before @param {Json} after @returns {Json}
 */
export function changed(before, after) {
  return Object.fromEntries(Object.entries(after).filter(([name, value]) => !isSame(before[name], value))
    .map(([name, value]) => {
      const isPatched = isRecord(value) && isRecord(before[name]) && value.kind === before[name].kind;
      return [name, isPatched ? changed(before[name], value) : value];
    }));
}

/** Someone else has saved first. */
export class Conflict extends Error {
  /** @param {string} news @param {string} effect Of saving on top. @param {() => void} accept Lets that go through. */
  constructor(news, effect, accept) {
    super(news);
    this.effect = effect;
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
      const theirs = Object.keys(changed(partsOf(opened), partsOf(current))).join(", ") || "this";
      throw new Conflict(`Someone else has changed ${theirs} since you opened the form.`,
        "changes only what you changed", () => (base = current));
    }
  };
}

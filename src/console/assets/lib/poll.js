// Keeps a view current while it is open and its tab is visible.

import { messageOf } from "./format.js";

/** A slow answer stretches the pause, so that one view keeps the service busy for at most a fifth of the time. */
const REST_PER_WORK = 4;
/** A step that takes longer makes its view count as old, well before its request is given up. */
const OVERDUE_MS = 5000;

/** @typedef {{why: string, sinceMs: number}} Staleness */

/** @type {Map<object, Staleness>} */
const stale = new Map();

/** @param {object} poller @param {Staleness} [staleness] */
function report(poller, staleness) {
  if (staleness) stale.set(poller, staleness);
  else stale.delete(poller);
  dispatchEvent(new CustomEvent("stale", { detail: [...stale.values()].sort((a, b) => a.sinceMs - b.sinceMs)[0] }));
}

/**
 * Runs `step` after each pause, never two at once. One that fails or is overdue raises the window's `stale` event.
 * @param {AbortSignal} signal @param {number} pauseMs @param {() => Promise<unknown>} step
 * @returns {Refresh} Runs a step without waiting for the pause.
 */
export function repeat(signal, pauseMs, step) {
  let [last, sinceMs] = [Promise.resolve(), Date.now()];

  async function run() {
    clearTimeout(timer);
    if (signal.aborted || document.hidden) return;
    const began = performance.now();
    const overdue = setTimeout(() => signal.aborted || report(run, { why: "The service is slow to answer.", sinceMs }),
      OVERDUE_MS);
    const why = await step().then(() => undefined, messageOf);
    clearTimeout(overdue);
    if (signal.aborted) return;
    if (!why) sinceMs = Date.now();
    report(run, why ? { why, sinceMs } : undefined);
    timer = setTimeout(refresh, Math.max(pauseMs, why ? 0 : (performance.now() - began) * REST_PER_WORK));
  }
  const refresh = () => (last = last.then(run));

  let timer = setTimeout(refresh, pauseMs);
  document.addEventListener("visibilitychange", refresh, { signal });
  signal.addEventListener("abort", () => report(run));
  return refresh;
}

/**
 * Like `repeat`, after a first step whose failure is thrown.
 * @param {AbortSignal} signal @param {number} pauseMs @param {() => Promise<unknown>} step
 */
export async function poll(signal, pauseMs, step) {
  await step();
  return repeat(signal, pauseMs, step);
}

// Keeps a view current while it is open and its tab is visible.

import { messageOf } from "./format.js";

/** A slow answer stretches the pause, so that one view keeps the service busy for at most a fifth of the time. */
const REST_PER_WORK = 4;

/** @type {Map<object, string>} */
const failures = new Map();

/** @param {object} poller @param {string} [failure] */
function report(poller, failure) {
  if (failure) failures.set(poller, failure);
  else failures.delete(poller);
  dispatchEvent(new CustomEvent("stale", { detail: [...failures.values()][0] }));
}

/**
 * Runs `step` now and then repeatedly, never two at once. A failure of the first run is thrown; later ones raise the
 * window's `stale` event.
 * @param {AbortSignal} signal @param {number} pauseMs @param {() => Promise<unknown>} step
 * @returns {Promise<() => Promise<void>>} Runs a step without waiting for the pause.
 */
export async function poll(signal, pauseMs, step) {
  let timer = 0;
  let last = Promise.resolve();

  async function run() {
    clearTimeout(timer);
    if (signal.aborted || document.hidden) return;
    const began = performance.now();
    const failure = await step().then(() => undefined, messageOf);
    if (signal.aborted) return;
    report(run, failure);
    timer = setTimeout(refresh, Math.max(pauseMs, failure ? 0 : (performance.now() - began) * REST_PER_WORK));
  }
  const refresh = () => (last = last.then(run));

  await step();
  timer = setTimeout(refresh, pauseMs);
  document.addEventListener("visibilitychange", refresh, { signal });
  signal.addEventListener("abort", () => report(run));
  return refresh;
}

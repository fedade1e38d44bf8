// Requests of the pages that have no API token: the players and the guests' page.

export class Refusal extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** Longer than the service holds any request. */
const PATIENCE_MS = 40_000;

/** @param {string | URL} url @param {AbortSignal} signal @param {RequestInit} [request] */
export async function load(url, signal, request) {
  const patient = AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]);
  const response = await fetch(url, { ...request, signal: patient });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail ?? "the service cannot be reached");
}

/** @param {number} ms */
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// Requests to the public API.

import { h } from "./dom.js";
import { session, signOut } from "./session.js";

const PAGE_LIMIT = 1000;
/** The browser reads a download's blob after the click returns. */
const DOWNLOAD_GRACE_MS = 60_000;

/** A refusal by the service, or with status 0 a failure to reach it. */
export class Problem extends Error {
  /** @param {number} status @param {string} detail @param {string} [field] */
  constructor(status, detail, field) {
    super(detail);
    this.status = status;
    this.field = field;
  }
}

/** A template tag that escapes each value for a URL. @param {TemplateStringsArray} parts @param {any[]} ids */
export function path(parts, ...ids) {
  return String.raw(parts, ...ids.map(encodeURIComponent));
}

/** Leaves out empty values. @param {string} address @param {Query} query */
export function withQuery(address, query) {
  const given = Object.entries(query).filter(([, value]) => value);
  return given.length ? `${address}?${new URLSearchParams(given.map(([name, value]) => [name, `${value}`]))}` : address;
}

/** @param {string} method @param {string} address @param {Json} [body] @param {Record<string, string>} [extra] */
async function request(method, address, body, extra) {
  const isFile = body instanceof Blob;
  const type = body && !isFile && { "content-type": "application/json" };
  const headers = { authorization: `Bearer ${session.secret}`, ...type, ...extra };
  const content = isFile ? body : JSON.stringify(body);
  const response = await fetch(address, { method, headers, body: content, cache: "no-store" })
    .catch(() => Promise.reject(new Problem(0, "The service is not answering.")));
  if (response.ok) return response;
  if (response.status === 401 && session.token) signOut("Your token is no longer valid. Sign in with another.");
  const problem = await response.json().catch(() => ({}));
  throw new Problem(response.status, problem.detail ?? `The service answered ${response.status}.`, problem.field);
}

/**
 * @param {string} method @param {string} address @param {Json} [body] @param {Record<string, string>} [headers]
 * @returns {Promise<any>}
 */
export async function send(method, address, body, headers) {
  const text = await (await request(method, address, body, headers)).text();
  return text ? JSON.parse(text) : null;
}

/** @param {string} address @param {Query} query */
export function get(address, query = {}) {
  return send("GET", withQuery(address, query));
}

/** A list that comes in one reply. @param {string} address @param {Query} query @returns {Promise<any[]>} */
export async function list(address, query = {}) {
  return (await get(address, query)).items;
}

/** Every page of a list. @param {string} address @param {Query} query @returns {Promise<any[]>} */
export async function listPages(address, query = {}) {
  const items = [];
  let cursor = null;
  do {
    const page = await get(address, { ...query, limit: PAGE_LIMIT, cursor });
    items.push(...page.items);
    cursor = page.next;
  } while (cursor);
  return items;
}

/** Files need the token too, so no element can load them by address. The caller revokes it. @param {string} address */
export async function blobUrl(address) {
  return URL.createObjectURL(await (await request("GET", address)).blob());
}

/** @param {string} address @param {string} [name] Used if the service suggests none. */
export async function download(address, name = "download") {
  const response = await request("GET", address);
  const suggested = response.headers.get("content-disposition")?.match(/filename="([^"]+)"/)?.[1];
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: suggested ?? name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_GRACE_MS);
}

/** Made once per form, so that sending the form twice has one effect. @param {string} prefix */
export function newId(prefix) {
  const bytes = [...crypto.getRandomValues(new Uint8Array(6))];
  return `${prefix}-${bytes.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

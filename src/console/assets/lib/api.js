// Requests to the public API.

import { h } from "./dom.js";
import { forget, session } from "./session.js";

const PAGE_LIMIT = 1000;
const DEADLINE_S = 15;
/** The service itself gives a request up after a minute. */
const SLOW_DEADLINE_S = 70;
const SLOW_ROUTES = /^\/v1\/(usage|repricings|unpriced|exports|reload|probe|task-imports|accounts$)/;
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

/** @param {number} status @param {Json | null} problem */
function refusal(status, problem) {
  if (status === 401 && session.token) forget("Your token is no longer valid. Sign in with another.");
  return new Problem(status, problem?.detail ?? `The service answered ${status}.`, problem?.field);
}

/**
 * A file's bytes may take as long as they need, once they have begun to come.
 * @param {string} method @param {string} address @param {Json} [body] @param {Record<string, string>} [extra]
 * @param {"text" | "blob"} [kind] @returns {Promise<{content: any, headers: Headers}>}
 */
async function request(method, address, body, extra, kind = "text") {
  const isFile = body instanceof Blob;
  const type = body && !isFile && { "content-type": "application/json" };
  const headers = { authorization: `Bearer ${session.secret}`, ...type, ...extra };
  const [patience, seconds] = [new AbortController(), SLOW_ROUTES.test(address) ? SLOW_DEADLINE_S : DEADLINE_S];
  const timer = setTimeout(() => patience.abort(), seconds * 1000);
  /** @returns {never} */
  function lost() {
    const why = `The service ${patience.signal.aborted ? `gave no answer in ${seconds} s` : "is not answering"}.`;
    throw new Problem(0, method === "GET" ? why : `${why} The request may or may not have been carried out.`);
  }
  try {
    const options = { method, headers, body: isFile ? body : JSON.stringify(body), signal: patience.signal };
    const response = await fetch(address, { ...options, cache: "no-store" }).catch(lost);
    if (response.ok && kind === "blob") clearTimeout(timer);
    if (response.ok) return { content: await response[kind]().catch(lost), headers: response.headers };
    throw refusal(response.status, await response.json().catch(() => null));
  } finally {
    clearTimeout(timer);
  }
}

/**
 * @param {string} method @param {string} address @param {Json} [body] @param {Record<string, string>} [headers]
 * @returns {Promise<any>}
 */
export async function send(method, address, body, headers) {
  const { content } = await request(method, address, body, headers);
  return content ? JSON.parse(content) : null;
}

/**
 * Puts a file, for as long as that takes. `fetch` cannot tell how much has been sent.
 * @param {string} address @param {Blob} file
 * @param {{headers: Record<string, string>, progress: (sent: number) => void, signal: AbortSignal}} options
 */
export function upload(address, file, { headers, progress, signal }) {
  const put = new XMLHttpRequest();
  put.open("PUT", address);
  put.responseType = "json";
  Object.entries({ authorization: `Bearer ${session.secret}`, ...headers })
    .forEach(([name, value]) => put.setRequestHeader(name, value));
  put.upload.onprogress = ({ loaded }) => progress(loaded);
  signal.addEventListener("abort", () => put.abort());
  return new Promise((resolve, reject) => {
    put.onload = () => (put.status < 300 ? resolve(put.response) : reject(refusal(put.status, put.response)));
    // The service hangs up on a large file that it refuses, and the browser may then miss the reason.
    put.onerror = put.onabort = () =>
      reject(new Problem(0, "The connection broke. The service may be down, or have no room for the file."));
    put.send(file);
  });
}

/** @param {string} address */
const fetchFile = (address) => request("GET", address, undefined, undefined, "blob");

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
  return URL.createObjectURL((await fetchFile(address)).content);
}

/** @param {string} address @param {string} [name] Used if the service suggests none. */
export async function download(address, name = "download") {
  const { content, headers } = await fetchFile(address);
  const suggested = headers.get("content-disposition")?.match(/filename="([^"]+)"/)?.[1];
  const href = URL.createObjectURL(content);
  h("a", { href, download: suggested ?? name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_GRACE_MS);
}

/** Made once per form, so that sending the form twice has one effect. @param {string} prefix */
export function newId(prefix) {
  const bytes = [...crypto.getRandomValues(new Uint8Array(6))];
  return `${prefix}-${bytes.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

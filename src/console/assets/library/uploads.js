// Files on their way to a library, one at a time. They go on while other pages of the console are open.

import { Problem, upload } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { bytes, count, messageOf } from "../lib/format.js";
import { button, card, note, Pager, table } from "../ui/parts.js";
import { readRefusal } from "../ui/refusal.js";
import { toast } from "../ui/toast.js";
import { addressOf } from "./files.js";

const PAGE_ROWS = 10;
const MAX_BYTES = 100e9;

/**
 * @typedef {object} Upload
 * @property {number} id
 * @property {string} account
 * @property {string} path
 * @property {File} file
 * @property {"waiting" | "sending" | "taken" | "failed"} state `taken` waits for leave to replace the file at its path.
 * @property {boolean} replaces
 * @property {number} sent
 * @property {string} [error]
 * @property {AbortController} stop
 */

/** @type {Upload[]} */
let uploads = [];
let lastId = 0;
/** Raises `change` for anything that the panel shows, and `stored` for each file that has arrived. */
const news = new EventTarget();

/** @param {Upload["state"]} state */
const inState = (state) => uploads.filter((each) => each.state === state);

addEventListener("beforeunload", (event) => inState("sending").length > 0 && event.preventDefault());
addEventListener("signout", () => drop(uploads));

/** @param {Upload[]} some */
function drop(some) {
  uploads = uploads.filter((each) => !some.includes(each));
  some.forEach((each) => each.stop.abort());
  goOn();
}

/** @param {Upload[]} some @param {boolean} replaces */
function queue(some, replaces) {
  some.forEach((each) => Object.assign(each, { state: "waiting", sent: 0, replaces }));
  goOn();
}

function goOn() {
  const [next] = inState("waiting");
  if (next && !inState("sending").length) carry(next);
  news.dispatchEvent(new Event("change"));
}

/** @param {Upload} one */
async function carry(one) {
  one.state = "sending";
  /** @param {number} sent */
  function progress(sent) {
    one.sent = sent;
    news.dispatchEvent(new Event("change"));
  }
  try {
    if (one.file.size > MAX_BYTES) throw new Error(`the file is over the limit of ${bytes(MAX_BYTES)}`);
    /** @type {Record<string, string>} */
    const headers = one.replaces ? {} : { "if-none-match": "*" };
    await upload(addressOf(one.account, one.path), one.file, { headers, progress, signal: one.stop.signal });
    drop([one]);
    if (!inState("sending").length) toast(`Uploaded ${one.path}`);
    news.dispatchEvent(new Event("stored"));
  } catch (error) {
    if (one.stop.signal.aborted) return;
    one.state = error instanceof Problem && error.status === 412 ? "taken" : "failed";
    one.error = readRefusal(error).alone;
    // Its row says why, unless the user is on another page.
    if (!document.querySelector(".uploads")) toast(`${one.path} was not uploaded. ${messageOf(error)}`, "bad");
    goOn();
  }
}

/** @param {string} account @param {string} path @param {File} file @param {boolean} isTaken */
export function addUpload(account, path, file, isTaken) {
  const state = isTaken ? "taken" : "waiting";
  uploads.push({ id: ++lastId, account, path, file, state, replaces: false, sent: 0, stop: new AbortController() });
  goOn();
}

/** @param {Upload} one */
function stateCell({ state, sent, file, error, path }) {
  if (state === "waiting") return note("Waiting");
  if (state === "taken") return "The library already has a file of this name.";
  if (state === "failed") return box("error", error);
  return [h("progress", { value: sent, max: file.size || 1, "aria-label": `Upload of ${path}` }),
    note(sent < file.size ? `${bytes(sent)} of ${bytes(file.size)}` : "Looking at the file…")];
}

/** @param {Upload} one */
function actions(one) {
  /** @param {string} label @param {() => void} action */
  const small = (label, action) =>
    button(label, action, { class: "small", "aria-label": `${label}: ${one.path}`, "data-key": label });
  const leave = { waiting: "Cancel", sending: "Cancel", taken: "Keep the old", failed: "Dismiss" }[one.state];
  return box("actions",
    one.state === "taken" && small("Replace", () => queue([one], true)),
    one.state === "failed" && small("Try again", () => queue([one], one.replaces)),
    small(leave, () => drop([one])));
}

/** @param {AbortSignal} signal @param {() => void} stored Called for each file that has arrived. */
export function uploadsPanel(signal, stored) {
  const [all, rows, pager] = [box("actions"), box("uploads"), new Pager(PAGE_ROWS, draw)];
  const element = card("Uploads", all, rows);

  function draw() {
    const taken = inState("taken");
    element.hidden = !uploads.length;
    update(all,
      taken.length > 1 && button(`Replace ${count(taken.length, "file")}`, () => queue(taken, true),
        { class: "small", "data-key": "replace" }),
      uploads.length > 1 && button("Cancel all", () => drop(uploads), { class: "small", "data-key": "cancel" }));
    update(rows, pager.show(uploads, (shown) => table(shown, (one) => one.id, [
      ["File", (one) => [box("name", one.path), note(`${bytes(one.file.size)}, to ${one.account}`)], "lead"],
      ["State", stateCell],
      ["", actions, "end"],
    ])));
  }

  news.addEventListener("change", draw, { signal });
  news.addEventListener("stored", stored, { signal });
  draw();
  return element;
}

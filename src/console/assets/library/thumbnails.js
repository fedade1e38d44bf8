// The small pictures of a library's files, each fetched once and only when it is shown.

import { blobUrl } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { addressOf, isSoundOnly } from "./files.js";

/** @param {AbortSignal} signal @param {string} account @param {() => void} redraw Called when one has come. */
export function thumbnails(signal, account, redraw) {
  /** Empty until it has come. @type {Map<string, string>} */
  const urls = new Map();
  signal.addEventListener("abort", () => urls.forEach((url) => URL.revokeObjectURL(url)));

  /** @param {string} key @param {string} path */
  async function load(key, path) {
    urls.set(key, "");
    // A row does well enough without its picture.
    const url = await blobUrl(addressOf(account, path, "picture")).catch(() => "");
    if (signal.aborted) return URL.revokeObjectURL(url);
    urls.set(key, url);
    redraw();
  }

  return (/** @type {LibraryFile} */ file) => {
    const key = `${file.modified_at} ${file.path}`;
    if (file.has_picture && !urls.has(key)) load(key, file.path);
    const src = urls.get(key);
    return box("thumbnail", src ? h("img", { src, alt: "" }) : isSoundOnly(file) && "Sound");
  };
}

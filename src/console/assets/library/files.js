// Asking for a library's files, and telling them apart.

import { listPages, withQuery } from "../lib/api.js";

/** @param {string} account @returns {Promise<LibraryFile[]>} */
export const filesOf = (account) => listPages("/v1/media", { account });

/** @param {string} account @param {string} path @param {"content" | "picture"} [part] */
export function addressOf(account, path, part) {
  return withQuery(`/v1/media/${path.split("/").map(encodeURIComponent).join("/")}`, { account, part });
}

/** @param {LibraryFile} file */
export const isStill = (file) => Boolean(file.format?.width) && !file.duration_seconds;

/** @param {LibraryFile} file */
export const isSoundOnly = (file) => Boolean(file.format?.audio_codec) && !file.format?.video_codec;

/** @param {string} account */
export const picturesOf = async (account) => (await filesOf(account)).filter(isStill).map((file) => file.path);

/** A folder exists for as long as it has a file in or below it. @param {LibraryFile[]} files */
export function foldersOf(files) {
  const each = files.flatMap(({ path }) => [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index)));
  return [...new Set(each)].sort();
}

/** @param {LibraryFile[]} files @param {string} search Words that a path must all hold. */
export function matching(files, search) {
  const terms = search.toLowerCase().split(/\s+/);
  return files.filter(({ path }) => terms.every((term) => path.toLowerCase().includes(term)));
}

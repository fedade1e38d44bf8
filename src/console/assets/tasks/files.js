// A task's recordings or snapshots, newest first.

import { blobUrl, download, listPages, path, send } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { bytes, duration, exactTime, words } from "../lib/format.js";
import { may } from "../lib/session.js";
import { confirmAction, showDialog } from "../ui/dialog.js";
import { button, card, empty, Pager, table } from "../ui/parts.js";

const PAGE_ROWS = 10;

/** @param {MediaFile} file @param {boolean} isVideo */
async function view(file, isVideo) {
  const src = await blobUrl(file.url);
  const media = isVideo ? h("video", { src, controls: true, autoplay: true }) : h("img", { src, alt: file.name });
  showDialog(file.name, media).addEventListener("close", () => URL.revokeObjectURL(src));
}

/** @param {string} id @param {"recordings" | "snapshots"} kind */
export function filesPanel(id, kind) {
  const rows = box("");
  const element = card(words(kind), null, rows);
  const pager = new Pager(PAGE_ROWS, draw);
  const isRecording = kind === "recordings";
  /** @type {MediaFile[]} */
  let files = [];

  async function load() {
    files = (await listPages(path`/v1/tasks/${id}/${kind}`)).reverse();
    draw();
  }

  /** @param {MediaFile} file */
  function actions(file) {
    const remove = () => confirmAction(`Delete ${file.name}?`, "The file cannot be brought back.", "Delete",
      () => send("DELETE", file.url).then(load));
    return box("actions",
      (!isRecording || file.format === "mp4")
        && button(isRecording ? "Play" : "View", () => view(file, isRecording), { class: "small" }),
      button("Download", () => download(file.download_url, file.download_url.split("/").at(-1)), { class: "small" }),
      isRecording && may.operate() && button("Delete", remove, { class: "small" }));
  }

  function draw() {
    if (!files.length) return update(rows, empty(`No ${kind} yet`, "Files appear here once the task is on air."));
    update(rows, pager.show(files, (shown) => table(shown, (file) => file.name, [
      ["File", (file) => file.name, "lead"],
      ["Time", (file) => exactTime(file.start), "whole"],
      [isRecording ? "Length" : "",
        ({ start, end }) => isRecording && duration((Date.parse(end) - Date.parse(start)) / 1000), "number"],
      ["Size", (file) => bytes(file.bytes), "number"],
      ["", actions, "end"],
    ])));
  }

  /** @param {boolean} isWanted Whether the task makes such files now. Older ones show either way. */
  async function show(isWanted) {
    await load();
    element.hidden = !isWanted && !files.length;
  }

  return { element, show };
}

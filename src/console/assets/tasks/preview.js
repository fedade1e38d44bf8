// A recent picture of a task.

import { blobUrl, path } from "../lib/api.js";
import { box, fill, h } from "../lib/dom.js";
import { clock } from "../lib/format.js";

const FRESH_MS = 5000;

/** @param {AbortSignal} signal */
export function previewPanel(signal, freshMs = FRESH_MS) {
  const picture = h("img", { alt: "A recent picture of the stream" });
  const caption = h("span", {});
  const element = box("preview", caption);
  let [nextAt, takenAt] = [0, 0];
  signal.addEventListener("abort", () => URL.revokeObjectURL(picture.src));

  /** @param {Task} task @param {number} nowMs */
  async function show(task, nowMs) {
    const isOnAir = task.state === "running";
    element.classList.toggle("off-air", !isOnAir);
    if (!isOnAir) caption.textContent = takenAt ? `Off air. Last picture at ${clock(takenAt)}` : "Off air";
    else if (task.health?.audio_codec && !task.health.video_codec) caption.textContent = "Audio only";
    else if (performance.now() >= nextAt) await fetchPicture(task.id, nowMs);
  }

  /** @param {string} id @param {number} nowMs */
  async function fetchPicture(id, nowMs) {
    nextAt = Infinity;
    if (!takenAt) caption.textContent = "Waiting for a picture…";
    // There is none until a keyframe has passed, and the next round asks again.
    const url = await blobUrl(path`/v1/tasks/${id}/preview`).catch(() => null);
    nextAt = performance.now() + freshMs;
    if (!url) return;
    URL.revokeObjectURL(signal.aborted ? url : picture.src);
    if (signal.aborted) return;
    picture.src = url;
    takenAt = nowMs;
    caption.textContent = clock(takenAt, { timeStyle: "medium" });
    fill(element, picture, caption);
  }

  return { element, show };
}

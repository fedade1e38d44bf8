// A task's viewers: how many there are, links for them, and the free monitor.

import { get, path, send, withQuery } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { bytes, dateTime } from "../lib/format.js";
import { may } from "../lib/session.js";
import { copyables } from "../ui/copy.js";
import { ask, showDialog } from "../ui/dialog.js";
import { field, select } from "../ui/form.js";
import { button, card, facts, note } from "../ui/parts.js";

/** @type {Choice[]} */
const HOURS = [["1", "An hour"], ["24", "A day"], ["168", "A week"], ["720", "30 days"], ["8760", "A year"]];
/** Well within the hour that a monitor's token lasts. */
const RENEWAL_MS = 50 * 60_000;

/** @param {Task} task @param {string} file @param {string} [token] */
const addressOf = (task, file, token) => location.origin + withQuery(path`/play/${task.id}/` + file, { token });

/** @param {Task} task @param {{token?: string, expires_at?: string}} issued */
function showLinks(task, { token, expires_at: expiry } = {}) {
  const [hls, flv, whep] = ["hls", "flv", "whep"].map((name) => task.playback?.protocols.includes(name));
  const page = (hls || whep) && addressOf(task, "", token);
  const validity = expiry && note(`They work until ${dateTime(expiry)}, and cannot be revoked.`);
  showDialog("Links for viewers", validity, copyables([
    ["Player page", page],
    ["To embed it", page && `<iframe src="${page}" width="640" height="360" allow="autoplay; fullscreen"></iframe>`],
    ["HLS", hls && addressOf(task, "index.m3u8", token)],
    ["HTTP-FLV", flv && addressOf(task, "live.flv", token)],
    ["WHEP", whep && addressOf(task, "whep", token)],
  ]));
}

/** @param {Task} task @param {number} nowMs */
function share(task, nowMs) {
  if (task.playback?.access === "public") return showLinks(task);
  const hours = select("expires_at", HOURS, "24");
  ask("Share the stream", "Make links", field("Links last for", hours), async () => {
    const expiry = new Date(nowMs + Number(hours.value) * 3_600_000).toISOString();
    showLinks(task, await send("POST", path`/v1/tasks/${task.id}/playback-tokens`, { expires_at: expiry }));
  });
}

/** @param {Task} task @param {AbortSignal} signal */
async function watch(task, signal) {
  const address = async () => addressOf(task, "", (await get(path`/v1/tasks/${task.id}/monitor`)).token);
  const frame = h("iframe", { class: "monitor", title: "The stream", allow: "autoplay; fullscreen" });
  frame.src = await address();
  showDialog("Monitor", frame, note("This is free, and does not count as a viewer."));
  const renewal = setInterval(async () => {
    if (frame.isConnected && !signal.aborted) frame.src = await address();
    else clearInterval(renewal);
  }, RENEWAL_MS);
}

/** @param {AbortSignal} signal */
export function viewersPanel(signal) {
  const [actions, figures] = [box("actions"), box("")];
  const element = card("Viewers", actions, figures);

  /** @param {Task} task @param {number} nowMs */
  function show(task, nowMs) {
    const { playback, audience, state } = task;
    element.hidden = !playback;
    if (!playback) return;
    const isPublic = playback.access === "public";
    update(actions, state !== "ended" && [
      `${playback.protocols}` !== "flv" && button("Watch", () => watch(task, signal), { class: "small" }),
      (isPublic || may.operate()) && button("Share", () => share(task, nowMs), { class: "small" }),
    ]);
    update(figures, facts([
      ["Watching now", (audience?.viewers ?? 0).toLocaleString()],
      ["Most at once", (audience?.peak_viewers ?? 0).toLocaleString()],
      ["Sent to viewers", bytes(audience?.viewer_bytes ?? 0)],
      ["Sent to CDNs", audience?.cdn_bytes && bytes(audience.cdn_bytes)],
      ["Open to", isPublic ? "Anyone" : "Those with a link"],
      ["Only on", playback.referrers?.join(", ")],
    ]));
  }
  return { element, show };
}

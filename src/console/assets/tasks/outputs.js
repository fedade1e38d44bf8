// A task's targets, recorders and playback, each with its own state and last error.

import { path, send } from "../lib/api.js";
import { box } from "../lib/dom.js";
import { bitrate, bytes, capital, count } from "../lib/format.js";
import { may } from "../lib/session.js";
import { badge, button, note, table } from "../ui/parts.js";
import { outageText, renditionText } from "./describe.js";

/** @param {Task} task @param {Target} target @param {() => Promise<void>} refresh */
function targetActions(task, target, refresh) {
  const address = path`/v1/tasks/${task.id}/targets/${target.name}`;
  const verb = target.enabled ? "Disable" : "Enable";
  return box("actions",
    target.enabled && ["running", "retrying"].includes(task.state)
      && button("Reconnect", () => send("POST", `${address}/restart`).then(refresh),
        { class: "small", "aria-label": `Reconnect ${target.name}`, "data-key": "reconnect" }),
    button(verb, () => send("PATCH", address, { enabled: !target.enabled }).then(refresh),
      { class: "small", "aria-label": `${verb} ${target.name}`, "data-key": "switch" }));
}

/** @param {Output} output @param {number} nowMs */
function errorCell({ last_error: error, state, outage }, nowMs) {
  if (!error) return note("None");
  return [box(state === "live" ? "note" : "error", capital(error)), outage && note(outageText(outage, error, nowMs))];
}

/** @param {Task} task @param {number} nowMs @param {Refresh} refresh */
export function outputTable(task, nowMs, refresh) {
  const isEditable = may.operate() && task.state !== "ended";
  const targets = task.targets.map((target) => ({
    ...target,
    detail: [target.destination && `Destination ${target.destination}`, target.url,
      `${target.party} party`, target.transcode && renditionText(target.transcode),
      target.audio !== undefined && `audio track ${target.audio}`,
      target.republish_after_minutes && `republishes after ${target.republish_after_minutes} min`],
    actions: isEditable && targetActions(task, target, refresh),
  }));
  const recorders = Object.entries(task.recorders).map(([format, status]) =>
    ({ ...status, name: `${format.toUpperCase()} recording`, detail: [], actions: null }));
  const variants = Object.entries(task.variants).map(([name, status]) => {
    const rendition = task.playback?.renditions?.[Number(name.split("-")[1]) - 1];
    return { ...status, name: `Playback of ${name}`, detail: [rendition && renditionText(rendition)], actions: null };
  });
  return table([...targets, ...recorders, ...variants], (output) => output.name, [
    ["Output", (output) => [box("name", output.name), note(output.detail.filter(Boolean).join(" · "))], "lead"],
    ["State", (output) => badge(output.state)],
    ["Last error", (output) => errorCell(output, nowMs)],
    ["Bitrate", (output) => output.state === "live" && bitrate(output.bitrate_kbps), "number"],
    ["Sent", ({ bytes_sent: sent, dropped_frames: dropped }) =>
      [bytes(sent), dropped > 0 && note(`${count(dropped, "frame")} dropped`)], "number"],
    ["", (output) => output.actions, "end"],
  ]);
}

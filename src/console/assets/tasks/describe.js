// A task's parts in a few words, the same in every view.

import { bitrate, clock, count, duration, pointText, rounded, words } from "../lib/format.js";
import { badge } from "../ui/parts.js";

/** @param {Task} task */
export const titleOf = (task) => task.name || task.id;

/** @type {Record<string, string>} */
const ALARMS = { black: "black_picture", frozen: "frozen_picture" };

/** @param {Task} task */
export function stateBadges({ state, degraded, on_air: onAir, raised_alarms: alarms }) {
  return [
    badge(state), degraded && badge("degraded"), onAir === "cue" && badge("cue_on_air"),
    onAir === "backup" && badge("on_backup"), alarms.map((kind) => badge(ALARMS[kind] ?? kind)),
  ];
}

/**
 * How the tries stand. @param {Outage} outage @param {string | undefined} lastReason @param {number} nowMs
 * @param {number | string} [allowed] The attempts that the task's policy gives.
 */
export function outageText({ attempts, next_try_at: next, first_reason: first }, lastReason, nowMs, allowed) {
  const limit = typeof allowed === "number" && attempts <= allowed ? ` of ${allowed}` : "";
  const wait = next && duration(Math.ceil(Math.max(0, Date.parse(next) - nowMs) / 1000));
  return [
    `Attempts made: ${attempts}${limit}.`,
    next && `Next try at ${clock(next, { timeStyle: "medium" })}, in ${wait}.`,
    first && first !== lastReason && `First cause: ${words(first)}`,
  ].filter(Boolean).join(" ");
}

/** @param {Json | undefined} source @returns {string} */
export function sourceText(source) {
  if (!source) return "Its settings cannot be read";
  if (source.kind === "playlist") return `Playlist of ${count(source.items.length, "item")}`;
  if (source.kind === "mix") return `Mix of ${count(source.inputs.length, "input")}`;
  return source.kind === "ingest" ? "Published by an encoder" : source.url;
}

/** A source, and then its backups. @param {Json | undefined} source @returns {Json[]} */
export const levelsOf = (source) => (source ? [source, ...levelsOf(source.backup)] : []);

/** @param {Item} item */
function subjectOf({ url, folder, recording, latest_recording: schedule }) {
  if (folder) return `Folder ${folder}`;
  if (recording) return `Recording ${recording}`;
  return schedule ? `Latest recording of ${schedule}` : url ?? "";
}

/** @param {Entry} entry */
export function entryRow(entry) {
  if (typeof entry === "string") return { name: entry };
  const { title, in_seconds: from, out_seconds: to, seconds } = entry;
  const details = [
    title && subjectOf(entry), from && `from ${pointText(from)}`, to && `to ${pointText(to)}`,
    seconds && `shown for ${duration(seconds)}`,
  ];
  return { name: title || subjectOf(entry), detail: details.filter(Boolean).join(" · ") };
}

/** @param {Health} health */
export function mediaText(health) {
  return [
    health.video_codec?.toUpperCase(),
    health.width && `${health.width}×${health.height}`,
    health.frame_rate && `${rounded(health.frame_rate)} fps`,
    health.audio_codec?.toUpperCase(),
    health.bitrate_in_kbps && bitrate(health.bitrate_in_kbps),
  ].filter(Boolean).join(" · ");
}

/** @param {Json} transcode */
export function renditionText({ codec, height, bitrate_kbps: kbps }) {
  return [codec?.toUpperCase(), height && `${height}p`, kbps && bitrate(kbps)].filter(Boolean).join(" · ");
}

/** @param {Record<string, string>} labels */
export const labelTexts = (labels = {}) => Object.entries(labels).map(([name, value]) => `${name}=${value}`);

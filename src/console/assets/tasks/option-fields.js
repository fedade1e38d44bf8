// The part of a form for what is optional: recording, alarms, snapshots, retries, region and labels.

import { Problem } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { checkbox, field, input, linesOf, numberOf, textOf, tick, zoneSelect } from "../ui/form.js";
import { alarmFields } from "./alarm-fields.js";
import { labelTexts } from "./describe.js";

const FORMATS = ["mp4", "hls", "flv"];

/** @param {string[]} lines @param {Record<string, string>} saved Those that are gone become null. */
function readLabels(lines, saved = {}) {
  const given = lines.map((line) => {
    const [, name, value] = line.match(/^([^=]+)=(.*)$/) ?? [];
    if (!name) throw new Problem(422, `“${line}” is not written as name=value.`, "labels");
    return [name.trim(), value.trim()];
  });
  return Object.fromEntries([...Object.keys(saved).map((name) => [name, null]), ...given]);
}

/** A box that was never ticked leaves the choice to the plan. @param {HTMLInputElement} box @param {boolean} [saved] */
function switchOf({ checked }, saved) {
  return checked || (saved === undefined ? null : false);
}

/** @param {Partial<Task>} task */
export function optionFields(task) {
  const formats = FORMATS.map((format) => checkbox(format, task.recording?.formats.includes(format)));
  const skipBackup = checkbox("recording.skip_backup", task.recording?.skip_backup);
  const zone = zoneSelect("recording.timezone", task.recording?.timezone, [["", "No local time in names"]]);
  const alarms = alarmFields(task.alarms);
  const snapshots = input("snapshots.interval_seconds", task.snapshots?.interval_seconds, { type: "number", min: 1 });
  const attempts = input("retry.attempts", task.retry?.attempts, { pattern: "\\d+|until_end" });
  const interval = input("retry.interval_seconds", task.retry?.interval_seconds, { type: "number", min: 1 });
  const eager = checkbox("retry.eager", task.retry?.eager);
  const persistent = checkbox("retry.keep_trying", task.retry?.keep_trying);
  const region = input("region", task.region);
  const silence = checkbox("silent_audio", task.silent_audio ?? true);
  const haste = checkbox("latency", task.latency === "low");
  const labels = h("textarea", { name: "labels", rows: 2, placeholder: "project=news" },
    labelTexts(task.labels).join("\n"));

  function read() {
    const recorded = formats.filter((format) => format.checked).map((format) => format.name);
    const retry = {
      attempts: attempts.value === "until_end" ? attempts.value : numberOf(attempts),
      interval_seconds: numberOf(interval),
      eager: switchOf(eager, task.retry?.eager),
      keep_trying: switchOf(persistent, task.retry?.keep_trying),
    };
    return {
      recording: recorded.length
        ? { formats: recorded, skip_backup: skipBackup.checked, timezone: textOf(zone) } : null,
      alarms: alarms.read(),
      snapshots: snapshots.value ? { interval_seconds: numberOf(snapshots) } : null,
      retry: Object.values(retry).some((value) => value !== null) ? retry : null,
      region: textOf(region),
      silent_audio: silence.checked,
      latency: haste.checked ? "low" : task.latency ? "normal" : null,
      labels: readLabels(linesOf(labels), task.labels),
    };
  }

  const recording = h("details", { open: skipBackup.checked || Boolean(zone.value) },
    h("summary", {}, "What is recorded, and its names"), box("stack",
      tick("Record nothing while a backup is on air", skipBackup),
      field("Zone in file names", zone, "With one, each name starts with the task's id and the local time.")));
  const offerRecording = () => (recording.hidden = !formats.some((format) => format.checked));
  formats.forEach((format) => (format.onchange = offerRecording));
  offerRecording();

  const element = box("stack",
    box("actions", formats.map((format) => tick(`Record ${format.name.toUpperCase()}`, format))),
    recording,
    tick("Add silence if the source has no audio, which some platforms need", silence),
    tick("Add no delay, instead of up to 50 ms, for over twice the CPU", haste),
    alarms.element,
    h("details", {}, h("summary", {}, "Retries, snapshots, region and labels"), box("stack",
      box("row", field("Retry attempts", attempts,
        "A number or “until_end”. With no retry field set, the plan's policy applies."),
        field("Seconds between attempts", interval, "Time spent retrying is billed.")),
      tick("After a blip, also try at 1, 2, 4, 8… seconds, spending no attempt", eager),
      tick("When the attempts are used up, keep trying free of charge", persistent),
      box("row", field("Seconds between snapshots", snapshots, "Empty means none."),
        field("Region", region, "Empty means any node.")),
      field("Labels", labels, "One name=value a line. Costs can be split by label."))));
  return { element, read };
}

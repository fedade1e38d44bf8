// One task: how it is doing now, what it has done, and the commands for it.

import { liftButton } from "../hold.js";
import { get, listPages, path, Problem, send, withQuery } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { capital, dateTime, duration, words } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { confirmAction } from "../ui/dialog.js";
import { button, card, facts, heading, link, note, notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { bitratePanel } from "./bitrate.js";
import { canPause, canResume, command } from "./commands.js";
import { cuesPanel } from "./cues.js";
import { labelTexts, levelsOf, mediaText, outageText, sourceText, stateBadges, titleOf } from "./describe.js";
import { encoderPanel } from "./encoder.js";
import { filesPanel } from "./files.js";
import { guestsPanel } from "./guests.js";
import { mixPanel } from "./mix.js";
import { outputTable } from "./outputs.js";
import { playlistPanel } from "./playlist.js";
import { previewPanel } from "./preview.js";
import { timelinePanel } from "./timeline.js";
import { viewersPanel } from "./viewers.js";

const REFRESH_MS = 1000;
const FILES_REFRESH_MS = 5000;

/** @type {Record<string, string>} */
const ALARMS = { black: "The picture is black.", frozen: "The picture is frozen.", silence: "The sound is silent." };

/** The browser's clock may be wrong. */
const serviceTime = async () => Date.parse((await get("/v1/clock")).now);

/** @param {Task} task @param {() => Promise<void>} refresh */
function commandButtons(task, refresh) {
  const stop = () => confirmAction(`Stop ${titleOf(task)}?`,
    "It ends for good. To take it off air for a while, pause it instead.", "Stop task",
    () => command(task, "stop").then(refresh));
  const remove = () => confirmAction(`Delete ${titleOf(task)}?`,
    "It stops and leaves the list. Its usage stays on the bills.", "Delete task", async () => {
      await send("DELETE", path`/v1/tasks/${task.id}`);
      toast("Task deleted");
      location.hash = "#/tasks";
    });
  const verb = canResume(task) ? "resume" : "pause";
  return [
    liftButton(task, refresh),
    task.state !== "ended" && [
      button(words(verb), () => command(task, verb).then(refresh), { class: !canPause(task) && "primary" }),
      button("Restart", () => command(task, "restart").then(() => toast("Restarted")).then(refresh)),
      link("Edit", path`#/tasks/${task.id}/edit`, "button"),
      button("Stop", stop),
    ],
    link(task.state === "ended" ? "Run again" : "Copy", path`#/tasks/${task.id}/copy`, "button"),
    button("Delete", remove, { class: "risky" }),
  ];
}

/** @param {Task} task */
function onAirNotice({ on_air: onAir, backup_level: level, cue, cues, source, alarms }) {
  if (onAir === "cue") {
    return notice("busy", `The cue ${cues?.find(({ id }) => id === cue)?.name || cue} is on air.`);
  }
  if (onAir !== "backup") return null;
  if (level === 2) return notice("warn", "The main source and its backup are down, and the second backup is on air.");
  if (source.kind === "ingest") return notice("warn", "The backup is on air in place of the encoder.");
  const trouble = alarms?.use_backup ? "is down or has an alarm" : "is down";
  return notice("warn", `The main source ${trouble}, and the backup is on air.`);
}

/** @param {Task} task @param {number} nowMs */
function notices(task, nowMs) {
  const { state, reason, outage, retry, warnings, raised_alarms: alarms } = task;
  const tone = state === "failed" ? "bad" : ["retrying", "interrupted", "suspended"].includes(state) ? "warn" : "busy";
  return [
    reason && state !== "running" && notice(tone, h("strong", {}, `${words(state)}. `), words(reason),
      outage && note(outageText(outage, reason, nowMs, retry?.attempts))),
    alarms.map((kind) => notice("bad", h("strong", {}, "Alarm. "), ALARMS[kind] ?? words(kind))),
    onAirNotice(task),
    warnings.map((warning) => notice("warn", capital(warning))),
  ];
}

/** @param {Task} task @param {Showing} [playing] */
function details(task, playing) {
  const [{ retry }, [, backup, second]] = [task, levelsOf(task.source)];
  return facts([
    ["Source", sourceText(task.source)],
    ["Backup", backup && sourceText(backup)],
    ["Second backup", second && sourceText(second)],
    ["Playing", playing?.title],
    ["Media", task.health && mediaText(task.health)],
    ["Start", dateTime(task.start_at ?? task.created_at)],
    ["End", task.end_at ? dateTime(task.end_at) : "When stopped"],
    ["Billed time", duration(task.billable_seconds)],
    ["Retries", retry && [words(String(retry.attempts)), `every ${duration(retry.interval_seconds)}`,
      retry.eager && "sooner after a blip", retry.keep_trying && "then on for free"].filter(Boolean).join(", ")],
    ["Account", link(task.account, withQuery("#/billing", { account: task.account }))],
    ["Node", task.node],
    ["Schedule", task.schedule && link(task.schedule, "#/schedules")],
    ["Labels", labelTexts(task.labels).join(", ")],
  ]);
}

/** @type {View} */
export function taskView(visit) {
  return presentTask(visit).catch((error) => {
    if (error instanceof Problem && error.status === 404) return deletedTask(visit);
    throw error;
  });
}

/** Bills still link to a deleted task, and its timeline and files stay readable. @type {View} */
async function deletedTask({ id, signal }) {
  const states = timelinePanel(signal);
  const filePanels = [filesPanel(id, "recordings"), filesPanel(id, "snapshots")];
  states.show(await listPages(path`/v1/tasks/${id}/timeline`), await serviceTime());
  await Promise.all(filePanels.map((panel) => panel.show(false)));
  return [heading(id, "This task has been deleted."), states.element, filePanels.map((panel) => panel.element)];
}

/** @type {View} */
async function presentTask({ id, signal }) {
  const address = path`/v1/tasks/${id}`;
  const [top, about, outputs] = [box("stack"), box(""), box("")];
  const [preview, rates, states] = [previewPanel(signal), bitratePanel(signal), timelinePanel(signal)];
  const [recordings, snapshots] = [filesPanel(id, "recordings"), filesPanel(id, "snapshots")];
  const [playlist, cues] = [playlistPanel(() => refresh()), cuesPanel(() => refresh())];
  const [viewers, encoder, mix] = [viewersPanel(signal), encoderPanel(), mixPanel(id, signal, () => refresh())];
  const guests = guestsPanel(id, () => refresh());
  let makes = { recordings: false, snapshots: false };

  /** @type {() => Promise<void>} */
  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {[Task, Interval[], number]} */
    const [task, timeline, nowMs] = await Promise.all([get(address), listPages(`${address}/timeline`), serviceTime()]);
    const [playing] = await Promise.all(
      [playlist.show(task, nowMs), cues.show(task), encoder.show(task), mix.show(task, nowMs), guests.show(task)]);
    const subtitle = [stateBadges(task), " ", h("code", {}, task.id)];
    const commands = may.operate() && commandButtons(task, () => refresh());
    update(top, heading(titleOf(task), subtitle, commands), notices(task, nowMs));
    update(about, details(task, playing));
    update(outputs, outputTable(task, nowMs, () => refresh()));
    viewers.show(task, nowMs);
    makes = { recordings: Boolean(task.recording), snapshots: Boolean(task.snapshots) };
    states.show(timeline, nowMs, task.billable_seconds);
    preview.element.hidden = !mix.stage.hidden;
    // Not awaited: the service may wait seconds for a keyframe.
    if (mix.stage.hidden) preview.show(task, nowMs);
    await rates.show(task, timeline, nowMs);
  });
  await poll(signal, FILES_REFRESH_MS,
    () => Promise.all([recordings.show(makes.recordings), snapshots.show(makes.snapshots)]));

  return [
    top, box("columns", preview.element, mix.stage, rates.element), mix.element, guests.element,
    card("Outputs", null, outputs), viewers.element, encoder.element, playlist.element, cues.element, states.element,
    recordings.element, snapshots.element, card("Details", null, about),
  ];
}

// The form that creates or edits a task, or the task that a schedule repeats.

import { get, list, newId, path, send } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { changed, editOf } from "../ui/edit.js";
import { accountChoices, field, form, input, select, textOf, withoutNulls } from "../ui/form.js";
import { card, heading, link } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { backupFields } from "./backup-fields.js";
import { taskParts, taskPatch } from "./changes.js";
import { titleOf } from "./describe.js";
import { estimatePanel } from "./estimate.js";
import { optionFields } from "./option-fields.js";
import { playbackFields } from "./playback-fields.js";
import { sourceFields } from "./source-fields.js";
import { targetFields } from "./target-fields.js";
import { ruleFields, spanFields } from "./time-fields.js";

/**
 * @typedef {object} Editing
 * @property {string} submitLabel
 * @property {string} back Where cancelling leads.
 * @property {Partial<Task>} task
 * @property {{element: Element, read: () => Json}} when
 * @property {(filled: Filled, opened: Filled) => Promise<string>} save Gives the address to go to.
 * @typedef {{spec: Json, when: Json, account: string}} Filled
 */

/** @param {AbortSignal} signal @param {Editing} editing */
async function editor(signal, { submitLabel, back, task, when, save }) {
  const [all, destinations] = await Promise.all([list("/v1/accounts", { brief: true }), list("/v1/destinations")]);
  const accounts = accountChoices(all);
  const name = input("name", task.name, { placeholder: "Evening show" });
  const account = select("account", accounts, task.account ?? "default", { disabled: Boolean(task.account) });
  const estimate = estimatePanel(describe, signal);
  const source = sourceFields("source", task.source,
    { account: () => account.value, mayMix: true, tested: estimate.useMeasured });
  const backup = backupFields("source", task.source, () => account.value);
  const [targets, options] = [targetFields(task.targets, destinations), optionFields(task)];
  const playback = playbackFields(task.playback);
  targets.offerSavedOf(account.value);
  account.onchange = () => {
    [source, backup].forEach((each) => each.forgetTest());
    targets.offerSavedOf(account.value);
  };

  const spec = () => ({
    name: textOf(name),
    source: { ...source.read(), ...backup.read(source.kind()) },
    targets: targets.read(),
    playback: playback.read(),
    ...options.read(),
  });

  const read = () => ({ spec: spec(), when: when.read(), account: account.value });
  const opened = read();

  function describe() {
    if (root.querySelector("input:invalid, textarea:invalid")) return null;
    const { start_at, end_at, duration_minutes: minutes } = when.read();
    const described = { ...spec(), account: account.value, start_at, end_at };
    const hasOutput = described.targets.some(({ enabled }) => enabled) || described.recording || described.playback;
    return hasOutput ? { task: described, minutes } : null;
  }

  function follow() {
    backup.follow(source.kind());
    estimate.refresh();
  }

  async function submit() {
    location.hash = await save(read(), opened);
  }

  const root = form(submitLabel, submit, box("editor",
    box("stack",
      card(null, null, box("row", field("Name", name), accounts.length > 1 && field("Account", account))),
      card("Source", null, box("stack", source.element, backup.element)),
      card("Targets", null, targets.element),
      card("Viewers", null, playback.element),
      card("When", null, when.element),
      card("Recording and options", null, options.element)),
    h("aside", {}, estimate.element),
  ), { cancel: link("Cancel", back, "button") });
  root.addEventListener("input", follow);
  follow();
  return root;
}

/** @type {View} */
export async function newTaskView({ signal }) {
  const id = newId("task");
  return [heading("New task", "Choose a source, and where to send it."), await editor(signal, {
    submitLabel: "Create task", back: "#/tasks", task: {}, when: spanFields({}),
    async save({ spec, when: span, account }) {
      await send("POST", "/v1/tasks", withoutNulls({ id, account, ...spec, ...span }));
      return path`#/tasks/${id}`;
    },
  })];
}

/** @type {View} */
export async function editTaskView({ id, signal }) {
  const [address, back] = [path`/v1/tasks/${id}`, path`#/tasks/${id}`];
  const task = await get(address);
  const edit = editOf(address, task, taskParts);
  return [heading(`Edit ${titleOf(task)}`, "Only what you change reconnects."), await editor(signal, {
    submitLabel: "Save changes", back, task, when: spanFields(task),
    async save(filled, opened) {
      await edit((current) =>
        ({ ...taskPatch(opened.spec, filled.spec, current), ...changed(opened.when, filled.when) }));
      toast("Task saved");
      return back;
    },
  })];
}

/** @type {View} */
export async function copyTaskView({ id, signal }) {
  const [address, copy] = [path`/v1/tasks/${id}`, newId("task")];
  const [task, { now }] = await Promise.all([get(address), get("/v1/clock")]);
  const [nowMs, beganMs] = [Date.parse(now), Math.max(Date.parse(task.start_at) || 0, Date.parse(task.created_at))];
  // One whose start has passed runs from now, for as long as it was to.
  const end = task.end_at && new Date(nowMs + Date.parse(task.end_at) - beganMs).toISOString();
  const times = beganMs > nowMs ? task : { end_at: end };
  return [heading(`Copy ${titleOf(task)}`, "The new task gets its keys too."), await editor(signal, {
    submitLabel: "Create task", back: path`#/tasks/${id}`, task, when: spanFields(times),
    async save(filled, opened) {
      await send("POST", `${address}/copy`, { id: copy, ...taskPatch(opened.spec, filled.spec, task), ...filled.when });
      return path`#/tasks/${copy}`;
    },
  })];
}

/** @type {View} */
export async function newScheduleView({ signal }) {
  const id = newId("schedule");
  return [heading("New schedule", "Each run becomes a task of its own."), await editor(signal, {
    submitLabel: "Create schedule", back: "#/schedules", task: {}, when: ruleFields({}),
    async save({ spec: task, when: rule, account }) {
      await send("POST", "/v1/schedules", withoutNulls({ id, account, ...rule, task }));
      return "#/schedules";
    },
  })];
}

/** @type {View} */
export async function editScheduleView({ id, signal }) {
  const address = path`/v1/schedules/${id}`;
  const schedule = await get(address);
  const edit = editOf(address, schedule, ({ task, cron, timezone, duration_minutes: minutes, enabled }) =>
    ({ ...taskParts(task), "the times": [cron, timezone, minutes], "whether it is enabled": enabled }));
  return [heading("Edit schedule", "Runs that have not started follow the change."), await editor(signal, {
    submitLabel: "Save changes", back: "#/schedules", when: ruleFields(schedule),
    task: { ...schedule.task, account: schedule.account },
    async save(filled, opened) {
      await edit((current) => {
        const task = taskPatch(opened.spec, filled.spec, current.task);
        return { ...changed(opened.when, filled.when), ...(Object.keys(task).length > 0 && { task }) };
      });
      toast("Schedule saved");
      return "#/schedules";
    },
  })];
}

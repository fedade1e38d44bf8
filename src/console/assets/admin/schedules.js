// Repeating schedules and their next runs.

import { list, path, send, withQuery } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { capital, dateTime, ownZone } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { sourceText } from "../tasks/describe.js";
import { simpleRule } from "../tasks/time-fields.js";
import { confirmAction } from "../ui/dialog.js";
import { badge, button, card, empty, heading, link, note, table } from "../ui/parts.js";

const REFRESH_MS = 10_000;

/** @param {Json} schedule */
function ruleCell({ cron, timezone, duration_minutes: minutes, error }) {
  if (error) return box("error", capital(error));
  const rule = simpleRule(cron);
  return [rule ? `${rule.name} at ${rule.time}` : h("code", {}, cron), note(`${timezone}, for ${minutes} min`)];
}

/** @param {Json} schedule */
function runsCell({ next_runs: [next, ...later], refused_runs: [refused] }) {
  return [
    next && box("whole", dateTime(next), later.map(dateTime).map((/** @type {string} */ run) => note(run))),
    refused && box("error", `Not ${dateTime(refused.start_at)}: ${refused.reason}`),
  ];
}

/** @type {View} */
export async function schedulesView({ signal }) {
  const rows = box("");

  /** @param {Json} schedule */
  function actions({ id, enabled, error }) {
    const address = path`/v1/schedules/${id}`;
    const effect = "Runs that have not started are called off, unless they were edited themselves.";
    const remove = () => confirmAction("Delete this schedule?", effect, "Delete schedule",
      () => send("DELETE", address).then(refresh));
    const toggle = () => send("PATCH", address, { enabled: !enabled }).then(refresh);
    return box("actions", link("Runs", withQuery("#/tasks", { q: id }), "button small"), may.operate() && [
      !error && button(enabled ? "Disable" : "Enable", toggle, { class: "small" }),
      !error && link("Edit", path`#/schedules/${id}/edit`, "button small"),
      button("Delete", remove, { class: "small risky" }),
    ]);
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    const schedules = await list("/v1/schedules");
    if (!schedules.length) return update(rows, empty("No schedules yet", "Run a task every Sunday at 10:00, say."));
    update(rows, table(schedules, (schedule) => schedule.id, [
      ["Schedule", ({ id, task }) =>
        [box("name", task?.name || id), task && box("note clip", sourceText(task.source))], "lead"],
      ["Repeats", ruleCell],
      ["State", (schedule) => badge(schedule.enabled ? "active" : "disabled")],
      ["Next runs", runsCell],
      ["", actions, "end"],
    ]));
  });
  const create = may.operate() && link("New schedule", "#/schedules/+new", "button primary");
  return [heading("Schedules", `Next runs are shown in your zone, ${ownZone}.`, create), card(null, null, rows)];
}

// The part of a form that says when: one span for a task, or a rule for a schedule.

import { box } from "../lib/dom.js";
import { localInput, ownZone } from "../lib/format.js";
import { field, input, numberOf, select, textOf, zoneSelect } from "../ui/form.js";
import { note } from "../ui/parts.js";

/** Cron's day-of-week fields that have a name. @type {Choice[]} */
const DAYS = [
  ["*", "Every day"], ["1-5", "Weekdays"], ["0,6", "Weekends"], ["1", "Mondays"], ["2", "Tuesdays"],
  ["3", "Wednesdays"], ["4", "Thursdays"], ["5", "Fridays"], ["6", "Saturdays"], ["0", "Sundays"],
];

/** A cron expression's days and time of day, if it is that simple. @param {string} cron */
export function simpleRule(cron) {
  const [, minute, hour, days] = cron.match(/^(\d+) (\d+) \* \* (\S+)$/) ?? [];
  const name = DAYS.find(([value]) => value === days)?.[1];
  return name ? { days, name, time: `${hour.padStart(2, "0")}:${minute.padStart(2, "0")}` } : null;
}

/** @param {string} name @param {string} [saved] */
export function timeInput(name, saved) {
  const control = input(name, saved && localInput(saved), { type: "datetime-local" });
  // The input has no seconds, so an untouched one gives back what was saved.
  const read = () => {
    if (control.value === control.defaultValue) return saved ?? null;
    return control.value ? new Date(control.value).toISOString() : null;
  };
  return { control, read };
}

/** @param {Partial<Task>} task */
export function spanFields(task) {
  const [start, end] = [timeInput("start_at", task.start_at), timeInput("end_at", task.end_at)];
  return {
    element: box("stack",
      box("row", field("Start", start.control, "Empty means now."),
        field("End", end.control, "Empty means until you stop it.")),
      note(`Times are in your zone, ${ownZone}.`)),
    read: () => ({ start_at: start.read(), end_at: end.read() }),
  };
}

/** @param {Json} repeat @param {string} prefix Of its fields' names. */
export function ruleFields(repeat, prefix = "") {
  const { cron: saved = "0 10 * * 0", timezone = ownZone, duration_minutes: length = 60 } = repeat;
  const rule = simpleRule(saved);
  const days = select("days", [...DAYS, ["", "By a cron expression"]], rule?.days ?? "", { onchange: showKind });
  const time = input("time", rule?.time ?? "10:00", { type: "time", required: true });
  const cron = input(`${prefix}cron`, saved, { required: true, class: "code" });
  const zone = zoneSelect(`${prefix}timezone`, timezone);
  const minutes = input(`${prefix}duration_minutes`, length, { type: "number", min: 1, required: true });
  const [timeField, cronField] = [field("At", time), field("Cron expression", cron, "Minute hour day month weekday.")];

  function showKind() {
    timeField.hidden = time.disabled = !days.value;
    cronField.hidden = cron.disabled = Boolean(days.value);
  }

  function read() {
    const [hour, minute] = time.value.split(":").map(Number);
    const expression = days.value ? `${minute} ${hour} * * ${days.value}` : textOf(cron);
    return { cron: expression, timezone: zone.value, duration_minutes: numberOf(minutes) };
  }

  showKind();
  const element = box("stack", box("row", field("Repeats", days), timeField, cronField),
    box("row", field("Time zone", zone), field("Minutes per run", minutes)));
  return { element, read };
}

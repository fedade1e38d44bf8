// The part of a form for alarms on black, frozen or silent content.

import { box, h } from "../lib/dom.js";
import { checkbox, field, input, numberOf, tick } from "../ui/form.js";
import { note } from "../ui/parts.js";

const ALARMS = [
  ["black_seconds", "Seconds of black"],
  ["frozen_seconds", "Seconds of a frozen picture"],
  ["silence_seconds", "Seconds of silence"],
];

/** @param {Json} saved */
export function alarmFields(saved = {}) {
  const controls = ALARMS.map(([part]) => input(`alarms.${part}`, saved[part], { type: "number", min: 1, max: 3600 }));
  const useBackup = checkbox("alarms.use_backup", saved.use_backup);
  const element = h("details", { open: Object.keys(saved).length > 0 }, h("summary", {}, "Alarms"), box("stack",
    note("An alarm is raised once it has lasted this long. Empty means none."),
    box("row", ALARMS.map(([, title], at) => field(title, controls[at]))),
    tick("Air the backup during an alarm", useBackup)));

  function read() {
    if (!useBackup.checked && controls.every((control) => !control.value)) return null;
    const seconds = controls.map((control, at) => [ALARMS[at][0], numberOf(control)]);
    return { ...Object.fromEntries(seconds), use_backup: useBackup.checked };
  }
  return { element, read };
}

// The dialog that adds a cue to a task.

import { newId, path, send } from "../lib/api.js";
import { box, fill } from "../lib/dom.js";
import { capital, ownZone } from "../lib/format.js";
import { ask, showDialog } from "../ui/dialog.js";
import { field, input, select, textOf, withoutNulls } from "../ui/form.js";
import { notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { sourceFields } from "./source-fields.js";
import { ruleFields, timeInput } from "./time-fields.js";

function whenFields() {
  const [start, end, rule] = [timeInput("start_at"), timeInput("end_at"), ruleFields({}, "repeat.")];
  start.control.required = true;
  const startField = field("Start", start.control, `In your zone, ${ownZone}.`);
  const endField = field("End", end.control, "Empty means until its playlist finishes, or you delete it.");
  /** @type {Record<string, {fields: Child, read: () => Json}>} */
  const kinds = {
    now: { fields: endField, read: () => ({ end_at: end.read() }) },
    later: { fields: [startField, endField], read: () => ({ start_at: start.read(), end_at: end.read() }) },
    repeating: { fields: rule.element, read: () => ({ repeat: rule.read() }) },
  };
  const place = box("row");
  const showKind = () => fill(place, kinds[kind.value].fields);
  const kind = select("when", [["now", "Now"], ["later", "At a set time"], ["repeating", "Repeating"]], "now",
    { onchange: showKind });
  showKind();
  return { element: [field("When", kind), place], read: () => kinds[kind.value].read() };
}

/** @param {Task} task @param {Refresh} refresh */
export function askForCue(task, refresh) {
  const [id, name] = [newId("cue"), input("name", "", { placeholder: "Evening news" })];
  const [source, when] = [sourceFields("source", {}, { account: () => task.account }), whenFields()];
  ask("New cue", "Add cue", box("stack roomy", field("Name", name), source.element, when.element), async () => {
    const cue = withoutNulls({ id, name: textOf(name), source: source.read(), ...when.read() });
    /** @type {Cue} */
    const { warnings } = await send("POST", path`/v1/tasks/${task.id}/cues`, cue);
    if (warnings) showDialog("Cue added", warnings.map((warning) => notice("warn", capital(warning))));
    else toast("Cue added");
    await refresh();
  });
}

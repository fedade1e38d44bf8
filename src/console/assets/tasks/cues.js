// A task's cues: sources that borrow its targets for a while.

import { list, path, send } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { capital, dateTime } from "../lib/format.js";
import { may } from "../lib/session.js";
import { confirmAction } from "../ui/dialog.js";
import { badge, button, card, note, Pager, table } from "../ui/parts.js";
import { askForCue } from "./cue-form.js";
import { sourceText } from "./describe.js";
import { simpleRule } from "./time-fields.js";

const PAGE_ROWS = 10;

/** @param {Cue} cue */
function timeCell({ state, source, repeat, ...times }) {
  const [start, end] = [times.turn_start_at ?? times.start_at, times.turn_end_at ?? times.end_at];
  const open = source.kind === "playlist" && source.plays !== "forever" ? "until it finishes" : "until deleted";
  const rule = repeat && simpleRule(repeat.cron);
  return [
    start ? dateTime(start) : "From the task's start",
    note(end ? `to ${dateTime(end)}` : state !== "ended" && open),
    repeat && note(`${rule ? `${rule.name} at ${rule.time}` : repeat.cron}, ${repeat.timezone}`),
  ];
}

/** @param {Cue} cue */
function stateCell({ state, source, last_error: error }) {
  const isExpected = state === "waiting" && source.kind === "ingest" && !error;
  return [badge(state), error && box(state === "on_air" ? "note" : "error", capital(error)),
    isExpected && note("It takes over when its encoder publishes.")];
}

/** @param {Refresh} refresh */
export function cuesPanel(refresh) {
  const [adder, rows, pager] = [box(""), box(""), new Pager(PAGE_ROWS, draw)];
  const element = card("Cues", adder, rows);
  /** @type {Cue[]} */
  let cues = [];
  let [taskId, isEditable] = ["", false];

  /** @param {Cue} cue */
  function action({ id, name, state }) {
    const effect = state === "on_air" ? "It goes off air and gives the targets back." : "It will not go on air.";
    const remove = () => confirmAction(`Delete the cue ${name || id}?`, effect, "Delete cue",
      () => send("DELETE", path`/v1/tasks/${taskId}/cues/${id}`).then(refresh));
    return isEditable && button("Delete", remove, { class: "small risky", "aria-label": `Delete ${name || id}` });
  }

  function draw() {
    if (!cues.length) return update(rows, note("A live show, an encoder or a playlist can borrow the targets."));
    update(rows, pager.show(cues, (shown) => table(shown, (cue) => cue.id, [
      ["Cue", ({ id, name, source }) => [box("name", name || id), box("note clip", sourceText(source))], "lead"],
      ["State", stateCell],
      ["Time", timeCell],
      ["", action, "end"],
    ])));
  }

  /** @param {Task} task */
  async function show(task) {
    cues = task.cues?.length ? await list(path`/v1/tasks/${task.id}/cues`) : [];
    [taskId, isEditable] = [task.id, may.operate() && task.state !== "ended"];
    element.hidden = !cues.length && !isEditable;
    update(adder, isEditable && button("New cue", () => askForCue(task, refresh), { class: "small" }));
    draw();
  }

  return { element, show };
}

// A task's playlist: what is on now and next, skipping, and the order of its entries.

import { list, path, Problem, send } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { clock, count, dateTime, duration } from "../lib/format.js";
import { may } from "../lib/session.js";
import { badge, button, card, note, table } from "../ui/parts.js";
import { moved, reorderList } from "../ui/reorder.js";
import { entryRow, levelsOf } from "./describe.js";

const AHEAD = 6;

/** @param {Showing} showing @param {number} nowMs */
function startCell({ start_at: start }, nowMs) {
  if (!start) return note("Not known");
  const isToday = new Date(start).toDateString() === new Date(nowMs).toDateString();
  return isToday ? clock(start, { timeStyle: "medium" }) : dateTime(start);
}

/** @param {Showing} showing @param {number} nowMs */
function lengthCell({ on_air: isOnAir, start_at: start, duration_seconds: seconds }, nowMs) {
  if (seconds === null) return note("Not known");
  const left = isOnAir && start && Math.max(0, Math.round(seconds - (nowMs - Date.parse(start)) / 1000));
  return [duration(seconds), typeof left === "number" && note(`${duration(left)} left`)];
}

/** @param {Task} task @param {number} level @param {Entry[]} items */
async function saveOrder(task, level, items) {
  /** @type {Json} */
  let source = { items };
  for (let above = 0; above < level; above++) source = { backup: source };
  try {
    await send("PATCH", path`/v1/tasks/${task.id}`, { source }, { "if-match": `"${task.version}"` });
  } catch (error) {
    if (error instanceof Problem && error.status === 412) throw new Error("the task has just changed. Try again.");
    throw error;
  }
}

/** @param {Refresh} refresh */
export function playlistPanel(refresh) {
  const [skip, ahead, summary, advice] = [box(""), box(""), h("summary"), note()];
  const entries = reorderList("Items");
  const order = h("details", {}, summary, box("stack tight", advice, entries.element));
  const element = card("Playlist", skip, box("stack tight", ahead, order));
  /** A list may have a thousand rows, so it is drawn again only when this changes. */
  let drawn = "";

  /** @param {Task} task */
  function showOrder(task) {
    const levels = levelsOf(task.source);
    const onAir = task.backup_level ?? 0;
    const level = levels[onAir]?.items ? onAir : levels.findIndex((source) => source.items);
    const isMovable = may.operate() && task.state !== "ended";
    order.hidden = level < 0;
    if (level < 0 || drawn === `${task.version} ${level} ${isMovable}`) return;
    drawn = `${task.version} ${level} ${isMovable}`;
    const { items, shuffle } = levels[level];
    const owner = ["The task's list", "The backup's list", "The second backup's list"][level];
    update(summary, `${owner} of ${count(items.length, "item")}`);
    update(advice, shuffle ? "It is shuffled, so it plays in another order."
      : isMovable && "Drag an item or use its arrows. Each move is saved at once.");
    /** @param {number} from @param {number} to */
    const move = (from, to) => saveOrder(task, level, moved(items, from, to)).finally(refresh);
    entries.show(items.map(entryRow), isMovable && !shuffle ? move : undefined);
  }

  /** @param {Task} task @param {number} nowMs @returns {Promise<Showing | undefined>} What is on air. */
  async function show(task, nowMs) {
    const cue = task.cues?.find(({ id }) => id === task.cue);
    element.hidden = ![...levelsOf(task.source), cue?.source].some((source) => source?.items);
    if (element.hidden) return undefined;
    /** @type {Showing[]} */
    const showings = await list(path`/v1/tasks/${task.id}/playlist`, { limit: AHEAD });
    const playing = showings.find((showing) => showing.on_air);
    update(skip, playing && may.operate()
      && button("Skip", () => send("POST", path`/v1/tasks/${task.id}/skip`).then(refresh), { class: "small" }));
    update(ahead, showings.length > 0 && table(showings, ({ pass, index }) => `${pass} ${index}`, [
      ["Now and next", ({ title, url, on_air: isOnAir }) =>
        [box("name", title, " ", isOnAir && badge("on_air")), box("note clip", url)], "lead"],
      ["Starts", (showing) => startCell(showing, nowMs), "number"],
      ["Length", (showing) => lengthCell(showing, nowMs), "number"],
    ]));
    showOrder(task);
    return playing;
  }

  return { element, show };
}

// A node's processes, and moving tasks off a worker that a reload has left behind.

import { path, send } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { count, messageOf, words } from "../lib/format.js";
import { may } from "../lib/session.js";
import { confirmAction } from "../ui/dialog.js";
import { badge, button, link, note, table } from "../ui/parts.js";

const ROLES = ["controller", "worker", "codec"];
/** More tasks than this are folded away. */
const TASKS_SHOWN = 4;

/** @param {NodeProcess} process */
function state({ outdated, isolated }) {
  return [
    outdated && badge("outdated"),
    isolated && badge("isolated"),
    !outdated && !isolated && badge("current"),
    outdated && note("From before the last reload; takes no new tasks."),
    isolated && note("Kept for tasks suspected of crashing a worker."),
  ];
}

/** @param {NodeProcess} process */
function taskLinks({ role, tasks }) {
  if (!tasks.length) return role === "worker" && note("None");
  const links = box("links", tasks.map((id) => link(id, path`#/tasks/${id}`)));
  return tasks.length > TASKS_SHOWN ? h("details", {}, h("summary", {}, count(tasks.length, "task")), links) : links;
}

/** One refusal does not stop the rest. @param {string[]} tasks @returns {Promise<string[]>} The refusals. */
async function moveAll(tasks) {
  /** @type {string[]} */
  const refusals = [];
  for (const id of tasks) {
    await send("POST", path`/v1/tasks/${id}/move`).catch((error) => refusals.push(`${id}: ${messageOf(error)}`));
  }
  return refusals;
}

/** @param {NodeProcess} worker @param {() => Promise<void>} refresh */
function moveButton({ tasks }, refresh) {
  const effect = "They go to a current worker. Each of their targets reconnects once, which ends the broadcast on some"
    + " platforms. Left alone, they stay on air where they are.";
  async function move() {
    const refusals = await moveAll(tasks);
    await refresh();
    if (refusals.length) throw new Error(`Could not move ${count(refusals.length, "task")}. ${refusals[0]}`);
  }
  const confirm = () => confirmAction(`Move ${count(tasks.length, "task")}?`, effect, "Move and reconnect", move);
  return button("Move tasks", confirm, { class: "small" });
}

/** @param {NodeProcess[]} processes @param {() => Promise<void>} refresh */
export function processTable(processes, refresh) {
  const ordered = [...processes].sort((a, b) => ROLES.indexOf(a.role) - ROLES.indexOf(b.role) || a.pid - b.pid);
  /** @param {NodeProcess} process */
  const canMove = ({ role, outdated, tasks }) => may.administer() && role === "worker" && outdated && tasks.length > 0;
  return table(ordered, (process) => process.pid, [
    ["Process", (process) => [box("name", words(process.role)), note(`pid ${process.pid}`)], "lead"],
    ["Version", (process) => process.version, "whole"],
    ["State", state],
    ["Tasks", taskLinks],
    ["", (process) => canMove(process) && moveButton(process, refresh), "end"],
  ]);
}

// Commands to tasks, one at a time or in bulk.

import { path, send } from "../lib/api.js";
import { count, messageOf } from "../lib/format.js";
import { toast } from "../ui/toast.js";
import { titleOf } from "./describe.js";

/** Leaves some of the browser's six connections for the list's own refresh. */
const AT_ONCE = 4;

/** @param {Task} task */
export const canResume = (task) => ["paused", "failed"].includes(task.state);

/** @param {Task} task */
export const canPause = (task) => !["paused", "failed", "ended"].includes(task.state);

/** @param {Task} task @param {"pause" | "resume" | "restart" | "stop"} verb */
export const command = (task, verb) => send("POST", path`/v1/tasks/${task.id}/${verb}`);

/**
 * One refusal does not stop the rest.
 * @param {Task[]} tasks @param {"pause" | "resume"} verb @param {(done: number) => void} progress
 * @returns {Promise<Task[]>} Those that refused.
 */
export async function commandAll(tasks, verb, progress) {
  /** @type {[Task, string][]} */
  const refused = [];
  const waiting = tasks.values();
  let done = 0;
  await Promise.all(Array.from({ length: AT_ONCE }, async () => {
    for (const task of waiting) {
      await command(task, verb).catch((error) => refused.push([task, messageOf(error)]));
      progress(++done);
    }
  }));
  if (done > refused.length) toast(`${count(done - refused.length, "task")} ${verb}d`);
  if (refused.length) {
    const [task, why] = refused[0];
    toast(`Could not ${verb} ${count(refused.length, "task")}. ${titleOf(task)}: ${why}`, "bad");
  }
  return refused.map(([task]) => task);
}

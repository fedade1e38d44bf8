// The hold on a restored service: the banner that says so, and lifting it.

import { get, path, send } from "./lib/api.js";
import { box, h, update } from "./lib/dom.js";
import { dateTime } from "./lib/format.js";
import { repeat } from "./lib/poll.js";
import { may } from "./lib/session.js";
import { titleOf } from "./tasks/describe.js";
import { confirmAction } from "./ui/dialog.js";
import { button, note, notice } from "./ui/parts.js";

const REFRESH_MS = 5000;

/** @param {AbortSignal} signal */
export function holdBanner(signal) {
  const banner = h("div", { class: "banner", role: "status" });
  const effect = "Every task that is due goes on air and is billed, waiting webhooks are sent, and old files are"
    + " removed. If this is a restored copy, stop the original first.";
  const lift = () => confirmAction("Lift the hold?", effect, "Let everything go on",
    () => send("DELETE", "/v1/hold").then(() => update(banner)));

  /** @param {Json} hold */
  function show({ held, since }) {
    update(banner, held && notice("warn", box("spread",
      box("", h("strong", {}, `The service has been on hold since ${dateTime(since)}.`),
        note("Tasks wait off air, unbilled. No webhook is sent, no day closes and no file is removed.")),
      may.administer() && box("actions", button("Lift the hold", lift, { class: "small" })))));
  }

  repeat(signal, REFRESH_MS, () => get("/v1/hold").then(show))();
  return banner;
}

/** Nothing unless the task is held and the user may change that. @param {Task} task @param {() => unknown} refresh */
export function liftButton(task, refresh) {
  const effect = "It connects to its targets when it is due, and is billed. Stop it on the original first.";
  const lift = () => confirmAction(`Let ${titleOf(task)} go on?`, effect, "Lift its hold",
    () => send("DELETE", path`/v1/hold/tasks/${task.id}`).then(refresh));
  return task.reason?.startsWith("held:") && may.administer() && button("Let it go on", lift, { class: "primary" });
}

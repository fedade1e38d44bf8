// The warning that the service doubts its clock, or is ahead of it.

import { get, send } from "./lib/api.js";
import { box, h, update } from "./lib/dom.js";
import { capital, exactTime } from "./lib/format.js";
import { repeat } from "./lib/poll.js";
import { may } from "./lib/session.js";
import { confirmAction } from "./ui/dialog.js";
import { button, note, notice } from "./ui/parts.js";

const REFRESH_MS = 5000;

/** @param {AbortSignal} signal */
export function clockBanner(signal) {
  const banner = h("div", { class: "stale", role: "status" });

  /** @param {Json} clock */
  function show({ now, reference, doubt, warning }) {
    const effect = "Days close, tasks start and end, and files expire by the new time. That cannot be undone.";
    const confirm = () => confirmAction(`Is it really ${exactTime(reference)}?`, effect, "Use the new time",
      () => send("POST", "/v1/clock/confirm").then(show));
    update(banner, warning && notice("warn", h("strong", {}, `${capital(warning)}.`),
      note(`The service has ${exactTime(now)}, and the clock ${exactTime(reference)}.`),
      doubt && may.administer() && box("actions", button("Confirm the jump", confirm, { class: "small" }))));
  }

  repeat(signal, REFRESH_MS, () => get("/v1/clock").then(show))();
  return banner;
}

// Webhooks and their delivery logs.

import { get, list, path, send } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { capital, dateTime, exactTime } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { confirmAction, showDialog } from "../ui/dialog.js";
import { badge, button, card, empty, heading, link, note, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { askForWebhook, FORMATS } from "./webhook-form.js";

const REFRESH_MS = 5000;
const DISABLED = "Disabled, since its receiver answered 410 Gone.";

/** @type {View} */
export async function webhooksView({ signal }) {
  const rows = box("");

  /** @param {Json} hook */
  function actions(hook) {
    const remove = () => confirmAction("Delete this webhook?", `${hook.url} gets no more events.`, "Delete webhook",
      () => send("DELETE", path`/v1/webhooks/${hook.id}`).then(refresh));
    const test = () => send("POST", path`/v1/webhooks/${hook.id}/test`)
      .then(() => toast("The receiver took it"));
    const enable = () => send("POST", path`/v1/webhooks/${hook.id}/enable`).then(refresh);
    return box("actions", link("Deliveries", path`#/webhooks/${hook.id}`, "button small"),
      may.operate() && button("Test", test, { class: "small" }),
      may.operate() && button("Edit", () => askForWebhook(hook, refresh), { class: "small" }),
      may.operate() && hook.disabled && button("Enable", enable, { class: "small" }),
      may.operate() && button("Delete", remove, { class: "small risky" }));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    const hooks = await list("/v1/webhooks");
    if (!hooks.length) return update(rows, empty("No webhooks yet", "Hear when a task fails or a bill closes."));
    update(rows, table(hooks, (hook) => hook.id, [
      ["URL", (hook) => [box("name", hook.url), note(hook.id), hook.disabled && note(DISABLED)], "lead"],
      ["Sent as", (hook) => FORMATS.find(([format]) => format === hook.format)?.[1]],
      ["Events", (hook) => hook.events.join(", ") || "All"],
      ["Account", (hook) => hook.account ?? "All"],
      ["Created", (hook) => dateTime(hook.created_at), "whole"],
      ["", actions, "end"],
    ]));
  });
  const create = may.operate() && button("New webhook", () => askForWebhook(null, refresh), { class: "primary" });
  return [heading("Webhooks", "Events, sent to your systems, a chat or a mailbox.", create), card(null, null, rows)];
}

/** @param {Json} delivery */
function outcomeCell({ delivered_at: delivered, next_attempt_at: next }) {
  if (next) return [badge("pending"), note(`Next attempt ${exactTime(next)}`)];
  return badge(delivered ? "delivered" : "failed");
}

/** @type {View} */
export async function deliveriesView({ id, query, signal }) {
  const address = path`/v1/webhooks/${id}/deliveries`;
  const rows = box("");

  /** @param {Json} delivery */
  function actions({ event }) {
    const view = () => showDialog(event.type, h("pre", {}, JSON.stringify(event, null, 2)));
    const resend = async () => {
      await send("POST", address + path`/${event.id}/resend`);
      toast("Queued to be sent again, with its retries afresh");
      await refresh();
    };
    return box("actions", button("View", view, { class: "small" }),
      may.operate() && button("Resend", resend, { class: "small" }));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {{items: Json[], next?: string}} */
    const { items, next } = await get(address, { cursor: query.get("cursor") });
    if (!items.length) return update(rows, empty("Nothing sent yet", "The next matching event appears here."));
    update(rows, table(items, (delivery) => delivery.event.id, [
      ["Event", ({ event }) => [box("name", event.type), note(event.task ?? event.account)], "lead"],
      ["Time", ({ event }) => exactTime(event.timestamp), "whole"],
      ["Outcome", outcomeCell],
      ["Last error", ({ last_error: error }) => error && capital(error)],
      ["Attempts", (delivery) => delivery.attempts, "number"],
      ["", actions, "end"],
    ]), next && box("pager", link("Older", path`#/webhooks/${id}?cursor=${next}`, "button small")));
  });
  const newest = query.has("cursor") && link("Newest", path`#/webhooks/${id}`, "button");
  return [heading("Deliveries", id, newest, link("All webhooks", "#/webhooks", "button")), card(null, null, rows)];
}

// The dialog that creates or edits a webhook.

import { path, send } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { may } from "../lib/session.js";
import { ask, showSecret } from "../ui/dialog.js";
import { changed, editOf } from "../ui/edit.js";
import { checkbox, field, input, select, textOf, tick } from "../ui/form.js";
import { toast } from "../ui/toast.js";
import { scopeSelect } from "./scope.js";

/** @type {Choice[]} */
export const FORMATS = [["json", "Signed JSON"], ["slack", "Slack"], ["discord", "Discord"], ["email", "Email"]];

const EVENT_TYPES = [
  "task.state_changed", "task.edited", "task.warning", "target.state_changed", "source.switched",
  "playlist.item_started", "playlist.item_skipped", "alarm.raised", "alarm.cleared", "conversion.ended",
  "recording.finished", "schedule.run_skipped", "bill.closed", "account.low_balance", "account.arrears",
  "account.credit_limit", "account.suspension", "account.budget_reached", "account.storage_quota", "invoice.issued",
];

/** @param {Json} hook */
const partsOf = ({ url, format, events }) => ({ "the receiver": [url, format], "the events": events });

/** @param {Json | null} hook Null makes a new one. @param {Refresh} refresh */
export async function askForWebhook(hook, refresh) {
  const url = input("url", hook?.url, { required: true, placeholder: "https://example.com/hooks/relay" });
  const format = select("format", FORMATS.filter(([name]) => name !== "email" || may.oversee()), hook?.format);
  const account = await scopeSelect();
  const types = EVENT_TYPES.map((type) => checkbox(type, hook?.events.includes(type)));
  const events = h("fieldset", {}, h("legend", {}, "Events (none ticked means all)"),
    box("row", types.map((type) => tick(type.name, type))));
  const fields = [
    box("row", field("Send as", format), !hook && field("Account", account)),
    field("URL", url, "For Slack or Discord, the channel's webhook URL. For email, the address."), events,
  ];
  const read = () => ({
    url: format.value === "email" ? url.value.trim().replace(/^(mailto:)?/, "mailto:") : textOf(url),
    format: format.value, events: types.filter((type) => type.checked).map((type) => type.name),
  });
  const [before, edit] = [read(), hook && editOf(path`/v1/webhooks/${hook.id}`, hook, partsOf)];

  ask(hook ? "Edit webhook" : "New webhook", hook ? "Save webhook" : "Create webhook", fields, async () => {
    const made = edit ? await edit(() => changed(before, read()))
      : await send("POST", "/v1/webhooks", { ...read(), account: textOf(account) });
    if (made?.format === "json") showSecret("Signing secret", made.secret);
    else toast("Webhook saved");
    refresh();
  });
}

// Saved destinations: an address and a key that many tasks use.

import { get, list, path, send } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { ask, confirmAction } from "../ui/dialog.js";
import { changed, editOf } from "../ui/edit.js";
import { accountChoices, field, input, select, textOf, withoutNulls } from "../ui/form.js";
import { button, card, empty, heading, note, notice, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";

const REFRESH_MS = 10_000;

/** @param {Json} saved */
function destinationFields(saved = {}) {
  const [name, passphrase] = [input("name", saved.name), input("passphrase", saved.passphrase)];
  const url = input("url", saved.url, { required: true, placeholder: "rtmps://a.rtmps.youtube.com/live2" });
  const key = input("key", saved.key, { class: "code" });
  const elements = [field("Name", name), field("Server URL", url),
    box("row", field("Stream key", key), field("Passphrase", passphrase, "Only for SRT."))];
  const read = () =>
    ({ name: textOf(name), url: textOf(url), key: key.value || null, passphrase: passphrase.value || null });
  return { elements, read };
}

/** @param {Refresh} refresh */
async function askForNew(refresh) {
  const accounts = accountChoices(await list("/v1/accounts", { brief: true }));
  const [id, account] = [input("id", "", { required: true }), select("account", accounts, "default")];
  const fields = destinationFields();
  const first = box("row", field("Id", id, "Such as youtube."), accounts.length > 1 && field("Account", account));
  ask("New destination", "Save destination", [first, fields.elements], async () => {
    await send("POST", "/v1/destinations", withoutNulls({ id: textOf(id), account: account.value, ...fields.read() }));
    toast("Destination saved");
    await refresh();
  });
}

/** @param {string} id @param {Refresh} refresh */
async function askToEdit(id, refresh) {
  const address = path`/v1/destinations/${id}`;
  const saved = await get(address);
  const fields = destinationFields(saved);
  const before = fields.read();
  const edit = editOf(address, saved, ({ name, url }) => ({ "the name": name, "the URL": url }));
  const users = `${count(saved.tasks.length, "task")} and ${count(saved.schedules.length, "schedule")}`;
  const warning = notice("busy", `It is used by ${users}. A new URL or key reconnects their targets that use it.`);
  ask(`Edit ${id}`, "Save destination", [fields.elements, warning], async () => {
    const after = fields.read();
    await edit(() => ({ ...(after.url !== before.url && { key: after.key }), ...changed(before, after) }));
    toast("Destination saved");
    await refresh();
  });
}

/** @type {View} */
export async function destinationsView({ signal }) {
  const rows = box("");

  /** @param {Json} destination */
  function actions({ id }) {
    const remove = () => confirmAction(`Delete ${id}?`, "Its key cannot be brought back.", "Delete destination",
      () => send("DELETE", path`/v1/destinations/${id}`).then(refresh));
    return may.operate() && box("actions", button("Edit", () => askToEdit(id, refresh), { class: "small" }),
      button("Delete", remove, { class: "small risky" }));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    const all = await list("/v1/destinations");
    if (!all.length) return update(rows, empty("No destinations yet", "Enter a key once, and use it in any task."));
    update(rows, table(all, (destination) => destination.id, [
      ["Destination", ({ id, name, url }) => [box("name", name || id), note(url ?? "It cannot be read")], "lead"],
      ["Id", (destination) => destination.id],
      ["Account", (destination) => destination.account],
      ["", actions, "end"],
    ]));
  });
  const create = may.operate() && button("New destination", () => askForNew(refresh), { class: "primary" });
  return [heading("Destinations", "Saved addresses and keys.", create), card(null, null, rows)];
}

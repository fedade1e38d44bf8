// Creating tasks from what a cloud vendor's list call printed.

import { list, send, withQuery } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { dateTime, words } from "../lib/format.js";
import { ask, showDialog } from "../ui/dialog.js";
import { accountChoices, field, select } from "../ui/form.js";
import { note, table } from "../ui/parts.js";

/** @param {Json[]} items */
const results = (items) => table(items, (item) => String(items.indexOf(item)), [
  ["Task", (item) => [box("name", item.task?.name ?? item.id), note(item.task?.targets[0]?.url)], "lead"],
  ["Ends", (item) => item.task && dateTime(item.task.end_at)],
  ["Result", (item) => [words(item.result), item.paused && ", paused", note(item.reason)]],
]);

/** @param {() => unknown} refresh */
export async function askForImport(refresh) {
  const file = h("input", { type: "file", name: "file", accept: ".json,.txt", required: true });
  const account = select("account", accountChoices(await list("/v1/accounts", { brief: true })));
  const hint = "The JSON that the vendor's list call printed: one page, or several.";
  ask("Import from a cloud relay", "Preview", [field("File", file, hint), field("Account", account)], async () => {
    const [body, query] = [file.files?.[0], { account: account.value }];
    /** @param {string} route @returns {Promise<Json[]>} */
    const post = async (route) => (await send("POST", withQuery(route, query), body)).items;
    const items = await post("/v1/task-imports/preview");
    const count = items.filter((item) => item.result === "new").length;
    if (!count) return showDialog("Nothing to create", results(items));
    const warning = note("Those that are due go on air at once. They are not stopped at the vendor.");
    ask("Import these tasks?", `Create ${count}`, [results(items), warning], async () => {
      showDialog("Imported", results(await post("/v1/task-imports")));
      refresh();
    });
  });
}

// Importing usage from a file.

import { send, withQuery } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { capital, count } from "../lib/format.js";
import { ask, showDialog } from "../ui/dialog.js";
import { field, input, textOf, zoneSelect } from "../ui/form.js";
import { notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";

/** @param {Account} account @param {Refresh} refresh */
export function askForImport(account, refresh) {
  const file = h("input", { type: "file", name: "file", required: true });
  const [zone, encoding] = [zoneSelect("timezone", account.timezone), input("encoding")];
  const fields = [
    field("File", file, `CSV, .xlsx or JSON. Rows that name no account go to ${account.id}.`),
    box("row", field("Zone of times with no offset", zone),
      field("Encoding", encoding, "Such as gbk. Empty means what it looks like.")),
  ];
  ask("Import usage", "Import", fields, async () => {
    const options = { account: account.id, timezone: zone.value, encoding: textOf(encoding) };
    const { added, repeated, warnings = [] } = await send("POST", withQuery("/v1/usage", options), file.files?.[0]);
    const summary = `${count(added, "record")} added, ${repeated} sent before`;
    const notices = warnings.map((/** @type {string} */ text) => notice("warn", capital(text)));
    if (notices.length) showDialog(summary, notices);
    else toast(summary);
    await refresh();
  });
}

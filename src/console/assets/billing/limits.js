// What holds an account back, and its budget.

import { accountParts } from "../admin/account-form.js";
import { path, send } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes, money } from "../lib/format.js";
import { ask } from "../ui/dialog.js";
import { editOf } from "../ui/edit.js";
import { field, input, textOf } from "../ui/form.js";
import { notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";

/** @param {Account} account */
export function standingOf({ suspension, over_limit: isOver, stage }) {
  if (suspension) return "suspended";
  return isOver ? "over_limit" : stage;
}

/** @param {Account} account */
export function limitNotices(account) {
  const most = account.quota?.storage_bytes ?? Infinity;
  return [
    account.suspension && notice("bad", h("strong", {}, "Suspended. "), account.suspension.note),
    account.over_limit && notice("bad", h("strong", {}, "Over its credit limit of ",
      money(account.credit_limit, account.currency), ". "), "Its tasks start again after a top-up."),
    account.stored_bytes >= most
      && notice("warn", `Its ${bytes(most)} of storage are used up, so nothing more is recorded.`),
  ];
}

/** @param {Account} account @param {Refresh} refresh */
export function askForBudget(account, refresh) {
  const amount = input("budget.amount", account.budget?.amount, { inputmode: "decimal" });
  const shares = input("budget.thresholds", (account.budget?.thresholds ?? [50, 100]).join(", "),
    { pattern: "[\\d, ]*" });
  const fields = [
    field(`Budget for each month in ${account.currency}`, amount, "Empty means none. It stops no task."),
    field("Send an event at", shares, "In percent of the budget."),
  ];
  const edit = editOf(path`/v1/accounts/${account.id}`, account, accountParts);
  ask(`Budget of ${account.id}`, "Save budget", fields, async () => {
    const thresholds = (shares.value.match(/\d+/g) ?? []).map(Number);
    const budget = textOf(amount) && { amount: textOf(amount), thresholds };
    await edit(() => ({ budget }));
    toast("Budget saved");
    await refresh();
  });
}

/** @param {Account} account @param {Refresh} refresh */
export function askToSuspend(account, refresh) {
  const why = input("note", "", { required: true });
  const fields = field("Note", why, "Every task goes off air until you restore the account. It can read this note.");
  ask(`Suspend ${account.id}`, "Suspend account", fields, async () => {
    await send("POST", path`/v1/accounts/${account.id}/suspend`, { note: why.value });
    toast("Account suspended");
    await refresh();
  }, "danger");
}

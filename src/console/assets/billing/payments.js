// The dialogs that move money.

import { newId, path, send } from "../lib/api.js";
import { ask } from "../ui/dialog.js";
import { field, input, textOf } from "../ui/form.js";
import { toast } from "../ui/toast.js";

const amountInput = () => input("amount", "", { required: true, inputmode: "decimal", placeholder: "0.00" });

/** @param {Account} account @param {() => Promise<void>} refresh */
export function askForTopUp(account, refresh) {
  const [id, amount, remark] = [newId("topup"), amountInput(), input("note")];
  const fields = [field(`Amount in ${account.currency}`, amount), field("Note", remark, "Such as an invoice number.")];
  ask(`Top up ${account.id}`, "Add to balance", fields, async () => {
    await send("POST", path`/v1/accounts/${account.id}/topups`, { id, amount: textOf(amount), note: textOf(remark) });
    toast("Balance topped up");
    await refresh();
  });
}

/** @param {Account} account */
export function askForCredit(account) {
  const [id, amount, reason] = [newId("credit"), amountInput(), input("reason", "", { required: true })];
  const fields = [
    field(`Amount in ${account.currency}`, amount),
    field("Reason", reason, "The credit becomes a line of the oldest open bill."),
  ];
  ask(`Credit ${account.id}`, "Give credit", fields, async () => {
    await send("POST", path`/v1/accounts/${account.id}/credits`, { id, amount: textOf(amount), reason: reason.value });
    toast("Credit given");
  });
}

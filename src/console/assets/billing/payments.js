// What has moved an account's balance, and the dialogs that move it.

import { list, newId, path, send } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { dayName, money } from "../lib/format.js";
import { may } from "../lib/session.js";
import { ask } from "../ui/dialog.js";
import { field, input, textOf } from "../ui/form.js";
import { button, card, empty, link, note, Pager, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";

const PAGE_ROWS = 10;
const KINDS = { topup: "Top-up", credit: "Credit", adjustment: "Adjustment" };

const amountInput = () => input("amount", "", { required: true, inputmode: "decimal", placeholder: "0.00" });

/** @param {Account} account @param {string} list @param {Json} body @param {string} done @param {Refresh} refresh */
async function post(account, list, body, done, refresh) {
  await send("POST", path`/v1/accounts/${account.id}/${list}`, body);
  toast(done);
  await refresh();
}

/** @param {Account} account @param {Refresh} refresh */
export function askForTopUp(account, refresh) {
  const [id, amount, remark] = [newId("topup"), amountInput(), input("note")];
  const paid = input("paid_on", account.today, { type: "date" });
  const fields = [
    box("row", field(`Amount in ${account.currency}`, amount, "Without tax."), field("Paid on", paid)),
    field("Note", remark, "Such as an invoice number."),
  ];
  ask(`Top up ${account.id}`, "Add to balance", fields, () => post(account, "topups",
    { id, amount: textOf(amount), note: textOf(remark), paid_on: textOf(paid) }, "Balance topped up", refresh));
}

/** @param {Account} account @param {Refresh} refresh */
export function askForCredit(account, refresh) {
  const [id, amount, reason] = [newId("credit"), amountInput(), input("reason", "", { required: true })];
  const fields = [
    field(`Amount in ${account.currency}`, amount),
    field("Reason", reason, "The credit becomes a line of the oldest open bill."),
  ];
  ask(`Credit ${account.id}`, "Give credit", fields, () => post(account, "credits",
    { id, amount: textOf(amount), reason: reason.value },
    `Credit of ${money(amount.value.trim(), account.currency)} given`, refresh));
}

/** @param {Account} account @param {Refresh} refresh */
function askForAdjustment(account, refresh) {
  const [id, why] = [newId("adjustment"), input("note", "", { required: true })];
  const amount = input("amount", "", { required: true, placeholder: "-0.00" });
  const fields = [
    field(`Amount in ${account.currency}`, amount, "Below zero for a debit or a refund. It is on no bill or invoice."),
    field("Note", why),
  ];
  ask(`Adjust the balance of ${account.id}`, "Adjust balance", fields, () =>
    post(account, "adjustments", { id, amount: textOf(amount), note: why.value }, "Balance adjusted", refresh));
}

/** @param {Account} account @param {Payment} payment @param {Refresh} refresh */
function askToReverse(account, payment, refresh) {
  const [id, why] = [newId("reversal"), input("note", "", { required: true })];
  const title = `Reverse the ${KINDS[payment.kind].toLowerCase()} of ${money(payment.amount, account.currency)}`;
  ask(title, "Add reversal", field("Note", why, "Both stay on record."), () => post(account, "adjustments",
    { id, reverses: payment.id, reverses_kind: payment.kind, note: why.value }, "Reversed", refresh));
}

/** @param {Payment} payment */
function paymentCell({ kind, id, reverses, reversed_by: reversedBy }) {
  const links = [id, reverses && `reverses ${reverses}`, reversedBy && `reversed by ${reversedBy}`];
  return [box("name", KINDS[kind]), note(links.filter(Boolean).join(" · "))];
}

/** @param {Refresh} refresh */
export function paymentsPanel(refresh) {
  const [actions, body] = [box("actions"), box("")];
  let draw = () => {};
  const pager = new Pager(PAGE_ROWS, () => draw());
  const small = { class: "small" };

  /** @param {Account} account @param {Payment} payment */
  function actionOf(account, payment) {
    if (payment.invoice) return link(`Number ${payment.invoice}`, path`#/invoices/${payment.invoice}`);
    const canReverse = may.moveMoney() && !payment.reversed_by;
    return canReverse && button("Reverse", () => askToReverse(account, payment, refresh), small);
  }

  /** @param {Account} account */
  async function show(account) {
    /** @type {Payment[]} */
    const payments = (await list(path`/v1/accounts/${account.id}/payments`)).reverse();
    draw = () => update(body, payments.length
      ? pager.show(payments, (shown) => table(shown, ({ kind, id }) => `${kind} ${id}`, [
        ["Payment", paymentCell, "lead"],
        ["Day", (payment) => dayName(payment.day), "whole"],
        ["Note", (payment) => payment.note],
        ["Amount", (payment) => money(payment.amount, account.currency), "number"],
        ["", (payment) => actionOf(account, payment), "end"],
      ]))
      : empty("No payments yet", "Top-ups, credits and adjustments appear here."));
    draw();
    update(actions, may.moveMoney() && [
      button("Credit", () => askForCredit(account, refresh), small),
      button("Adjust", () => askForAdjustment(account, refresh), small),
    ]);
  }

  return { element: card("Payments", actions, body), show };
}

// One invoice or credit note, its files, and mending it.

import { download, get, list, newId, path, send, withQuery } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { dayName, quantityOf, words } from "../lib/format.js";
import { may } from "../lib/session.js";
import { ask, confirmAction } from "../ui/dialog.js";
import { field, input, textOf } from "../ui/form.js";
import { button, card, facts, figure, heading, link, note, table } from "../ui/parts.js";
import { invoiced, monthName } from "./invoices.js";

const FORMATS = { html: "Page to print", csv: "CSV", json: "JSON" };

/** @param {Invoice} invoice */
const open = (invoice) => (location.hash = path`#/invoices/${invoice.number}`);

/** @param {number} number */
const linkTo = (number) => link(`Number ${number}`, path`#/invoices/${number}`);

/** @param {Invoice} invoice */
function askForCreditNote(invoice) {
  const [id, why] = [newId("credit-note"), input("note", "", { required: true })];
  const amount = input("amount", "", { inputmode: "decimal" });
  const fields = [
    field(`Amount in ${invoice.currency}`, amount, "Before tax. Empty cancels all that is left of the invoice."),
    field("Note", why, "Shown on the credit note. The amount is added to the account's balance."),
  ];
  ask(`Credit invoice ${invoice.number}`, "Issue credit note", fields, () =>
    send("POST", path`/v1/invoices/${invoice.number}/credit-notes`, { id, amount: textOf(amount), note: why.value })
      .then(open));
}

/** @param {Invoice} invoice */
function askToReplace({ account, month, number }) {
  confirmAction(`Replace invoice ${number}?`, "The month is invoiced again, with both parties' details of today.",
    "Issue another",
    () => send("POST", path`/v1/accounts/${account}/invoices`, { month, replaces: number }).then(open));
}

/** @param {Party} party */
function partyText({ name, address, tax_id: taxId }) {
  return [h("strong", {}, name), address.map((line) => box("", line)), taxId && note(`Tax ID: ${taxId}`)];
}

/** @type {View} */
export async function invoiceView({ id }) {
  const address = path`/v1/invoices/${id}`;
  /** @type {Invoice} */
  const invoice = await get(address);
  /** @type {Invoice[]} */
  const related = await list("/v1/invoices", { account: invoice.account, month: invoice.month, limit: 1000 });
  const notes = related.filter((other) => other.credits === invoice.number).reverse();
  const successor = related.find((other) => other.replaces === invoice.number);
  // Whole numbers of the currency's smallest unit, so that the sum is exact.
  const left = [invoice, ...notes].reduce((sum, { subtotal }) => sum + BigInt(subtotal.replace(".", "")), 0n);
  const isCancelled = notes.length > 0 && left === 0n;
  const canMend = may.moveMoney() && invoice.kind === "invoice" && !successor;
  const files = Object.entries(FORMATS).map(([format, name]) =>
    button(name, () => download(withQuery(address, { format }), `invoice-${invoice.number}.${format}`)));

  return [
    heading(`${words(invoice.kind)} ${invoice.number}`,
      `${monthName(invoice.month)}${isCancelled ? ", cancelled" : ""}`,
      files, canMend && (isCancelled
        ? button("Replace", () => askToReplace(invoice))
        : button("Credit note", () => askForCreditNote(invoice)))),
    box("figures",
      figure("Subtotal", invoiced(invoice.subtotal, invoice)),
      figure(`${invoice.tax_name} at ${invoice.tax_percent}%`, invoiced(invoice.tax, invoice)),
      figure("Total", invoiced(invoice.total, invoice), invoice.due_on && `Due ${dayName(invoice.due_on)}`)),
    card("Lines", null, table([...invoice.lines.entries()], ([at]) => at, [
      ["Description", ([, line]) => line.description, "lead"],
      ["Quantity", ([, line]) => quantityOf(line), "number"],
      ["Unit price", ([, line]) => line.unit_price, "number"],
      ["Amount", ([, line]) => invoiced(line.amount, invoice), "number"],
    ])),
    card("Details", null, facts([
      ["From", partyText(invoice.seller)],
      ["To", partyText(invoice.buyer)],
      ["Issued", dayName(invoice.issued_on)],
      ["Bills", link(invoice.account,
        withQuery("#/billing", { account: invoice.account, day: `${invoice.month}-01` }))],
      ["For invoice", invoice.credits && linkTo(invoice.credits)],
      ["Replaces", invoice.replaces && linkTo(invoice.replaces)],
      ["Credit notes", notes.length > 0 && notes.map((each) => box("", linkTo(each.number)))],
      ["Replaced by", successor && linkTo(successor.number)],
      ["Notes", invoice.notes.length > 0 && invoice.notes.map((text) => box("", text))],
    ])),
  ];
}

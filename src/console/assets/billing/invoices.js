// Invoices: issuing a month's, listing them, and the issuer's details.

import { get, list, listPages, path, Problem, send, withQuery } from "../lib/api.js";
import { box, fill, h, update } from "../lib/dom.js";
import { count, dayName, messageOf, words } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { ask } from "../ui/dialog.js";
import { changed } from "../ui/edit.js";
import { accountChoices, field, input, linesOf, numberOf, select, textArea, textOf } from "../ui/form.js";
import { button, card, empty, heading, link, note, notice, Pager, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";

const REFRESH_MS = 30_000;
const PAGE_ROWS = 50;

/** @param {string} month Such as `2027-01`. */
export const monthName = (month) => dayName(`${month}-01`, { month: "long", year: "numeric" });

/** With the decimals that the invoice gives it. @param {string} amount @param {Invoice} invoice */
export const invoiced = (amount, invoice) => `${amount}\u00a0${invoice.currency}`;

/** @param {string} today */
const monthBefore = (today) => new Date(Date.parse(`${today.slice(0, 7)}-01`) - 1).toISOString().slice(0, 7);

/** Returns how many invoices the month has, and what went wrong. @param {Account[]} accounts @param {string} month */
async function issueAll(accounts, month) {
  const [numbers, problems] = [/** @type {number[]} */ ([]), /** @type {string[]} */ ([])];
  for (const { id } of accounts) {
    const statement = await get(path`/v1/accounts/${id}/statements/${month}`);
    if (accounts.length > 1 && statement.status === "closed" && !statement.charges.length) continue;
    try {
      numbers.push((await send("POST", path`/v1/accounts/${id}/invoices`, { month })).number);
      if (!statement.complete) problems.push(`Account ${id} has usage with no price, which is on no invoice.`);
    } catch (error) {
      if (!(error instanceof Problem && error.status === 409 && accounts.length > 1)) throw error;
      problems.push(messageOf(error));
    }
  }
  return { numbers, problems };
}

/** @param {Account[]} accounts @param {Element} outcome @param {Refresh} refresh */
function askToIssue(accounts, outcome, refresh) {
  const month = input("month", monthBefore(accounts[0].today), { type: "month", required: true });
  const account = select("account", [["", "All that were billed"], ...accountChoices(accounts)]);
  const fields = [
    box("row", field("Month", month), field("Account", account)),
    note("An invoice never changes. An account that has one for the month keeps it."),
  ];
  ask("Issue invoices", "Issue", fields, async () => {
    const chosen = accounts.filter(({ id }) => !account.value || id === account.value);
    const { numbers, problems } = await issueAll(chosen, month.value);
    fill(outcome, notice("good", `${monthName(month.value)} has ${count(numbers.length, "invoice")}.`),
      problems.map((problem) => notice("warn", problem)));
    await refresh();
  });
}

async function askForIssuer() {
  const issuer = await get("/v1/issuer");
  const [name, taxId, taxName] = ["name", "tax_id", "tax_name"].map((key) => input(key, issuer[key]));
  const [address, footer] = ["address", "footer"].map((key) => textArea(key, issuer[key].join("\n")));
  const percent = input("tax_percent", issuer.tax_percent, { inputmode: "decimal" });
  const due = input("due_days", issuer.due_days, { type: "number", min: 0 });
  const fields = [
    box("row", field("Name", name), field("Tax ID", taxId)),
    field("Address", address),
    box("row", field("Name of the tax", taxName, "Such as VAT."), field("Tax in percent", percent),
      field("Days to pay", due)),
    field("Footer", footer, "Such as your bank details."),
  ];
  const read = () => ({
    name: textOf(name), tax_id: textOf(taxId), tax_name: textOf(taxName), tax_percent: textOf(percent),
    address: linesOf(address), footer: linesOf(footer), due_days: numberOf(due),
  });
  const before = read();
  ask("Your details on invoices", "Save details", fields, async () => {
    await send("PUT", "/v1/issuer", { ...await get("/v1/issuer"), ...changed(before, read()) });
    toast("Details saved");
  });
}

/** @param {Invoice[]} invoices */
function invoiceTable(invoices) {
  return table(invoices, (invoice) => invoice.number, [
    ["Number", ({ kind, number, credits }) =>
      [link(`${words(kind)} ${number}`, path`#/invoices/${number}`, "name"), credits && note(`For ${credits}`)],
    "lead"],
    ["To", ({ buyer, account }) => [buyer.name, note(account)]],
    ["Month", (invoice) => monthName(invoice.month), "whole"],
    ["Issued", (invoice) => dayName(invoice.issued_on), "whole"],
    ["Total", (invoice) => invoiced(invoice.total, invoice), "number"],
  ]);
}

/** @type {View} */
export async function invoicesView({ query, signal }) {
  /** @type {Account[]} */
  const accounts = await list("/v1/accounts", { brief: true });
  const [account, month] = [query.get("account"), query.get("month")];
  const [rows, outcome] = [box(""), h("div", { class: "stack", role: "status" })];
  let draw = () => {};
  const pager = new Pager(PAGE_ROWS, () => draw());
  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {Invoice[]} */
    const invoices = await listPages("/v1/invoices", { account, month });
    draw = () => update(rows, invoices.length
      ? pager.show(invoices, invoiceTable)
      : empty("No invoices", "A month can be invoiced once all its days have closed."));
    draw();
  });

  const onchange = () => (location.hash = withQuery("#/invoices", { account: chooser.value, month: picker.value }));
  const chooser = select("account", [["", "All accounts"], ...accountChoices(accounts)], account,
    { "aria-label": "Of account", hidden: accounts.length < 2, onchange });
  const picker = input("month", month, { type: "month", "aria-label": "Of month", onchange });
  const actions = may.moveMoney() && [
    button("Your details", askForIssuer),
    button("Issue invoices", () => askToIssue(accounts, outcome, refresh), { class: "primary" }),
  ];
  return [heading("Invoices", "One for each account and month.", chooser, picker, actions), outcome,
    card(null, null, rows)];
}

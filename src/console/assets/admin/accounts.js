// Accounts: their plans, balances and limits.

import { askToSuspend, standingOf } from "../billing/limits.js";
import { askForCredit, askForTopUp } from "../billing/payments.js";
import { list, path, send, withQuery } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { dayName, money } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { ask } from "../ui/dialog.js";
import {
  checkbox, field, input, linesOf, numberOf, select, textArea, textOf, tick, withoutNulls, zoneSelect,
} from "../ui/form.js";
import { badge, button, card, heading, link, note, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";

const REFRESH_MS = 10_000;
const DAY_MS = 86_400_000;
const GB = 1e9;

/** @param {string} day */
const dayAfter = (day) => new Date(Date.parse(day) + DAY_MS).toISOString().slice(0, 10);

/** @param {Json} saved */
function invoicingFields(saved = {}) {
  const [name, taxId, percent, remark] =
    ["name", "tax_id", "tax_percent", "note"].map((key) => input(`invoicing.${key}`, saved[key]));
  const address = textArea("invoicing.address", saved.address?.join("\n"));
  const element = h("details", {}, h("summary", {}, "On its invoices"), box("stack",
    box("row", field("Legal name", name), field("Tax ID", taxId)),
    field("Address", address),
    box("row", field("Tax in percent", percent, "Empty means your usual rate."),
      field("Invoice note", remark, "Such as an order number."))));
  const read = () => ({
    name: textOf(name), address: linesOf(address), tax_id: textOf(taxId), tax_percent: textOf(percent),
    note: textOf(remark),
  });
  return { element, read };
}

/** @param {Account | null} account Null makes a new one. @param {Refresh} refresh */
async function askForAccount(account, refresh) {
  const plans = await list("/v1/plans");
  const latest = account?.terms.at(-1);
  const [id, name] = [input("id", "", { required: true }), input("name", account?.name)];
  const plan = select("plan", plans.map((each) => [each.name, `${each.name} (${each.currency})`]),
    latest?.plan ?? "standard");
  const zone = zoneSelect("timezone", latest?.timezone, account ? [] : [["", "The plan's"]]);
  const effective = input("effective_day", "", { type: "date" });
  const low = input("low_balance", account?.low_balance, { inputmode: "decimal" });
  const tasks = input("quota.tasks", account?.quota?.tasks, { type: "number", min: 0 });
  const stored = account?.quota?.storage_bytes;
  const storage = input("quota.storage_bytes", stored && stored / GB, { type: "number", min: 0, step: "any" });
  const limit = input("credit_limit", account?.credit_limit, { inputmode: "decimal" });
  const [invoicing, isAdmin] = [invoicingFields(account?.invoicing), may.administer()];
  const enforce = checkbox("enforce_balance", account?.enforce_balance);
  const reach = checkbox("allow_private_networks", account?.allow_private_networks);
  const fields = [
    isAdmin && box("row", !account && field("Id", id, "It cannot be changed."), field("Name", name)),
    box("row", field("Plan", plan), field("Time zone", zone)),
    account && field("A new plan or zone applies from", effective, "Empty means tomorrow."),
    box("row", field("Credit limit", limit, "0 for prepaid. Empty means none."), field("Warn below a balance of", low)),
    isAdmin && box("row", field("Most tasks", tasks), field("Most storage in GB", storage)),
    tick("Suspend tasks when the account is in arrears", enforce),
    isAdmin && tick("Allow sources and targets on private networks", reach),
    invoicing.element,
  ];

  ask(account ? `Edit ${account.id}` : "New account", account ? "Save" : "Create account", fields, async () => {
    const quota = { tasks: numberOf(tasks), storage_bytes: storage.value ? Math.round(Number(storage.value) * GB) : null };
    const settings = {
      low_balance: textOf(low), credit_limit: textOf(limit), enforce_balance: enforce.checked,
      invoicing: invoicing.read(), ...(isAdmin && { name: textOf(name), quota, allow_private_networks: reach.checked }),
    };
    const isNewTerm = plan.value !== latest?.plan || zone.value !== latest?.timezone;
    // Today's plan or zone calls a coming change off only when it is sent with a day.
    const callsOff = plan.value === account?.plan && (plan.value !== latest?.plan || zone.value === account.timezone);
    const day = textOf(effective) ?? (callsOff ? dayAfter(account.today) : null);
    const term = withoutNulls({ plan: plan.value, timezone: textOf(zone), effective_day: day });
    if (account) await send("PATCH", path`/v1/accounts/${account.id}`, { ...settings, ...(isNewTerm && term) });
    else await send("POST", "/v1/accounts", withoutNulls({ id: textOf(id), ...settings, ...term }));
    toast("Account saved");
    await refresh();
  });
}

/** @param {Account} account */
function planCell({ plan, timezone, terms, today }) {
  const coming = terms.filter((term) => term.effective_day > today);
  return [plan, note(timezone),
    coming.map((term) => note(`${term.plan}, ${term.timezone} from ${dayName(term.effective_day)}`))];
}

/** @type {View} */
export async function accountsView({ signal }) {
  const rows = box("");

  /** @param {Account} account */
  function actions(account) {
    const small = { class: "small" };
    const restore = () => send("POST", path`/v1/accounts/${account.id}/restore`).then(refresh);
    const isHeldBack = account.suspension || !["good", "grace"].includes(account.stage);
    return may.moveMoney() && box("actions",
      isHeldBack ? button("Restore", restore, small) : button("Suspend", () => askToSuspend(account, refresh), small),
      button("Top up", () => askForTopUp(account, refresh), small),
      button("Credit", () => askForCredit(account, refresh), small),
      button("Edit", () => askForAccount(account, refresh), small));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {Account[]} */
    const accounts = await list("/v1/accounts");
    update(rows, table(accounts, (account) => account.id, [
      ["Account", ({ id, name }) =>
        [link(name || id, withQuery("#/billing", { account: id }), "name"), note(id)], "lead"],
      ["Plan", planCell],
      ["Standing", (account) => badge(standingOf(account))],
      ["Balance", (account) => money(account.balance, account.currency), "number"],
      ["Available", (account) => money(account.available, account.currency), "number"],
      ["", actions, "end"],
    ]));
  });
  const create = may.administer() && button("New account", () => askForAccount(null, refresh), { class: "primary" });
  return [heading("Accounts", "Each has its own tasks, plan and bills.", create), card(null, null, rows)];
}

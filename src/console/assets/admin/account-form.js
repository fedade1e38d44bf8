// The dialog that creates or edits an account.

import { bookedTerms } from "../billing/terms.js";
import { get, list, path, send } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { dayName } from "../lib/format.js";
import { may } from "../lib/session.js";
import { ask } from "../ui/dialog.js";
import { changed, editOf, isSame } from "../ui/edit.js";
import {
  checkbox, field, input, linesOf, numberOf, select, textArea, textOf, tick, withoutNulls, zoneSelect,
} from "../ui/form.js";
import { toast } from "../ui/toast.js";

const GB = 1e9;

/** @param {Json} account */
export function accountParts(account) {
  return {
    "the name": account.name, "the plan or zone": account.terms, "the credit limit": account.credit_limit,
    "the warning level": account.low_balance, "the quota": account.quota, "the budget": account.budget,
    "the invoice details": account.invoicing, "the switches": [account.enforce_balance, account.allow_private_networks],
  };
}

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

/** They show the last change that is booked, or else today's. @param {Account | null} account @param {Json[]} plans */
function termFields(account, plans) {
  const booked = account ? bookedTerms(account) : [];
  const shown = booked.at(-1) ?? account;
  const plan = select("plan", plans.map((each) => [each.name, `${each.name} (${each.currency})`]),
    shown?.plan ?? "standard");
  const zone = zoneSelect("timezone", shown?.timezone, account ? [] : [["", "The plan's"]]);
  const day = input("effective_day", booked.at(-1)?.effective_day, { type: "date" });
  const hint = booked.length
    ? `Booked: ${booked.map((term) => `${term.plan} from ${dayName(term.effective_day)}`).join(", ")}.`
    : "Empty means tomorrow, or as soon as its plan allows.";
  const callOff = checkbox("replace_booked");
  // One set of fields cannot stand for several bookings.
  const lock = () => [plan, zone, day].forEach((each) => (each.disabled = booked.length > 1 && !callOff.checked));
  callOff.onchange = () => {
    const term = callOff.checked ? { ...account, effective_day: "" } : booked[booked.length - 1];
    [plan.value, zone.value, day.value] = [term.plan ?? "", term.timezone ?? "", term.effective_day];
    lock();
  };
  lock();

  /** @returns {Json} */
  function read() {
    if (!account) return { plan: plan.value, timezone: textOf(zone) };
    if (plan.disabled) return {};
    if (plan.value === account.plan && zone.value === account.timezone) return { replace_booked: true };
    // A zone that is never named goes on following the plan's.
    const planZone = plans.find(({ name }) => name === plan.value)?.timezone;
    const timezone = zone.value === account.timezone && zone.value === planZone ? null : zone.value;
    return withoutNulls({ replace_booked: true, plan: plan.value, timezone, effective_day: textOf(day) });
  }
  const elements = [box("row", field("Plan", plan), field("Time zone", zone)),
    account && field("A new plan or zone applies from", day, hint),
    booked.length > 0 && tick("Call off what is booked", callOff)];
  return { elements, read };
}

/** @param {string | null} accountId Null makes a new one. @param {Refresh} refresh */
export async function askForAccount(accountId, refresh) {
  const address = path`/v1/accounts/${accountId}`;
  /** @type {[Account | null, Json[]]} */
  const [account, plans] = await Promise.all([accountId && get(address), list("/v1/plans")]);
  const [id, name] = [input("id", "", { required: true }), input("name", account?.name)];
  const low = input("low_balance", account?.low_balance, { inputmode: "decimal" });
  const tasks = input("quota.tasks", account?.quota?.tasks, { type: "number", min: 0 });
  const stored = account?.quota?.storage_bytes;
  const storage = input("quota.storage_bytes", stored && stored / GB, { type: "number", min: 0, step: "any" });
  const limit = input("credit_limit", account?.credit_limit, { inputmode: "decimal" });
  const [term, invoicing] = [termFields(account, plans), invoicingFields(account?.invoicing)];
  const isAdmin = may.administer();
  const enforce = checkbox("enforce_balance", account?.enforce_balance);
  const reach = checkbox("allow_private_networks", account?.allow_private_networks);
  const fields = [
    isAdmin && box("row", !account && field("Id", id, "It cannot be changed."), field("Name", name)),
    term.elements,
    box("row", field("Credit limit", limit, "0 for prepaid. Empty means none."), field("Warn below a balance of", low)),
    isAdmin && box("row", field("Most tasks", tasks), field("Most storage in GB", storage)),
    tick("Suspend tasks when the account is in arrears", enforce),
    isAdmin && tick("Allow sources and targets on private networks", reach),
    invoicing.element,
  ];
  const read = () => ({
    name: textOf(name), low_balance: textOf(low), credit_limit: textOf(limit), enforce_balance: enforce.checked,
    quota: { tasks: numberOf(tasks), storage_bytes: storage.value ? Math.round(Number(storage.value) * GB) : null },
    allow_private_networks: reach.checked, invoicing: invoicing.read(),
  });
  const [before, termBefore, save] = [read(), term.read(), account && editOf(address, account, accountParts)];

  ask(account ? `Edit ${account.id}` : "New account", account ? "Save" : "Create account", fields, async () => {
    if (save) await save(() =>
      ({ ...changed(before, read()), ...(!isSame(termBefore, term.read()) && term.read()) }));
    else await send("POST", "/v1/accounts", withoutNulls({ id: textOf(id), ...read(), ...term.read() }));
    toast("Account saved");
    await refresh();
  });
}

// Accounts: their plans, balances and limits.

import { askForCredit, askForTopUp } from "../billing/payments.js";
import { list, path, send, withQuery } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { dayName, money } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { ask } from "../ui/dialog.js";
import { checkbox, field, input, numberOf, select, textOf, tick, withoutNulls, zoneSelect } from "../ui/form.js";
import { badge, button, card, heading, link, note, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";

const REFRESH_MS = 10_000;
const DAY_MS = 86_400_000;

/** @param {string} day */
const dayAfter = (day) => new Date(Date.parse(day) + DAY_MS).toISOString().slice(0, 10);

/** @param {Account | null} account Null makes a new one. @param {() => Promise<void>} refresh */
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
  const enforce = checkbox("enforce_balance", account?.enforce_balance);
  const reach = checkbox("allow_private_networks", account?.allow_private_networks);
  const fields = [
    box("row", !account && field("Id", id, "It cannot be changed."), field("Name", name)),
    box("row", field("Plan", plan), field("Time zone", zone)),
    account && field("A new plan or zone applies from", effective, "Empty means tomorrow."),
    box("row", field("Warn below a balance of", low), field("Most tasks", tasks)),
    tick("Suspend tasks when the account is in arrears", enforce),
    tick("Allow sources and targets on private networks", reach),
  ];

  ask(account ? `Edit ${account.id}` : "New account", account ? "Save" : "Create account", fields, async () => {
    const settings = {
      name: textOf(name), low_balance: textOf(low), quota: { tasks: numberOf(tasks) },
      enforce_balance: enforce.checked, allow_private_networks: reach.checked,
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
function planCell({ plan, terms, today }) {
  const coming = terms.filter((term) => term.effective_day > today);
  return [plan, coming.map((term) => note(`${term.plan}, ${term.timezone} from ${dayName(term.effective_day)}`))];
}

/** @type {View} */
export async function accountsView({ signal }) {
  const rows = box("");

  /** @param {Account} account */
  function actions(account) {
    const small = { class: "small" };
    const restore = () => send("POST", path`/v1/accounts/${account.id}/restore`).then(refresh);
    return box("actions",
      may.administer() && !["good", "grace"].includes(account.stage) && button("Restore", restore, small),
      may.moveMoney() && button("Top up", () => askForTopUp(account, refresh), small),
      may.moveMoney() && button("Credit", () => askForCredit(account), small),
      may.administer() && button("Edit", () => askForAccount(account, refresh), small));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {Account[]} */
    const accounts = await list("/v1/accounts");
    update(rows, table(accounts, (account) => account.id, [
      ["Account", ({ id, name }) =>
        [link(name || id, withQuery("#/billing", { account: id }), "name"), note(id)], "lead"],
      ["Plan", planCell],
      ["Time zone", (account) => account.timezone],
      ["Standing", (account) => badge(account.stage)],
      ["Balance", (account) => money(account.balance, account.currency), "number"],
      ["", actions, "end"],
    ]));
  });
  const create = may.administer() && button("New account", () => askForAccount(null, refresh), { class: "primary" });
  return [heading("Accounts", "Each has its own tasks, plan and bills.", create), card(null, null, rows)];
}

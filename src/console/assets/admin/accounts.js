// Accounts: their plans, balances and limits.

import { askToSuspend, standingOf } from "../billing/limits.js";
import { askForCredit, askForTopUp } from "../billing/payments.js";
import { bookedTerms } from "../billing/terms.js";
import { get, path, send, withQuery } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { dayName, money } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { badge, button, card, heading, link, note, notice, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { askForAccount } from "./account-form.js";

const REFRESH_MS = 10_000;

/** @param {Account} account */
function planCell(account) {
  return [account.plan, note(account.timezone),
    bookedTerms(account).map((term) => note(`${term.plan}, ${term.timezone} from ${dayName(term.effective_day)}`))];
}

/** @type {View} */
export async function accountsView({ signal }) {
  const [rows, damage] = [box(""), box("stack")];

  /** @param {Account} account */
  function actions(account) {
    const small = { class: "small" };
    const restore = () => send("POST", path`/v1/accounts/${account.id}/restore`)
      .then(() => toast("Account restored")).then(refresh);
    const isHeldBack = account.suspension || !["good", "grace"].includes(account.stage);
    return may.moveMoney() && box("actions",
      isHeldBack ? button("Restore", restore, small) : button("Suspend", () => askToSuspend(account, refresh), small),
      button("Top up", () => askForTopUp(account, refresh), small),
      button("Credit", () => askForCredit(account, refresh), small),
      button("Edit", () => askForAccount(account.id, refresh), small));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {{items: Account[], unreadable?: Json[]}} */
    const { items: accounts, unreadable = [] } = await get("/v1/accounts");
    update(damage, unreadable.map(({ id, reason }) => notice("bad", `Account ${id} cannot be read: ${reason}`)));
    update(rows, table(accounts, (account) => account.id, [
      ["Account", ({ id, name }) =>
        [link(name || id, withQuery("#/billing", { account: id }), "name"), note(id)], "lead"],
      ["Plan", planCell],
      ["Standing", (account) => badge(standingOf(account))],
      ["Balance", (account) => money(account.balance, account.currency), "number"],
      ["Available", ({ available, currency }) => (available ? money(available, currency) : "Unknown"), "number"],
      ["", actions, "end"],
    ]));
  });
  const create = may.administer() && button("New account", () => askForAccount(null, refresh), { class: "primary" });
  return [heading("Accounts", "Each has its own tasks, plan and bills.", create), damage, card(null, null, rows)];
}

// Billing: one account's balance, its month by day, and one day in detail.

import { download, get, list, path, withQuery } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { dayName, money, roughly } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { canvas } from "../ui/chart.js";
import { accountChoices, input, select } from "../ui/form.js";
import { badge, button, card, empty, figure, heading, link, note } from "../ui/parts.js";
import { bandwidthPanel } from "./bandwidth.js";
import { costChart, costLegend, daysOf } from "./cost-chart.js";
import { askForImport } from "./import.js";
import { askForBudget, limitNotices, standingOf } from "./limits.js";
import { linesPanel } from "./lines.js";
import { askForTopUp, paymentsPanel } from "./payments.js";
import { termOn } from "./terms.js";

const REFRESH_MS = 10_000;
const FORMATS = { csv: "CSV", json: "JSON", focus: "FOCUS" };

/** @param {string} account @param {"day" | "month"} period @param {() => string[]} days */
function exportButtons(account, period, days) {
  return [h("span", { class: "note" }, `Export ${period}`), Object.entries(FORMATS).map(([format, name]) =>
    button(name, () => download(withQuery(path`/v1/exports/${days()[0]}`, { format, account, to: days().at(-1) })),
      { class: "small", "aria-label": `Export the ${period} as ${name}` }))];
}

/** @param {Account} account @param {Summary} statement @param {Json} forecast */
function monthDetail(account, statement, forecast) {
  const { currency } = account;
  const plans = new Set(daysOf(statement.month ?? "").map((day) => termOn(account, day).plan));
  if (!statement.complete) return link("Some usage has no price", "#/plans");
  if (statement.month !== forecast.month) return `Plan ${[...plans].join(", then ")}`;
  const budget = forecast.budget && `, of a budget of ${money(forecast.budget, currency)}`;
  return [`Heading for ${roughly(forecast.forecast)}\u00a0${currency}`, budget];
}

/** @param {Account} account @param {Summary} statement @param {Json} forecast @param {Bill} bill */
function figures(account, statement, forecast, bill) {
  const { currency } = account;
  const limit = account.credit_limit ? `Credit limit ${money(account.credit_limit, currency)}` : "Less open days too";
  return [
    figure("Balance", money(account.balance, currency), [badge(standingOf(account)), " Payments less closed bills"]),
    figure("Available", account.available ? money(account.available, currency) : "Unknown", limit),
    figure(dayName(bill.day, { month: "long", year: "numeric" }), money(statement.total, currency),
      monthDetail(account, statement, forecast)),
    figure(bill.day === account.today ? "Today" : dayName(bill.day), money(bill.total, currency),
      bill.status === "open" ? "So far; the bill is open" : "Final; the bill is closed"),
  ];
}

/** @type {View} */
export async function billingView({ query, signal }) {
  /** @type {Account[]} */
  const accounts = await list("/v1/accounts", { brief: true });
  const id = query.get("account") ?? (accounts.find((each) => each.id === "default") ?? accounts[0]).id;
  const address = path`/v1/accounts/${id}`;
  /** @type {Account} */
  let account = await get(address);
  let day = query.get("day") ?? account.today;

  const [limits, totals, costs, key] = [box("stack"), box("figures"), canvas(signal), box("")];
  const [bandwidth, lines] = [bandwidthPanel(signal), linesPanel()];
  const subtitle = h("span");
  const payments = paymentsPanel(() => refresh());
  const picker = input("day", day, { type: "date", "aria-label": "Day", max: account.today, required: true });
  const chooser = select("account", accountChoices(accounts), id, {
    "aria-label": "Account", hidden: accounts.length < 2,
    onchange: () => (location.hash = withQuery("#/billing", { account: chooser.value })),
  });
  /** @param {string} other */
  const addressOf = (other) => withQuery("#/billing", { account: id, day: other });

  /** @type {Refresh} */
  const refresh = await poll(signal, REFRESH_MS, async () => {
    // It has the month's own charges.
    const monthDay = daysOf(day.slice(0, 7)).findLast((each) => each <= account.today) ?? day;
    /** @type {[Account, Summary, Json, Bill, Bill | false]} */
    const [current, statement, forecast, bill, month] = await Promise.all([
      get(address), get(address + path`/statements/${day.slice(0, 7)}`), get(`${address}/forecast`),
      get(address + path`/bills/${day}`), monthDay !== day && get(address + path`/bills/${monthDay}`),
    ]);
    account = current;
    update(limits, limitNotices(account));
    update(totals, figures(account, statement, forecast, bill));
    update(key, costLegend(statement),
      statement.charges.some(({ kind }) => kind === "correction")
        && note("Corrections count on the day of their bill."));
    costs.draw((width) => (statement.charges.length
      ? costChart(width, statement, bill.day, addressOf)
      : empty("No cost in this month", "Each day's charges appear here once a task has run.")));
    lines.show(account, bill);
    const { plan, timezone } = termOn(account, bill.day);
    update(subtitle, `${dayName(bill.day)} is on plan ${plan}, and runs from midnight in ${timezone}.`);
    await Promise.all([bandwidth.show(account, bill, month || bill), payments.show(account)]);
  });

  /** Changes the day in place, which keeps the scroll position and the focus. @param {string} other */
  function chooseDay(other) {
    day = other;
    if (picker.value !== day) picker.value = day;
    history.replaceState(null, "", addressOf(day));
    refresh();
  }
  picker.onchange = () => picker.validity.valid && chooseDay(picker.value);
  costs.element.onclick = (event) => {
    const href = /** @type {Element} */ (event.target).closest("a")?.getAttribute("href");
    if (!href || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    chooseDay(href.slice(-day.length));
  };

  lines.element.append(box("actions exports", exportButtons(id, "day", () => [day])));
  return [
    heading("Billing", subtitle, chooser, picker,
      may.setBudgets() && button("Budget", () => askForBudget(account, refresh)),
      may.moveMoney() && button("Import usage", () => askForImport(account, refresh)),
      may.moveMoney() && button("Top up", () => askForTopUp(account, refresh), { class: "primary" })),
    limits,
    totals,
    card("Cost per day", exportButtons(id, "month", () => daysOf(day.slice(0, 7))), costs.element, key),
    bandwidth.element,
    lines.element,
    payments.element,
  ];
}

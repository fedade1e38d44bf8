// Plans: their files, usage that they have no price for, and bringing corrected prices to closed days.

import { list, newId, path, send, withQuery } from "../lib/api.js";
import { box, fill, update } from "../lib/dom.js";
import { dateTime, dayName, messageOf, money, quantityOf, words } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { ask, showDialog } from "../ui/dialog.js";
import { Conflict, isSame } from "../ui/edit.js";
import { field, input, textArea, textOf, withoutNulls } from "../ui/form.js";
import { button, card, heading, link, note, notice, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";

const REFRESH_MS = 60_000;
const FIRST_TEXT = 'extends = "standard"\ncharges.task_duration.price = "0.0002"\n';

/** @param {string} toml @param {Json} [attributes] */
const planText = (toml, attributes) => textArea("toml", toml, { rows: 16, class: "code", ...attributes });

/** @param {{first_day: string, last_day: string}} span */
function daysText({ first_day: first, last_day: last }) {
  return first === last ? dayName(first) : `${dayName(first)} to ${dayName(last)}`;
}

/** @param {Json | null} plan Null makes a new one. @param {Refresh} refresh */
function askForPlan(plan, refresh) {
  const [name, text] = [input("name", plan?.name, { required: true }), planText(plan?.toml ?? FIRST_TEXT)];
  const fields = [
    field("Name", name, plan && "Another name saves a copy."),
    field("Plan file", text, "Open days get these prices at once. Closed days keep theirs until you reprice them."),
  ];
  let seen = plan;
  ask(plan ? `Edit ${plan.name}` : "New plan", "Save plan", fields, async () => {
    const wanted = name.value.trim();
    const stored = (await list("/v1/plans", { bases: true })).find((each) => each.name === wanted);
    if (stored?.uploaded && !isSame([stored.name, stored.toml], [seen?.name, seen?.toml])) {
      const news = wanted === plan?.name ? "has been changed since you opened it" : "exists already";
      throw new Conflict(`The plan ${wanted} ${news}.`, "replaces all of it", () => (seen = stored));
    }
    await send("PUT", path`/v1/plans/${wanted}`, new Blob([text.value]));
    toast("Plan saved");
    await refresh();
  });
}

/** @param {Json[]} effects */
function effectTable(effects) {
  const byCharge = (/** @type {Json} */ { charges }) =>
    Object.entries(charges).map(([charge, amount]) => `${words(charge)} ${amount}`).join(" · ");
  return table(effects, (effect) => effect.account, [
    ["Account", (/** @type {any} */ effect) =>
      [box("name", effect.account), note(daysText(effect)), note(byCharge(effect))], "lead"],
    ["Pays more, or less", (effect) => money(effect.difference, effect.currency), "number"],
  ]);
}

/** @param {string} plan @param {Refresh} refresh */
async function askToReprice(plan, refresh) {
  const [id, why, preview] = [newId("repricing"), input("note", "", { required: true }), box("")];
  const [from, to] = ["from", "to"].map((name) => input(name, "", { type: "date", onchange: showPreview }));
  const scope = () => ({ plan, from: textOf(from), to: textOf(to) });

  async function showPreview() {
    const asked = JSON.stringify(scope());
    const content = await list("/v1/repricings/preview", scope()).then(
      (effects) => (effects.length ? effectTable(effects) : notice("good", "No closed day has other prices.")),
      (error) => notice("bad", messageOf(error)));
    if (asked === JSON.stringify(scope())) fill(preview, content);
  }

  await showPreview();
  const fields = [
    note("Closed days are rated again at the prices that the plan has for them now. Their bills stay as they are, ",
      "and each difference becomes a correction on the open bill."),
    box("row", field("From", from, "Empty means the first day."), field("To", to)),
    preview,
    field("Note", why),
  ];
  ask(`Reprice the closed days of ${plan}`, "Post corrections", fields, async () => {
    await send("POST", "/v1/repricings", withoutNulls({ id, note: why.value, ...scope() }));
    toast("Corrections posted");
    await refresh();
  });
}

/** @param {Json[]} found */
function unpricedCard(found) {
  return card("Usage with no price", null,
    notice("warn", "It is not billed. Give it a price in its plan, or call it free, and then reprice the plan."),
    table(found, ({ account, plan, usage, unit }) => `${account} ${plan} ${usage} ${unit}`, [
      ["Usage", ({ usage, plan }) => [box("name", usage), note(`Plan ${plan}`)], "lead"],
      ["Account", ({ account, last_day: day }) => link(account, withQuery("#/billing", { account, day }))],
      ["Days", (/** @type {any} */ usage) => daysText(usage)],
      ["Quantity", (/** @type {any} */ usage) => quantityOf(usage), "number"],
    ]));
}

/** @param {Json[]} repricings */
function historyCard(repricings) {
  const show = (/** @type {Json} */ { note: why, items }) => showDialog(why, effectTable(items));
  return card("Repricings", null, table(repricings, (repricing) => repricing.id, [
    ["Note", (repricing) => [box("name", repricing.note), note(repricing.plan ?? "Every plan")], "lead"],
    ["Made", (repricing) => dateTime(repricing.created_at), "whole"],
    ["", (repricing) => button("Accounts", () => show(repricing), { class: "small" }), "end"],
  ]));
}

/** @type {View} */
export async function plansView({ signal }) {
  const [body, small] = [box("stack"), { class: "small" }];

  /** @param {Json} plan */
  function actions(plan) {
    const show = () => showDialog(plan.name, planText(plan.toml, { readonly: true, "aria-label": "Plan file" }));
    const canEdit = may.moveMoney() && plan.uploaded;
    return box("actions",
      canEdit ? button("Edit", () => askForPlan(plan, refresh), small) : button("Show", show, small),
      may.moveMoney() && button("Reprice", () => askToReprice(plan.name, refresh), small));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    const [plans, unpriced, repricings] = await Promise.all([
      list("/v1/plans", { bases: true }), list("/v1/unpriced"), may.oversee() ? list("/v1/repricings") : [],
    ]);
    plans.sort((a, b) => b.uploaded - a.uploaded);
    update(body, unpriced.length > 0 && unpricedCard(unpriced),
      card(null, null, table(plans, (plan) => plan.name, [
        ["Plan", (plan) => [box("name", plan.name), note(plan.description)], "lead"],
        ["Currency", (plan) => plan.currency],
        ["Time zone", (plan) => plan.timezone],
        ["", actions, "end"],
      ])),
      repricings.length > 0 && historyCard(repricings));
  });
  const create = may.moveMoney() && button("New plan", () => askForPlan(null, refresh), { class: "primary" });
  return [heading("Plans", "What usage costs.", create), body];
}

// What the task on a form would cost, kept current as the form changes.

import { send } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { money, quantityOf, roughly, words } from "../lib/format.js";
import { field, input, MASK, numberOf, withoutNulls } from "../ui/form.js";
import { card, note, notice } from "../ui/parts.js";
import { readRefusal } from "../ui/refusal.js";

const SETTLE_MS = 400;
const USUAL_KBPS = 4500;

/** @param {Summary & {plan: string, notes: string[]}} estimate @param {string} span */
function breakdown({ total, currency, charges, complete, plan, notes }, span) {
  return [
    box("", h("strong", { class: "total" }, money(roughly(total), currency)), note(`${span}, on plan ${plan}`)),
    charges.map(({ charge, amount, ...line }) =>
      box("spread", box("", words(charge), note(quantityOf(line))), money(amount && roughly(amount), currency))),
    !complete && notice("warn", "The plan has no price for part of this task."),
    notes.map((text) => notice("busy", text)),
    note("As if it ran without a fault and the account had no other usage."),
  ];
}

/**
 * @param {() => {task: Json, minutes?: number | null} | null} describe Null while the form is incomplete.
 * @param {AbortSignal} signal
 */
export function estimatePanel(describe, signal) {
  const kbps = input("bitrate_kbps", USUAL_KBPS, { type: "number", min: 1, oninput: refresh });
  const result = h("div", { class: "stack", role: "status" });
  let timer = 0;

  async function price() {
    const described = describe();
    if (!described || !kbps.value) return note("Enter a source and an enabled target or a recording to see the cost.");
    const { task, minutes } = described;
    // Secrets do not change the price, and a saved one is only a mask. No two targets may have the same.
    const plain = JSON.parse(JSON.stringify(withoutNulls(task)).replaceAll(MASK, (_, at) => `hidden-secret-${at}`));
    const body = { task: plain, bitrate_kbps: numberOf(kbps), duration_minutes: minutes ?? 60 };
    const span = minutes ? "For each run" : task.end_at ? "From start to end" : "For one hour";
    return breakdown(await send("POST", "/v1/estimate", body), span);
  }

  function refresh() {
    clearTimeout(timer);
    const own = (timer = setTimeout(async () => {
      if (signal.aborted) return;
      const shown = await price().catch((error) => note(`No estimate yet. ${readRefusal(error, kbps.form).alone}`));
      if (own === timer) update(result, shown);
    }, SETTLE_MS));
  }

  refresh();
  return {
    element: card("Estimated cost", null,
      box("stack", result, field("Source bitrate in kbit/s", kbps, "Testing the source fills this in."))),
    refresh,
    /** @param {Health} health */
    useMeasured(health) {
      if (health.bitrate_in_kbps) kbps.value = String(health.bitrate_in_kbps);
      refresh();
    },
  };
}

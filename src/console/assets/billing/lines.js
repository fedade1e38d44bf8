// The lines of a bill, and the arithmetic and usage behind each.

import { get, path } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { capital, count, dayName, exactTime, money, quantityOf, words } from "../lib/format.js";
import { showDialog } from "../ui/dialog.js";
import { badge, button, card, empty, link, note, notice, Pager, table } from "../ui/parts.js";

const PAGE_ROWS = 25;
const SHOWN_RECORDS = 100;

/** @param {Bill} bill @param {Line} line */
export function explain(bill, line) {
  return get(path`/v1/accounts/${bill.account}/bills/${bill.day}/lines/${line.line_id}`);
}

/** @param {Bill} bill @param {Line} line */
async function showExplanation(bill, line) {
  /** @type {{steps: string[], records: Json[], record_count: number}} */
  const { steps, records, record_count: recordCount } = await explain(bill, line);
  const shown = records.slice(0, SHOWN_RECORDS);
  showDialog(`${words(line.charge)}: ${money(line.amount, bill.currency)}`,
    h("ol", {}, steps.map((step) => h("li", {}, capital(step)))),
    shown.length > 0 && [
      table(shown, (record) => record.id, [
        ["Task", (record) => record.task, "lead"],
        ["From", (record) => exactTime(record.start), "whole"],
        ["To", (record) => record.end && exactTime(record.end), "whole"],
        ["Counted", (record) => record.counted, "number"],
      ]),
      note(`${shown.length} of ${count(recordCount, "usage record")}.`),
    ]);
}

/** @param {Line} line */
function chargeCell(line) {
  const dimensions = Object.entries(line.dimensions).map(([name, value]) => `${name}: ${value}`);
  const corrects = line.corrects_day && `Corrects ${dayName(line.corrects_day)}`;
  return [box("name", words(line.charge)), note([corrects, line.reason, ...dimensions].filter(Boolean).join(" · "))];
}

/** @param {Bill} bill @param {Line[]} lines */
function lineTable(bill, lines) {
  return table(lines, (line) => line.line_id, [
    ["Charge", chargeCell, "lead"],
    ["Task", ({ task }) => task && link(task, path`#/tasks/${task}`)],
    ["Quantity", quantityOf, "number"],
    ["Unit price", (line) => line.unit_price, "number"],
    ["Amount", (line) => money(line.amount, bill.currency), "number"],
    ["", (line) => button("Explain", () => showExplanation(bill, line), { class: "small" }), "end"],
  ]);
}

export function linesPanel() {
  const [status, body] = [box(""), box("stack")];
  let draw = () => {};
  const pager = new Pager(PAGE_ROWS, () => draw());

  /** @param {Bill} bill */
  function show(bill) {
    draw = () => update(body,
      bill.warnings.map((warning) => notice("warn", capital(warning))),
      bill.lines.length
        ? box("", pager.show(bill.lines, (shown) => lineTable(bill, shown)))
        : empty("Nothing to pay for this day", "Lines appear as soon as a task is on air."),
      bill.estimates.length > 0 && box("",
        h("h3", {}, "Estimates"), note("Monthly charges so far. They are billed when the month closes."),
        lineTable(bill, bill.estimates)));
    draw();
    update(status, badge(bill.status), " ", h("strong", {}, money(bill.total, bill.currency)));
  }

  return { element: card("Bill", status, body), show };
}

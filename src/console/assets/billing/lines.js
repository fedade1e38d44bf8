// The lines of a bill, and the arithmetic and usage behind each.

import { get, path } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { capital, clock, count, dayName, exactTime, money, quantityOf, words } from "../lib/format.js";
import { showDialog } from "../ui/dialog.js";
import { badge, button, card, empty, link, note, notice, Pager, table } from "../ui/parts.js";
import { termOn } from "./terms.js";

const HOUR_MS = 3_600_000;
const INSTANT = /\d{4}-\d\d-\d\dT[\d:.]+Z/g;
const PAGE_ROWS = 25;
const SHOWN_RECORDS = 100;

/** @param {Bill} bill @param {Line} line */
export function explain(bill, line) {
  return get(path`/v1/accounts/${bill.account}/bills/${bill.day}/lines/${line.line_id}`);
}

/** @param {string} meter */
function countedIn(meter) {
  if (meter === "storage_byte_hours") return "Byte-hours counted";
  return `${meter.endsWith("_time") ? "Seconds" : meter.endsWith("_bytes") ? "Bytes" : "Items"} counted`;
}

/** @param {Bill} bill @param {Line} line @param {string} zone */
async function showExplanation(bill, line, zone) {
  /** @type {{steps: string[], records: Json[], record_count: number}} */
  const { steps, records, record_count: recordCount } = await explain(bill, line);
  const shown = records.slice(0, SHOWN_RECORDS);
  const inZone = (/** @type {string} */ step) => step.replaceAll(INSTANT, (time) => exactTime(time, zone));
  showDialog(`${words(line.charge)}: ${money(line.amount, bill.currency)}`,
    h("ol", {}, steps.map((step) => h("li", {}, capital(inZone(step))))),
    shown.length > 0 && [
      table(shown, (record) => record.id, [
        ["Task", (record) => record.task, "lead"],
        ["From", (record) => exactTime(record.start, zone), "whole"],
        ["To", (record) => record.end && exactTime(record.end, zone), "whole"],
        [countedIn(shown[0].meter), (record) => record.counted, "number"],
      ]),
      note(`${shown.length} of ${count(recordCount, "usage record")}, as they are now. Times are in ${zone}.`),
    ]);
}

/** What tells a line from the others of its charge. @param {Line} line @param {string} timeZone */
export function lineDetails(line, timeZone) {
  const dimensions = Object.entries(line.dimensions).map(([name, value]) => `${name}: ${value}`);
  const corrects = line.corrects_day && `Corrects ${dayName(line.corrects_day)}`;
  const hour = Date.parse(line.end) - Date.parse(line.start) <= HOUR_MS && `From ${clock(line.start, { timeZone })}`;
  return [corrects, line.reason, hour, ...dimensions].filter(Boolean).join(" · ");
}

/** @param {Account} account @param {Bill} bill @param {Line[]} lines */
function lineTable(account, bill, lines) {
  const zoneOf = (/** @type {Line} */ line) => termOn(account, line.corrects_day ?? bill.day).timezone;
  return table(lines, (line) => line.line_id, [
    ["Charge", (line) => [box("name", words(line.charge)), note(lineDetails(line, zoneOf(line)))], "lead"],
    ["Task", ({ task }) => task && link(task, path`#/tasks/${task.split("/")[0]}`)],
    ["Quantity", quantityOf, "number"],
    ["Unit price", (line) => line.unit_price, "number"],
    ["Amount", (line) => money(line.amount, bill.currency), "number"],
    ["", (line) => button("Explain", () => showExplanation(bill, line, zoneOf(line)), { class: "small" }), "end"],
  ]);
}

export function linesPanel() {
  const [status, body] = [box(""), box("stack")];
  let draw = () => {};
  const pager = new Pager(PAGE_ROWS, () => draw());

  /** @param {Account} account @param {Bill} bill */
  function show(account, bill) {
    draw = () => update(body,
      bill.warnings.map((warning) => notice("warn", capital(warning))),
      bill.lines.length
        ? box("", pager.show(bill.lines, (shown) => lineTable(account, bill, shown)))
        : empty("Nothing to pay for this day", "Lines appear as soon as a task is on air."),
      bill.estimates.length > 0 && box("",
        h("h3", {}, "Estimates"), note("Monthly charges so far. They are billed when the month closes."),
        lineTable(account, bill, bill.estimates)));
    draw();
    update(status, badge(bill.status), " ", h("strong", {}, money(bill.total, bill.currency)));
  }

  return { element: card("Bill", status, body), show };
}

// A day's bandwidth, with the five minutes that decided its price marked.

import { list, path } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { clock, dayName, exactTime, rounded, words } from "../lib/format.js";
import { bandwidthCurve, canvas, lineChart } from "../ui/chart.js";
import { button, card, empty, note } from "../ui/parts.js";
import { explain, lineDetails } from "./lines.js";
import { termOn } from "./terms.js";

const LONGEST_DAY_MS = 49 * 3_600_000;
/** These only split one measurement by price. */
const PRICE_PARTS = ["tier", "days", "package"];

/** @typedef {{bill: Bill, line: Line, day: string, name: string}} Peak A line, its bill, and the day to draw. */

/** @param {Line} line */
const isMonthly = ({ start, end }) => Date.parse(end) - Date.parse(start) > LONGEST_DAY_MS;

/** @param {Line} line */
const measured = ({ dimensions }) =>
  Object.fromEntries(Object.entries(dimensions).filter(([name]) => !PRICE_PARTS.includes(name)));

/**
 * Peaks are priced apart by region and party, so each has a curve of its own.
 * @param {Bill} day @param {Bill} month The bill that has the month's own charges. @param {string} zone
 * @returns {Peak[]}
 */
function peaksOf(day, month, zone) {
  /** @param {Bill} bill @param {(line: Line) => boolean} wanted */
  const of = (bill, wanted) => [...bill.lines, ...bill.estimates]
    .filter((line) => line.basis?.meter.endsWith("_bytes") && line.basis.windows && line.unit.endsWith("bit/s"))
    .filter(wanted).map((line) => {
      const details = lineDetails({ ...line, dimensions: measured(line) }, zone);
      const name = [words(line.charge), line.task, details].filter(Boolean).join(" · ");
      return { bill, line, name, day: line.corrects_day ?? day.day };
    });
  const isOfMonth = (/** @type {Line} */ line) => line.kind === "usage" && isMonthly(line);
  const all = [...of(day, (line) => !isOfMonth(line)), ...of(month, isOfMonth)];
  return all.filter((peak, at) => all.findIndex(({ name }) => name === peak.name) === at);
}

/**
 * What the mark and the caption say. The curve is always the ledger as it is now, so the mark is too.
 * @param {Peak} peak @param {Json} explained @param {string} zone
 * @returns {{label: (mbps: number) => string, caption: string}}
 */
function wordsFor({ bill, line }, { rule, current }, zone) {
  const isWhole = !PRICE_PARTS.some((name) => name in line.dimensions);
  const billed = `${isWhole && line.kind === "usage" ? line.quantity : line.basis?.measured} ${line.unit}`;
  const isCorrected = line.kind === "correction" || current?.measured !== line.basis?.measured;
  const amount = isCorrected ? `${current?.measured ?? 0} ${line.unit}` : billed;
  const soFar = bill.estimates.includes(line) ? " so far" : "";
  const correction = !isCorrected ? ""
    : line.kind === "usage" ? ` The closed bill has ${billed}, and a later one corrects that.`
      : ` The line of ${line.quantity} ${line.unit} is the difference from what was billed before.`;
  if (rule?.measure === "mean_daily_peak") {
    const caption = ` The month is billed by the mean of its daily peaks: ${amount}${soFar}.${correction}`;
    return { label: (mbps) => `This day's peak: ${rounded(mbps)} Mbit/s`, caption };
  }
  const kind = rule?.measure === "percentile" ? `sample at percentile ${rule.percentile ?? 95}` : "peak";
  const when = current?.windows?.[0] ? `, from ${exactTime(current.windows[0].start, zone)}` : "";
  const month = isMonthly(line) ? ` The month is billed by its ${kind}: ${amount}${soFar}${when}.` : "";
  return { label: () => `${isCorrected ? "Corrected" : "Billed"} ${kind}: ${amount}`, caption: month + correction };
}

/** @param {AbortSignal} signal */
export function bandwidthPanel(signal) {
  const [chart, choices, caption] = [canvas(signal), box("chips"), note()];
  let [chosen, turn] = ["", 0];

  /** @param {Account} account @param {Bill} bill @param {Bill} month */
  async function show(account, bill, month) {
    const own = ++turn;
    const peaks = peaksOf(bill, month, termOn(account, bill.day).timezone);
    /** @type {Peak | undefined} */
    const peak = peaks.find(({ name }) => name === chosen) ?? peaks[0];
    const explained = peak && await explain(peak.bill, peak.line);
    // A line does not say which party its charge covers, but its rule does.
    const filters = peak ? { ...explained.rule?.where, ...measured(peak.line) } : {};
    const [party, region] = [filters.party, filters.region].map((value) => [value].flat()).map((values) =>
      (values.length === 1 ? values[0] : null));
    const [day, address] = [peak?.day ?? bill.day, path`/v1/accounts/${account.id}`];
    const query = { from: day, step: "5m", meter: peak?.line.basis?.meter ?? "relay_bytes", task: peak?.line.task };
    const usage = await list(`${address}/usage`, { ...query, party, region });
    const [whole] = await list(`${address}/usage`, { ...query, party, region, step: "day" });
    if (own !== turn) return;

    update(choices, peaks.length > 1 && peaks.map(({ name }) => button(name, () => {
      chosen = name;
      return show(account, bill, month);
    }, { "aria-pressed": String(name === peak?.name) })));
    const timeZone = termOn(account, day).timezone;
    const said = peak && wordsFor(peak, explained, timeZone);
    /** @type {Span[]} */
    const windows = explained?.current?.windows ?? [];
    const marks = usage.filter((step) => windows.some((window) => window.start === step.start)).map((step) => {
      const [, [start, rate], [end]] = bandwidthCurve([step]);
      const label = `${said?.label(rate)} at ${clock(start, { timeZone })}`;
      return { at: /** @type {[number, number]} */ ([(start + end) / 2, rate]), label };
    });
    const unsplit = Object.keys(filters).filter((name) => !{ party, region }[name]);
    update(caption, (peak || usage.length > 0) && [
      peak ? `${words(peak.line.charge)} on ${dayName(day)}.` : "All relayed traffic; no peak is billed on this day.",
      ` Five-minute means, in ${timeZone} time.`, said?.caption,
      unsplit.length > 0 && ` The curve has the traffic of every ${unsplit.join(" and ")}.`,
    ]);
    chart.draw((width) => (whole
      ? lineChart(width, {
        title: "Bandwidth", unit: "Mbit/s", from: Date.parse(whole.start), to: Date.parse(whole.end), marks,
        series: [bandwidthCurve(usage)], timeLabel: (time) => clock(time, { timeZone }),
      })
      : empty(`No traffic on ${dayName(day)}`, null)));
  }

  return { element: card("Bandwidth", choices, chart.element, caption), show };
}

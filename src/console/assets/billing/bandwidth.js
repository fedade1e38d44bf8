// A day's bandwidth, with the five minutes that decided its price marked.

import { list, path } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { clock, words } from "../lib/format.js";
import { bandwidthCurve, canvas, lineChart } from "../ui/chart.js";
import { button, card, empty, note } from "../ui/parts.js";

/** Peaks are priced apart by region and party, so each priced line has a curve of its own. @param {Bill} bill */
function peakLines(bill) {
  return [...bill.lines, ...bill.estimates].filter((line) =>
    line.kind === "usage" && line.basis?.meter.endsWith("_bytes") && line.basis.windows && line.unit.endsWith("bit/s"));
}

/**
 * The usage that a line counted. A line does not say which party its charge covers, but its explanation does.
 * @param {Bill} bill @param {Line | undefined} line @param {(line: Line) => Promise<Json>} ruleOf
 */
async function usageBehind(bill, line, ruleOf) {
  const { party, region } = { ...(line && (await ruleOf(line)).where), ...line?.dimensions };
  const meter = line?.basis?.meter ?? "relay_bytes";
  const query = { from: bill.day, step: "5m", meter, task: line?.task, party, region };
  return list(path`/v1/accounts/${bill.account}/usage`, query);
}

/** @param {AbortSignal} signal @param {(bill: Bill, line: Line) => Promise<Json>} explain */
export function bandwidthPanel(signal, explain) {
  const [chart, choices, caption] = [canvas(signal), box("chips"), note()];
  let [chosen, turn] = [0, 0];

  /** @param {Bill} bill @param {string} timeZone */
  async function show(bill, timeZone) {
    const own = ++turn;
    const lines = peakLines(bill);
    /** @type {Line | undefined} */
    const line = lines[chosen] ?? lines[0];
    const usage = await usageBehind(bill, line, async (each) => (await explain(bill, each)).rule ?? {});
    if (own !== turn) return;

    update(choices, lines.length > 1 && lines.map((each, at) => {
      const name = [words(each.charge), each.task, ...Object.values(each.dimensions)].filter(Boolean).join(" · ");
      return button(name, () => {
        chosen = at;
        return show(bill, timeZone);
      }, { "aria-pressed": String(each === line) });
    }));
    const [from, to] = [Date.parse(bill.start), Date.parse(bill.end)];
    const peaks = usage.filter((step) => line?.basis?.windows?.some((window) => window.start === step.start));
    const marks = peaks.map((step) => {
      const [, [start, rate], [end]] = bandwidthCurve([step]);
      const label = `Billed peak: ${line?.quantity} ${line?.unit} at ${clock(start, { timeZone })}`;
      return { at: /** @type {[number, number]} */ ([(start + end) / 2, rate]), label };
    });
    const subject = line ? words(line.charge) : "All relayed traffic; no peak is billed on this day";
    update(caption, usage.length > 0 && `${subject}. Five-minute means, in ${timeZone} time.`);
    chart.draw((width) => (usage.length
      ? lineChart(width, {
        title: "Bandwidth", unit: "Mbit/s", from, to, marks, series: [bandwidthCurve(usage)],
        timeLabel: (time) => clock(time, { timeZone }),
      })
      : empty("No traffic on this day", null)));
  }

  return { element: card("Bandwidth", choices, chart.element, caption), show };
}

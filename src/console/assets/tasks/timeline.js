// A task's states as a bar: the colour is the state, and billed time is solid while free time is hatched.

import { box, h, svg, update } from "../lib/dom.js";
import { duration, exactTime, words } from "../lib/format.js";
import { canvas, legend } from "../ui/chart.js";
import { badge, card, Pager, table, toneOf } from "../ui/parts.js";

const BAR_HEIGHT = 30;
const PAGE_ROWS = 10;

/** @typedef {Interval & {seconds: number}} Measured */

/**
 * `ended` never closes, and would in time crowd out the rest.
 * @param {Interval[]} timeline @param {number} nowMs @returns {Measured[]}
 */
function measure(timeline, nowMs) {
  return timeline.filter((interval) => interval.state !== "ended").map((interval) => {
    const end = interval.end ? Date.parse(interval.end) : nowMs;
    return { ...interval, seconds: Math.max(0, end - Date.parse(interval.start)) / 1000 };
  });
}

/** @param {Measured[]} intervals */
const total = (intervals) => intervals.reduce((sum, interval) => sum + interval.seconds, 0);

/** @param {number} width @param {Measured[]} intervals */
function bar(width, intervals) {
  // Each interval gets a few pixels first, so that a short one can still be seen.
  const least = Math.min(4, width / 2 / intervals.length);
  const perSecond = (width - least * intervals.length) / (total(intervals) || 1);
  let x = 0;
  const pieces = intervals.map(({ state, seconds, billable, start }) => {
    const shape = { x, width: least + seconds * perSecond, height: BAR_HEIGHT };
    x += shape.width;
    const billing = billable ? "billed" : "free";
    return svg("g", { class: `${toneOf(state)} ${billing}` },
      svg("title", {}, `${words(state)} for ${duration(seconds)} from ${exactTime(start)}, ${billing}`),
      svg("rect", shape), !billable && svg("rect", { ...shape, class: "hatched" }));
  });
  const hatch = svg("pattern",
    { id: "hatch", width: 7, height: 7, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" },
    svg("rect", { width: 4, height: 7 }));
  return svg("svg", { class: "timeline", width, height: BAR_HEIGHT, role: "img", "aria-label": "States over time" },
    hatch, pieces);
}

/** @param {AbortSignal} signal */
export function timelinePanel(signal) {
  const [chart, totals, ends, rows] = [canvas(signal), box(""), box("spread note"), box("")];
  const details = h("details", {}, h("summary", {}, "Every interval"), rows);
  /** @type {Measured[]} */
  let intervals = [];
  const pager = new Pager(PAGE_ROWS, drawRows);

  function drawRows() {
    update(rows, pager.show(intervals.toReversed(), (shown) => table(shown, (row) => row.start + row.state, [
      ["State", (row) => badge(row.state), "lead"],
      ["From", (row) => exactTime(row.start), "whole"],
      ["Reason", (row) => row.reason && words(row.reason)],
      ["Length", (row) => duration(row.seconds), "number"],
      ["Billing", (row) => (row.billable ? "Billed" : "Free"), "number"],
    ])));
  }

  /**
   * @param {Interval[]} timeline @param {number} nowMs
   * @param {number} [billedSeconds] The service's own count, if there is one.
   */
  function show(timeline, nowMs, billedSeconds) {
    intervals = measure(timeline, nowMs);
    if (!intervals.length) return;
    const { end } = intervals[intervals.length - 1];
    const free = total(intervals.filter((interval) => !interval.billable));
    const states = [...new Set(intervals.map((interval) => interval.state))];
    chart.draw((width) => bar(width, intervals));
    const billed = billedSeconds ?? total(intervals) - free;
    update(totals, legend([["solid", `Billed ${duration(billed)}`], ["hatch", `Free ${duration(free)}`]]));
    update(ends, exactTime(intervals[0].start), legend(states.map((state) => [toneOf(state), words(state)])),
      h("span", {}, end ? exactTime(end) : "Now"));
    drawRows();
  }

  return { element: card("Timeline", totals, box("stack tight", chart.element, ends, details)), show };
}

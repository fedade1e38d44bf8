// Charts in SVG, drawn at their real size so that text stays legible at any width.

import { box, h, svg, update } from "../lib/dom.js";

const HEIGHT = 210;
const MARGIN = { top: 22, right: 22, bottom: 24, left: 52 };
const TICK = new Intl.NumberFormat(undefined, { maximumSignificantDigits: 4, notation: "compact" });

/** A place for a drawing that depends on the width. @param {AbortSignal} signal */
export function canvas(signal) {
  const element = box("chart");
  /** @type {(width: number) => Child} */
  let drawing = () => null;
  const redraw = () => element.clientWidth && update(element, drawing(element.clientWidth));
  const observer = new ResizeObserver(() => requestAnimationFrame(redraw));
  observer.observe(element);
  signal.addEventListener("abort", () => observer.disconnect());
  return {
    element,
    /** @param {typeof drawing} next */
    draw(next) {
      drawing = next;
      redraw();
    },
  };
}

/** @param {[className: string, label: Child][]} entries */
export function legend(entries) {
  return box("legend", entries.map(([className, label]) => h("span", {}, h("i", { class: className }), label)));
}

/** A value axis in round steps that covers zero and both ends. @param {number} width @param {number[]} values */
export function axes(width, values) {
  const [least, most] = [Math.min(0, ...values), Math.max(0, ...values)];
  const rough = (most - least || 1) / 4;
  const magnitude = 10 ** Math.floor(Math.log10(rough));
  const step = magnitude * ([1, 2, 5].find((factor) => factor * magnitude >= rough) ?? 10);
  const low = Math.floor(least / step);
  const high = Math.max(low + 1, Math.ceil(most / step));
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
  /** @param {number} value */
  const y = (value) => bottom - ((value / step - low) / (high - low)) * (bottom - MARGIN.top);
  const grid = Array.from({ length: high - low + 1 }, (_, at) => (low + at) * step).map((value) => [
    svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, TICK.format(value)),
  ]);
  return {
    left, right, bottom, y, top: MARGIN.top,
    /** @param {number} x @param {string} text */
    label: (x, text) => svg("text", { x, y: HEIGHT - 6, "text-anchor": "middle" }, text),
    /** @param {string} title @param {string} unit @param {Child[]} marks */
    frame: (title, unit, ...marks) => svg("svg", { width, height: HEIGHT, role: "group", "aria-label": title },
      svg("text", { x: left - 8, y: 10, "text-anchor": "end" }, unit), grid, marks),
  };
}

/**
 * @typedef {[timeMs: number, value: number]} Point
 * @typedef {object} Curves
 * @property {string} title
 * @property {string} unit
 * @property {number} from
 * @property {number} to
 * @property {Point[][]} series
 * @property {(timeMs: number) => string} timeLabel
 * @property {{at: Point, label: string}[]} [marks]
 */

/** @param {number} width @param {Curves} curves */
export function lineChart(width, { title, unit, from, to, series, timeLabel, marks = [] }) {
  const plot = axes(width, [...series.flat(), ...marks.map((mark) => mark.at)].map(([, value]) => value));
  /** @param {number} time */
  const x = (time) => plot.left + ((time - from) / (to - from)) * (plot.right - plot.left);
  const steps = width < 480 ? 2 : width < 800 ? 4 : 8;
  const times = Array.from({ length: steps + 1 }, (_, at) => from + ((to - from) * at) / steps);
  const curves = series.map((points, at) => {
    if (!points.length) return null;
    const line = points.map(([time, value]) => `${x(time).toFixed(1)},${plot.y(value).toFixed(1)}`).join("L");
    const area = `M${x(points[0][0])},${plot.y(0)}L${line}V${plot.y(0)}Z`;
    return svg("g", { class: `series-${at}` }, svg("path", { class: "area", d: area }),
      svg("path", { class: "line", d: `M${line}` }));
  });
  const pins = marks.map(({ at: [time, value], label }) => {
    const [cx, cy] = [x(time), plot.y(value)];
    const side = cx < width / 3 ? "start" : cx > (width * 2) / 3 ? "end" : "middle";
    return svg("g", { class: "mark" }, svg("line", { x1: cx, x2: cx, y1: cy, y2: plot.bottom }),
      svg("circle", { cx, cy, r: 4.5 }), svg("text", { x: cx, y: cy - 10, "text-anchor": side }, label));
  });
  return plot.frame(title, unit, times.map((time) => plot.label(x(time), timeLabel(time))), curves, pins);
}

/** Bytes per step as Mbit/s. Steps with no usage are missing from the API's list. @param {UsagePoint[]} usage */
export function bandwidthCurve(usage) {
  return usage.flatMap((step, at) => {
    const [start, end] = [Date.parse(step.start), Date.parse(step.end)];
    const rate = (Number(step.quantity) * 8) / (end - start) / 1000;
    /** @type {Point[]} */
    const points = [[start, rate], [end, rate]];
    if (usage[at - 1]?.end !== step.start) points.unshift([start, 0]);
    if (usage[at + 1]?.start !== step.end) points.push([end, 0]);
    return points;
  });
}

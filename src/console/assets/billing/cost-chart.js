// A month's cost per day, stacked by charge. Amounts become floats here only to be drawn.

import { svg } from "../lib/dom.js";
import { dayName, money, words } from "../lib/format.js";
import { axes, legend } from "../ui/chart.js";

const COLOURS = 8;

/** @param {Summary} statement */
const chargesOf = (statement) => [...new Set(statement.days.flatMap((day) => Object.keys(day.charges)))].sort();

/** @param {string} month Such as `2027-01`. */
export function daysOf(month) {
  const [year, number] = month.split("-").map(Number);
  const length = new Date(Date.UTC(year, number, 0)).getUTCDate();
  return Array.from({ length }, (_, at) => `${month}-${String(at + 1).padStart(2, "0")}`);
}

/** @param {Summary} statement */
export function costLegend(statement) {
  return legend(chargesOf(statement).map((charge, at) => [`series-${at % COLOURS}`, words(charge)]));
}

/**
 * @param {number} width @param {Summary} statement @param {string} chosen The day to highlight.
 * @param {(day: string) => string} addressOf
 */
export function costChart(width, statement, chosen, addressOf) {
  const { currency } = statement;
  const charges = chargesOf(statement);
  const stacks = daysOf(chosen.slice(0, 7)).map((day) => {
    const totals = statement.days.find((each) => each.day === day);
    // Costs stack upwards from zero, and credits downwards.
    const reach = { up: 0, down: 0 };
    const pieces = charges.flatMap((charge, at) => {
      const amount = totals?.charges[charge];
      if (!Number(amount)) return [];
      const side = Number(amount) > 0 ? "up" : "down";
      const ends = [reach[side], (reach[side] += Number(amount))];
      return { ends, colour: at % COLOURS, text: `${words(charge)}: ${money(amount, currency)}` };
    });
    return { day, pieces, reach, title: `${dayName(day)}: ${money(totals?.total ?? "0", currency)}` };
  });

  const plot = axes(width, stacks.flatMap(({ reach }) => [reach.up, reach.down]));
  const slot = (plot.right - plot.left) / stacks.length;
  const labelEvery = Math.ceil(24 / slot);
  return plot.frame("Cost per day", currency, stacks.map(({ day, pieces, title }, at) => {
    const x = plot.left + at * slot;
    const link = { href: addressOf(day), "aria-label": title, "aria-current": day === chosen && "date" };
    return svg("a", { ...link, tabindex: pieces.length ? null : "-1" },
      svg("title", {}, [title, ...pieces.map((piece) => piece.text)].join("\n")),
      svg("rect", { class: "slot", x, y: plot.top, width: slot, height: plot.bottom - plot.top }),
      pieces.map(({ ends, colour }) => svg("rect", {
        class: `bar series-${colour}`, x: x + slot * 0.16, width: slot * 0.68,
        y: plot.y(Math.max(...ends)), height: Math.abs(plot.y(ends[0]) - plot.y(ends[1])),
      })),
      at % labelEvery === 0 && plot.label(x + slot / 2, String(at + 1)));
  }));
}

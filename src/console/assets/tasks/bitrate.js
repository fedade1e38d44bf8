// A task's bitrate: sampled while its page is open, or a day's metered traffic.

import { termOn } from "../billing/terms.js";
import { get, list, path } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { bitrate, clock, dayName } from "../lib/format.js";
import { bandwidthCurve, canvas, legend, lineChart } from "../ui/chart.js";
import { button, card, empty, note } from "../ui/parts.js";

const WINDOW_MS = { least: 20_000, most: 600_000 };

/** @param {AbortSignal} signal */
export function bitratePanel(signal) {
  const [chart, key, modes] = [canvas(signal), box(""), box("chips")];
  /** @type {{time: number, received: number, sent: number}[]} */
  let samples = [];
  let isLive = true;

  function drawLive() {
    const last = samples[samples.length - 1];
    if (!samples.some((sample) => sample.received || sample.sent)) {
      update(key);
      return chart.draw(() => empty("Nothing is flowing", "The chart fills while the task is on air."));
    }
    const from = samples[0].time;
    update(key, legend([
      ["series-0", `Sent ${bitrate(last.sent)}`], ["series-1", `Received ${bitrate(last.received)}`],
    ]));
    chart.draw((width) => lineChart(width, {
      title: "Bitrate", unit: "Mbit/s", from, to: Math.max(last.time, from + WINDOW_MS.least),
      series: [
        samples.map(({ time, sent }) => [time, sent / 1000]),
        samples.map(({ time, received }) => [time, received / 1000]),
      ],
      timeLabel: (time) => clock(time, { timeStyle: "medium" }),
    }));
  }

  /** The billing day that the task was last on air in. @param {Task} task @param {number} lastOnAirMs */
  async function drawDay(task, lastOnAirMs) {
    const account = path`/v1/accounts/${task.account}`;
    const { timezone: timeZone } = termOn(await get(account), new Date(lastOnAirMs).toISOString().slice(0, 10));
    const from = new Date(lastOnAirMs).toLocaleDateString("sv", { timeZone });
    const query = { from, step: "5m", meter: "relay_bytes", task: task.id };
    const series = bandwidthCurve(await list(`${account}/usage`, query));
    if (isLive) return;
    update(key, note(`Sent to all targets on ${dayName(from)}, as five-minute means, in ${timeZone} time.`));
    chart.draw((width) => (series.length
      ? lineChart(width, {
        title: "Bitrate", unit: "Mbit/s", series: [series], timeLabel: (time) => clock(time, { timeZone }),
        from: series[0][0], to: series[series.length - 1][0],
      })
      : empty("No traffic metered yet", null)));
  }

  /** @param {Task} task @param {Interval[]} timeline @param {number} time Now. */
  function show(task, timeline, time) {
    const health = task.state === "running" ? task.health : undefined;
    const lastRun = timeline.findLast((interval) => interval.state === "running");
    /** @param {boolean} live */
    const choose = async (live) => {
      isLive = live;
      showModes();
      await (live ? drawLive() : drawDay(task, lastRun?.end ? Date.parse(lastRun.end) - 1 : time));
    };
    const showModes = () => update(modes, [true, false].map((live) =>
      button(live ? "Live" : "History", () => choose(live), { "aria-pressed": String(live === isLive) })));
    const opensOnHistory = !samples.length && lastRun && task.state === "ended";
    samples = samples.filter((sample) => time - sample.time < WINDOW_MS.most);
    samples.push({ time, received: health?.bitrate_in_kbps ?? 0, sent: health?.bitrate_out_kbps ?? 0 });
    showModes();
    return opensOnHistory ? choose(false) : isLive && drawLive();
  }

  return { element: card("Bitrate", modes, chart.element, key), show };
}

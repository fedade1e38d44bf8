// The task list. It holds every task, so that searching, counting and selecting need no request.

import { get, list, listPages, path, withQuery } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { bitrate, count, dateTime, duration, words } from "../lib/format.js";
import { repeat } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { accountChoices, input, select } from "../ui/form.js";
import { button, card, empty, heading, link, note, Pager, table, tag, toneOf } from "../ui/parts.js";
import { canPause, canResume, commandAll } from "./commands.js";
import { labelTexts, sourceText, stateBadges, titleOf } from "./describe.js";
import { askForImport } from "./import.js";

const REFRESH_MS = 2000;
const PAGE_ROWS = 50;
const FIRST_LOAD = 200;
const MAX_DOTS = 6;
const STATES = [
  "running", "degraded", "alarm", "starting", "retrying", "interrupted", "failed", "scheduled", "paused", "suspended",
  "ended",
];

/** @param {Task} task @param {string} state */
function isIn(task, state) {
  if (state === "alarm") return task.raised_alarms.length > 0;
  return !state || (state === "degraded" ? task.degraded : task.state === state);
}

/** @param {Task} task @param {string[]} terms */
function mentions(task, terms) {
  if (!terms.length) return true;
  const targets = task.targets.map((target) => target.name);
  const parts = [task.id, task.name, task.schedule, task.source?.url, ...targets, ...labelTexts(task.labels)];
  const text = parts.join("\n").toLowerCase();
  // A bare number is looked for where people write numbers: not in a host, a port or a made-up id.
  const written = () => text.replaceAll(/:\/\/[^/\n]*|-[0-9a-f]{12,}/g, " ");
  return terms.every((term) => (/^\d+$/.test(term) ? written() : text).includes(term));
}

/** @param {Task} task */
function stateCell(task) {
  const { reason, outage, warnings } = task;
  const attempts = outage && outage.attempts > 0 && `${count(outage.attempts, "attempt")}. `;
  return [stateBadges(task), reason && box("note clip", attempts, words(reason)),
    warnings.length > 0 && h("div", { class: "note", title: warnings.join("\n") }, count(warnings.length, "warning"))];
}

/** @param {Task} task */
function nameCell(task) {
  const labels = labelTexts(task.labels).map(tag);
  return [link(titleOf(task), path`#/tasks/${task.id}`, "name"), labels, box("note clip", sourceText(task.source))];
}

/** @param {Task} task */
function targetsCell({ targets, state, playback, audience }) {
  if (!targets.length) return note(playback ? count(audience?.viewers ?? 0, "viewer") : "Recording only");
  const dots = targets.slice(0, MAX_DOTS).map((target) =>
    h("i", { class: `dot ${toneOf(target.state)}`, title: `${target.name}: ${target.state}` }));
  const live = targets.filter((target) => target.state === "live").length;
  return [dots, " ", state === "running" ? `${live} of ${targets.length} live` : count(targets.length, "target")];
}

/** @param {Task} task */
function timeCell({ start_at: start, end_at: end, created_at: created, state }) {
  return [dateTime(start ?? created), note(end ? `to ${dateTime(end)}` : state !== "ended" && "until stopped")];
}

/** @type {View} */
export async function taskListView({ query, signal }) {
  const [accounts, first] = await Promise.all([
    list("/v1/accounts", { brief: true }), get("/v1/tasks", { limit: FIRST_LOAD }),
  ]);
  /** @type {Task[]} */
  let tasks = first.items;
  /** The newest are shown at once. Counts wait for the rest. */
  let isWhole = !first.next;
  /** @type {Set<string>} */
  const selected = new Set();
  let state = query.get("state") ?? "";
  let progress = "";

  const search = input("q", query.get("q"), {
    type: "search", placeholder: "Search names, sources and labels", "aria-label": "Search tasks",
    "aria-keyshortcuts": "/", oninput: filterChanged,
  });
  const account = select("account", [["", "All accounts"], ...accountChoices(accounts)], query.get("account"),
    { "aria-label": "Account", hidden: accounts.length < 2, onchange: filterChanged });
  const [chips, bulk, rows] = [box("chips"), box("bulk"), box("")];
  const toolbar = box("toolbar", box("inline", search, account), chips);
  const pager = new Pager(PAGE_ROWS, () => {
    draw();
    toolbar.scrollIntoView({ block: "nearest" });
  });
  const newTask = () => may.operate()
    && h("a", { href: "#/tasks/+new", class: "button primary", "aria-keyshortcuts": "n" }, "New task");

  function filterChanged() {
    history.replaceState(null, "", withQuery("#/tasks", { q: search.value, state, account: account.value }));
    pager.page = 0;
    draw();
  }

  function clearFilters() {
    search.value = account.value = state = "";
    filterChanged();
  }

  /** @param {Task[]} some @param {boolean} on */
  function choose(some, on) {
    some.forEach((task) => (on ? selected.add(task.id) : selected.delete(task.id)));
    draw();
  }

  /** @param {Task[]} some @param {string} label */
  function chooser(some, label) {
    const chosen = some.filter((task) => selected.has(task.id)).length;
    const checked = chosen === some.length;
    return h("input", {
      type: "checkbox", "aria-label": label, checked, indeterminate: chosen > 0 && !checked,
      disabled: !may.operate(), onchange: () => choose(some, !checked),
    });
  }

  /** @param {"pause" | "resume"} verb @param {Task[]} some */
  function bulkButton(verb, some) {
    return button(`${words(verb)} ${some.length || ""}`.trim(), async () => {
      /** @param {number} done */
      const showProgress = (done) => {
        progress = `${done} of ${some.length} done`;
        update(bulk, h("progress", { value: done, max: some.length }), progress);
      };
      showProgress(0);
      const refused = await commandAll(some, verb, showProgress);
      progress = "";
      selected.clear();
      choose(refused, true);
      await refresh();
    }, { disabled: !some.length });
  }

  /** @param {Task[]} found */
  function stateChips(found) {
    return ["", ...STATES].map((name) => {
      const number = found.filter((task) => isIn(task, name)).length;
      if (name && name !== state && !number) return null;
      const dot = name && h("i", { class: `dot ${toneOf(name)}` });
      return button([dot, words(name || "all"), " ", h("b", {}, number.toLocaleString())], () => {
        state = name;
        filterChanged();
      }, { "aria-pressed": String(name === state), "data-key": name || "all" });
    });
  }

  /** @param {Task[]} matching */
  function taskTable(matching) {
    const rowsOf = (/** @type {Task[]} */ shown) => table(shown, (task) => task.id, [
      [isWhole && chooser(matching, `Select all ${count(matching.length, "task")}`),
        (task) => chooser([task], `Select ${titleOf(task)}`), "choose"],
      ["Task", nameCell, "lead"],
      ["State", stateCell, "state"],
      ["Targets", targetsCell, "whole"],
      ["Time", timeCell, "whole minor"],
      ["Sending", ({ state, health }) => state === "running" && health && bitrate(health.bitrate_out_kbps), "number"],
      ["Billed", (task) => duration(task.billable_seconds), "number"],
    ]);
    if (isWhole) return pager.show(matching, rowsOf);
    return [rowsOf(matching.slice(0, PAGE_ROWS)), note("Loading older tasks…")];
  }

  function draw() {
    const terms = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const found = tasks.filter((task) => (!account.value || task.account === account.value) && mentions(task, terms));
    const matching = found.filter((task) => isIn(task, state));
    const chosen = tasks.filter((task) => selected.has(task.id));
    const unseen = chosen.length - matching.filter((task) => selected.has(task.id)).length;
    toolbar.hidden = !tasks.length;
    update(chips, isWhole && stateChips(found));
    if (!progress) {
      update(bulk, chosen.length > 0 && [
        h("strong", {}, `${chosen.length.toLocaleString()} selected`),
        unseen > 0 && note(`${unseen.toLocaleString()} of them hidden by the filters`),
        bulkButton("pause", chosen.filter(canPause)), bulkButton("resume", chosen.filter(canResume)),
        button("Clear", () => choose(tasks, false)),
      ]);
    }
    if (matching.length || !isWhole) update(rows, taskTable(matching));
    else if (tasks.length) update(rows, empty("No task matches", null, button("Clear filters", clearFilters)));
    else update(rows, empty("No tasks yet", "A task takes one source and sends it to your targets.", newTask()));
  }

  const refresh = repeat(signal, REFRESH_MS, async () => {
    [tasks, isWhole] = [await listPages("/v1/tasks"), true];
    draw();
  });
  draw();
  if (!isWhole) refresh();
  const imports = may.operate() && button("Import", () => askForImport(refresh));
  return [heading("Tasks", "Every relay, as it is now.", imports, newTask()), card(null, null, toolbar, rows), bulk];
}

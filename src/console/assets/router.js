// Which view each address shows. Addresses are fragments, such as `#/tasks/evening-show`.

import { accountsView } from "./admin/accounts.js";
import { destinationsView } from "./admin/destinations.js";
import { nodesView } from "./admin/nodes.js";
import { schedulesView } from "./admin/schedules.js";
import { tokensView } from "./admin/tokens.js";
import { deliveriesView, webhooksView } from "./admin/webhooks.js";
import { invoiceView } from "./billing/invoice.js";
import { invoicesView } from "./billing/invoices.js";
import { billingView } from "./billing/page.js";
import { plansView } from "./billing/plans.js";
import { Problem } from "./lib/api.js";
import { box, fill } from "./lib/dom.js";
import { messageOf } from "./lib/format.js";
import { libraryView } from "./library/page.js";
import { copyTaskView, editScheduleView, editTaskView, newScheduleView, newTaskView } from "./tasks/editor.js";
import { taskListView } from "./tasks/list.js";
import { taskView } from "./tasks/page.js";
import { button, card, empty, link } from "./ui/parts.js";

/** `*` is an id. No id starts with `+`. @type {Record<string, View>} */
const VIEWS = {
  "tasks": taskListView,
  "tasks/+new": newTaskView,
  "tasks/*": taskView,
  "tasks/*/edit": editTaskView,
  "tasks/*/copy": copyTaskView,
  "library": libraryView,
  "destinations": destinationsView,
  "schedules": schedulesView,
  "schedules/+new": newScheduleView,
  "schedules/*/edit": editScheduleView,
  "billing": billingView,
  "invoices": invoicesView,
  "invoices/*": invoiceView,
  "plans": plansView,
  "accounts": accountsView,
  "tokens": tokensView,
  "webhooks": webhooksView,
  "webhooks/*": deliveriesView,
  "nodes": nodesView,
};

export function currentAddress() {
  const [route, search] = location.hash.replace(/^#\/?/, "").split("?");
  const [section, id, ...rest] = (route || "tasks").split("/");
  const pattern = id ? [section, id.startsWith("+") ? id : "*", ...rest].join("/") : section;
  return { section, id, pattern, query: new URLSearchParams(search) };
}

/** @param {HTMLElement} main @param {AbortSignal} signal */
export async function showView(main, signal) {
  const { id, pattern, query } = currentAddress();
  fill(main, box("loading", "Loading…"));
  /** @type {Child} */
  let content;
  try {
    if (!Object.hasOwn(VIEWS, pattern)) throw new Problem(404, "The console has no such page.");
    content = await VIEWS[pattern]({ id, query, signal });
  } catch (error) {
    const retry = button("Try again", () => dispatchEvent(new Event("hashchange")));
    content = card(null, null, error instanceof Problem && error.status === 404
      ? empty("Not found", messageOf(error), link("Go to tasks", "#/tasks", "button"))
      : empty("This page could not be loaded", messageOf(error), retry));
  }
  if (signal.aborted) return;
  fill(main, content);
  document.title = `${main.querySelector("h1")?.textContent ?? "Console"} · relaymeter`;
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
}

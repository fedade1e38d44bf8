import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { laterTask } from "./support/tasks.js";

const SCREENS = [
  "tasks", "tasks/+new", "tasks/show", "tasks/show/edit", "schedules", "schedules/+new", "billing", "invoices", "plans",
  "tasks/show/copy", "library", "destinations", "accounts", "tokens", "webhooks", "nodes", "tasks/list",
  "tasks/list/edit",
];

/** Runs in the page. */
function controls() {
  const all = [...document.querySelectorAll("main :is(a[href], button, input, select, textarea, summary)")];
  return all.filter((each) => each.checkVisibility() && !each.disabled && each.tabIndex >= 0);
}

test("every screen fits a phone, and each of its controls has a name and is reached by Tab", withConsole(async (ui) => {
  const { page, api } = ui;
  await api("POST", "/v1/tasks", laterTask("show", { name: "A".repeat(120) }));
  const playlist = { kind: "playlist", items: [`${"d".repeat(120)}.mp4`, { folder: "shows", title: "E".repeat(120) }] };
  await api("POST", "/v1/tasks", laterTask("list", {
    source: playlist, alarms: { black_seconds: 5 }, cues: [{ name: "F".repeat(120), source: playlist }],
  }));
  await api("POST", "/v1/accounts/default/topups", { id: "first", amount: "5", note: "B".repeat(200) });
  await api("POST", "/v1/tokens", { role: "viewer", name: "C".repeat(120) });
  await ui.signIn();
  for (const screen of SCREENS) {
    await page.goto("about:blank");
    await page.goto(`/#/${screen}`);
    await page.locator("main:focus h1").waitFor();
    await ui.review(`screen-${screen.replaceAll(/\W+/g, "-")}`);
    const found = await page.evaluateHandle(controls);
    const unnamed = await found.evaluate((all) => all
      .filter((each) => !(each.ariaLabel || each.labels?.length || each.textContent.trim()))
      .map((each) => each.outerHTML));
    assert.deepEqual(unnamed, [], screen);

    const unreached = await found.evaluateHandle((all) => {
      const left = new Set(all);
      addEventListener("focusin", ({ target }) => left.delete(target));
      return left;
    });
    // A date has a stop for each of its parts.
    for (let left = 8 * await found.evaluate((all) => all.length); left > 0; left--) {
      if (!(await unreached.evaluate((set) => set.size))) break;
      await page.keyboard.press("Tab");
    }
    assert.deepEqual(await unreached.evaluate((set) => [...set].map((each) => each.outerHTML)), [], screen);
  }
}));

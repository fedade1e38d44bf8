import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { freePort } from "./support/processes.js";

test("a list of over 1,000 tasks is searched, commanded in bulk and kept current", withConsole(async (ui) => {
  const { page, api, field, press, see } = ui;
  const url = `rtmp://127.0.0.1:${await freePort()}/live`;
  for (let number = 0; number < 1010; number++) {
    await api("POST", "/v1/tasks", {
      id: `task-${number}`, name: `Channel ${number}`, start_at: "2090-01-01T00:00:00Z",
      source: { kind: "live", url: `${url}/source-${number}` }, targets: [{ url, key: `key-${number}` }],
      labels: { desk: number % 10 ? "news" : "sport" },
    });
  }
  await ui.signIn();
  await see("1–50 of 1,010");
  await press("Next");
  await see("51–100 of 1,010");

  await page.keyboard.press("/");
  await page.keyboard.type("desk=sport");
  await field("Select all 101 tasks").check();
  await press("Pause 101");
  await ui.button("Paused 101").waitFor();
  assert.equal((await api("GET", "/v1/tasks?state=paused&limit=1000")).items.length, 101);

  // A change from elsewhere arrives by itself, and takes neither the focus nor the selection.
  await field("Search tasks").fill("");
  await field("Select Channel 1009").check();
  await api("POST", "/v1/tasks/task-1008/stop");
  await ui.button("Ended 1").waitFor();
  assert.equal(await page.locator(":focus:checked").getAttribute("aria-label"), "Select Channel 1009");
  await ui.review("tasks");

  await press("Paused 101");
  await page.reload();
  await field("Select all 101 tasks").check();
  await press("Resume 101");
  await see("No task matches");
  await press("Clear filters");
  await ui.button("Scheduled 1,009").waitFor();

  ui.expectError(/net::ERR_/);
  await ui.stop();
  await see("Not up to date");
  await see("Channel 1009");
}));

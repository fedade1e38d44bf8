import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { wallClock } from "./support/clock.js";

const clock = wallClock();

test("a doubted jump of the clock is shown, and an admin confirms it", withConsole(async (ui) => {
  const { page, api, press, see, signIn } = ui;
  await signIn();
  clock.set("+3h");
  await see("The clock jumped 3 hours forward");
  await ui.review("clock");
  await press("Confirm the jump");
  await press("Use the new time");
  await page.getByText("The clock jumped").waitFor({ state: "detached" });
  assert.ok(Date.parse((await api("GET", "/v1/clock")).now) - Date.now() > 170 * 60_000);
}, clock.variables));

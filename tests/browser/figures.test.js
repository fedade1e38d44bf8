// A line, its explanation, the chart and the export agree.

import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { wallClock } from "./support/clock.js";
import { until } from "./support/processes.js";
import { laterTask } from "./support/tasks.js";

const clock = wallClock(new Date("2041-03-30T09:00Z"));

/** Five minutes of traffic. */
function burst(account, start, mbps) {
  return {
    account, id: start, task: "show", meter: "relay_bytes", start, end: new Date(Date.parse(start) + 300_000),
    quantity: String((mbps * 300e6) / 8), dimensions: { region: "default", party: "third" },
  };
}

test("corrections, monthly peaks and past terms are shown for what they are", withConsole(async (ui) => {
  const { page, api, press, see } = ui;
  const open = (account, day) => page.goto(`/#/billing?account=${account}&day=${day}`);
  await api("POST", "/v1/accounts", { id: "mean", plan: "tencent-relay" });
  await api("PATCH", "/v1/accounts/default",
    { plan: "alibaba-relay", timezone: "Asia/Tokyo", effective_day: "2041-04-01" });
  await api("POST", "/v1/usage", [burst("default", "2041-03-30T06:00Z", 12), burst("mean", "2041-03-30T06:00Z", 62)]);
  clock.set(new Date("2041-04-02T09:00Z"));
  await ui.restart();
  await until("the days to close", async () => (await api("GET", "/v1/events?type=bill.closed")).items.length === 6);
  await api("POST", "/v1/usage", [burst("default", "2041-03-30T08:00Z", 20)]);
  await ui.signIn();

  await open("default", "2041-04-02");
  await see("Corrected peak: 20 Mbit/s at 08:00");
  await see("The line of 8 Mbit/s is the difference");
  await press("Explain");
  await see("The highest five-minute sample is 20 Mbit/s, from 30 Mar 2041, 08:00:00", "dialog");
  await see("12 on 2041-03-30, 8 on 2041-04-02 (this line): 20 Mbit/s in all", "dialog");
  await see("Times are in UTC", "dialog");
  await ui.review("correction");
  await press("Close");
  assert.match((await ui.download("Export the day as CSV")).content.toString(), /correction.*,8,Mbit\/s/);

  await open("default", "2041-03-30");
  await see("The closed bill has 12 Mbit/s, and a later one corrects that");
  await see("is on plan standard, and runs from midnight in UTC");
  await see("Plan standard", ".figures");

  await open("mean", "2041-03-30");
  await see("This day's peak: 62 Mbit/s at 14:00");
  await see("The month is billed by the mean of its daily peaks: 2 Mbit/s");
}, clock.variables));

test("free time is by the service's clock, and an estimate leaves out disabled targets", withConsole(async (ui) => {
  const { page, api, field, follow, see } = ui;
  await api("POST", "/v1/tasks", laterTask("show"));
  await api("PATCH", "/v1/tasks/show/targets/third", { enabled: false });
  await page.clock.install({ time: Date.now() + 5 * 3_600_000 });
  await ui.signIn();
  await follow("show");
  await see(/Free [\d.]+ s$/);
  await follow("Edit");
  await see("9 Mbit/s");
  await field("Enabled").last().check();
  await see("13.5 Mbit/s");
}));

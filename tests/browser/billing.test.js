import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";

const MINUTE_MS = 60_000;

/** Two hours of one task from 18:00 UTC, whose traffic peaks at 19:00. */
function evening(day, peakMbps) {
  const at = (minutes) => new Date(Date.parse(`${day}T18:00Z`) + minutes * MINUTE_MS).toISOString();
  const common = { account: "default", task: "evening-show" };
  const traffic = Array.from({ length: 24 }, (_, slot) => ({
    ...common, id: `${day}-${slot}`, meter: "relay_bytes", start: at(slot * 5), end: at(slot * 5 + 5),
    quantity: String(Math.round((peakMbps * 300e6) / 8 / (1 + Math.abs(slot - 12) / 8))),
    dimensions: { region: "default", party: "third" },
  }));
  // Larger than the peak, but free, so it must not be on the billed curve.
  const own = { ...traffic[0], id: `${day}-own`, quantity: "90000000000" };
  own.dimensions = { region: "default", party: "first" };
  const time = { ...common, id: `${day}-time`, meter: "task_time", start: at(0), end: at(120), dimensions: {} };
  return [...traffic, own, time];
}

test("billing shows cost by charge, the billed peak and what is behind a line", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  const { today } = await api("GET", "/v1/accounts/default");
  await api("POST", "/v1/usage", evening(today, 12));
  await ui.signIn();
  await follow("Billing");
  await see("Billed peak: 12 Mbit/s at 19:00");
  await see("1.02 USD", ".figures");
  assert.equal(await page.locator(".chart .bar").count(), 2);

  await press("Top up");
  await field("Amount in USD").fill("25.5");
  await press("Add to balance");
  await see("25.50 USD", ".figures");
  await ui.review("billing");

  await ui.button("Explain").first().click();
  await see("usage record", "dialog");
  await page.keyboard.press("Escape");
  assert.match((await ui.download("Export the month as FOCUS")).content.toString(), /BilledCost/);
}));

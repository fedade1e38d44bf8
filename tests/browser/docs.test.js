import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { ADMIN_TOKEN } from "./support/processes.js";

test("the API reference shows every operation without a token, and tries one with it", withConsole(async (ui) => {
  const { page, api, press, see } = ui;
  const { paths } = await api("GET", "/openapi.json");
  await page.goto("/docs");
  await see("Create a task");
  assert.equal(await page.locator(".opblock").count(), Object.values(paths).flatMap(Object.keys).length);
  await ui.review("docs");

  await page.getByLabel("Search routes").fill("Top-Ups GET");
  await page.locator("#operations-tasks-create_task").waitFor({ state: "detached" });
  await see("List top-ups, oldest first");
  await page.getByLabel("Search routes").fill("");

  await page.locator("#operations-tasks-create_task .opblock-summary-control").click();
  await see("STREAM-KEY");
  await press("Authorize");
  await page.locator(".auth-container input").fill(ADMIN_TOKEN);
  await page.keyboard.press("Enter");
  await press("Close");
  const operation = page.locator("#operations-service-get_clock");
  await operation.locator(".opblock-summary-control").click();
  await operation.getByRole("button", { name: "Try it out" }).click();
  await press("Execute");
  await see("reference", ".live-responses-table");
  assert.equal(await page.locator(".errors-wrapper").count(), 0, "a reference in the document leads nowhere");
}));

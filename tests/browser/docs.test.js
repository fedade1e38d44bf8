import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";

test("the API reference shows every operation without a token, with no broken link", withConsole(async (ui) => {
  const { page, api, field, follow, see } = ui;
  const { paths } = await api("GET", "/openapi.json");
  await page.goto("/docs");
  await see("API reference");
  assert.equal(await page.locator(".method").count(), Object.values(paths).flatMap(Object.keys).length);
  const broken = await page.evaluate(() => [...document.querySelectorAll("a[href^='#']")]
    .map((link) => link.hash).filter((hash) => !document.getElementById(hash.slice(1))));
  assert.deepEqual(broken, []);

  await field("Search").fill("create a task");
  await page.locator("#create_task > summary").click();
  await see("curl -X POST");
  await ui.review("docs");
  await follow("Source");
  await see("passphrase", "#schema-Source");
}));

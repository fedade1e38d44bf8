import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { startRtmpServer } from "./support/processes.js";

test("a key is saved once, changed on air, and used again by an ended task's copy", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  const server = await startRtmpServer(ui.test);
  await ui.signIn();
  await follow("Destinations");
  await press("New destination");
  await field("Id").fill("site");
  await field("Server URL").fill(server.url);
  await field("Stream key").fill("first");
  await press("Save destination");
  await see("Destination saved");

  await page.goto("/#/tasks/+new");
  await field("Source URL").fill(server.source);
  await press("+ Saved: site");
  await see("For one hour");
  await ui.review("saved-target");
  await press("Create task");
  await see("Destination site");
  await server.receives("first");
  const [{ id }] = (await api("GET", "/v1/tasks")).items;

  await follow("Destinations");
  await press("Edit");
  await see("It is used by 1 task and 0 schedules");
  await field("Stream key").fill("second");
  await ui.review("destination");
  await press("Save destination");
  await server.receives("second");

  await api("POST", `/v1/tasks/${id}/stop`);
  await api("PATCH", "/v1/destinations/site", { key: "third" });
  await page.goto(`/#/tasks/${id}`);
  await follow("Run again");
  await press("Create task");
  await server.receives("third");
  const { items } = await api("GET", "/v1/tasks");
  assert.deepEqual(items.map(({ targets }) => targets[0].destination), ["site", "site"]);
}));

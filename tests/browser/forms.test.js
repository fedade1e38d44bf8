import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { freePort } from "./support/processes.js";

test("the task form has presets, reads local times and shows refusals in place", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  const server = `rtmp://127.0.0.1:${await freePort()}/live`;
  await ui.signIn();
  await follow("New task");
  for (const [preset, host] of [["YouTube", /youtube/], ["Twitch", /twitch/], ["Facebook", /facebook/]]) {
    await press(`+ ${preset}`);
    assert.match(await field("Server URL").inputValue(), host);
    await press("Remove");
  }

  ui.expectError(/422.*\/v1\/(tasks|estimate)/);
  await field("Source URL").fill(`${server}/source`);
  await press("+ Custom server");
  await field("Server URL").fill("not a URL");
  await field("Stream key").fill("key");
  await field("Start").fill("2090-07-01T20:00");
  await field("End").fill("2090-07-01T21:30");
  await press("Create task");
  await page.locator("[name='targets[0].url'][aria-invalid]:focus").waitFor();
  await field("Server URL").fill(server);
  await field("Quality").selectOption({ index: 2 });
  await field("Takes VP9 as it is").check();
  await see("90 minute");
  await field("Switch to a backup when this source fails").check();
  await field("Source URL").last().fill(`${server}/backup`);
  await press("Create task");
  await see("Scheduled", ".heading");
  const [created] = (await api("GET", "/v1/tasks")).items;
  assert.equal(Date.parse(created.start_at), Date.parse("2090-07-01T18:00Z"));
  assert.equal(created.targets[0].transcode.height, 720);
  assert.deepEqual(created.targets[0].extra_codecs, ["vp9"]);
  assert.equal(created.silent_audio, true);
  assert.equal(created.source.backup.url, `${server}/backup`);

  await follow("Edit");
  await field("Name").fill("Renamed");
  await press("Save changes");
  await see("Renamed", ".heading");
  const edited = await api("GET", `/v1/tasks/${created.id}`);
  assert.deepEqual(edited, { ...created, name: "Renamed", version: edited.version });

  await press("Delete");
  ui.expectError(/404.*\/v1\/tasks\//);
  await press("Delete task");
  await see("No tasks yet");
  await page.goto(`/#/tasks/${created.id}`);
  await see("This task has been deleted");
  await page.goto("/#/tasks/never-made");
  await see("Not found");
}));

test("a schedule is made without knowing cron, then edited, disabled and deleted", withConsole(async (ui) => {
  const { api, field, press, follow, see } = ui;
  await ui.signIn();
  await follow("Schedules");
  await follow("New schedule");
  await field("Name").fill("Sunday service");
  await field("Kind").selectOption("ingest");
  await field("Record MP4").check();
  await field("Minutes per run").fill("90");
  await see("For each run");
  await press("Create schedule");
  await see("Sundays at 10:00");
  await ui.review("schedules");
  await follow("Edit");
  await field("Repeats").selectOption("Weekdays");
  await press("Save changes");
  await see("Weekdays at 10:00");
  await press("Disable");
  await see("Disabled");
  const [{ cron, timezone, duration_minutes: minutes }] = (await api("GET", "/v1/schedules")).items;
  assert.deepEqual([cron, timezone, minutes], ["0 10 * * 1-5", "Europe/Berlin", 90]);
  await press("Delete");
  await press("Delete schedule");
  await see("No schedules yet");
}));

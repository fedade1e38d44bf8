import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { freePort, startRtmpServer, until } from "./support/processes.js";

const NAME = '<img src=x onerror="alert(1)"><b>Show</b>';

test("a newcomer goes from sign-in to a live relay to a downloaded export", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  const rtmp = await startRtmpServer(ui.test);
  const nowhere = `rtmp://127.0.0.1:${await freePort()}/live`;
  await ui.signIn();
  await see("No tasks yet");

  await page.keyboard.press("n");
  await field("Name").fill(NAME);
  ui.expectError(/422.*\/v1\/probe/);
  await field("Source URL").fill(`${nowhere}/source`);
  await press("Test source");
  await page.getByRole("alert").waitFor();
  await field("Source URL").fill(rtmp.source);
  await press("Test source");
  await see(/H264 · 640×360/);

  await press("+ Custom server");
  await field("Server URL").fill(rtmp.url);
  await field("Stream key").fill("first-key");
  await press("+ Custom server");
  await field("Server URL").last().fill(`${nowhere}/key`);
  await field("Record MP4").check();
  await see("For one hour, on plan standard");
  await ui.review("new-task");
  await press("Create task");

  // There is no picture until a keyframe has passed.
  ui.expectError(/404.*\/preview/);
  await see("Running", ".heading");
  await rtmp.receives("first-key");
  await see("Live", "tr[data-key=server]");
  await page.locator("tr[data-key=server-2] .error").waitFor();
  await see("Degraded", ".heading");
  await page.waitForFunction(() => document.querySelector(".preview img")?.naturalWidth > 0);
  await page.locator(".chart .line").first().waitFor({ state: "attached" });
  assert.equal(await page.locator("h1").textContent(), NAME);
  assert.equal(await page.locator("h1 *").count(), 0);
  await ui.review("task");

  // An edit keeps the key that the form only saw masked.
  await follow("Edit");
  await field("Server URL").last().fill(`${rtmp.url}/second-key`);
  await press("Save changes");
  await see("Live", "tr[data-key=server-2]");
  await Promise.all([rtmp.receives("first-key"), rtmp.receives("second-key")]);

  await press("Pause");
  await page.locator(".timeline .free.quiet").waitFor();
  assert.ok(await page.locator(".timeline .billed.good").count());
  assert.equal((await ui.download("Download")).content.toString("latin1", 4, 8), "ftyp");
  await press("Play");
  await page.waitForFunction(() => document.querySelector("dialog video")?.videoWidth === 640);
  await page.keyboard.press("Escape");
  await press("Stop");
  await press("Stop task");
  await see("Ended", ".heading");
  await press("History");
  await see("as five-minute means");

  await follow("Tasks");
  await page.getByRole("link", { name: NAME }).waitFor();
  assert.equal(await page.locator("main img, td b").count(), 0);

  const [task] = (await api("GET", "/v1/tasks")).items;
  const day = task.created_at.slice(0, 10);
  await until("a line for the task", async () =>
    (await api("GET", `/v1/accounts/default/bills/${day}`)).lines.some((line) => line.charge === "task_duration"));
  await follow("Billing");
  await field("Day").fill(day);
  await see(task.id);
  const { name, content } = await ui.download("Export the day as CSV");
  assert.equal(name, `relaymeter-${day}.csv`);
  const rows = content.toString().split("\n");
  assert.ok(rows.some((row) => row.includes("task_duration") && row.includes(task.id)), content.toString());
}));

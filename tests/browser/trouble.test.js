// Trouble is shown, in the form's own words.

import assert from "node:assert/strict";
import { test } from "node:test";

import { actionsOn, withConsole } from "./support/browser.js";
import { freePort, startRtmpServer } from "./support/processes.js";
import { laterTask } from "./support/tasks.js";

test("with the service hung, the page says that it is old, and a save that it failed", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  await api("POST", "/v1/tasks", laterTask("show"));
  await ui.signIn();
  await follow("show");
  await follow("Edit");
  await field("Name").fill("Renamed");
  const resume = await ui.hang();
  try {
    await press("Save changes");
    await see("What you see is from");
    await see("The service gave no answer in 15 s. The request may or may not have been carried out.");
    await ui.review("hung");
  } finally {
    resume();
  }
  await page.getByText("Not up to date").waitFor({ state: "detached" });
  assert.equal(await field("Name").inputValue(), "Renamed");
}));

test("a refusal is brought into view, and names fields by their labels", withConsole(async (ui) => {
  const { page, api, field, press, see } = ui;
  ui.expectError(/422|409/);
  await api("POST", "/v1/tasks", laterTask("show"));
  await api("POST", "/v1/tasks", laterTask("other"));
  await ui.signIn();
  await page.goto("/#/tasks/show/edit");
  const options = page.getByText("Retries, snapshots, region and labels");
  await options.click();
  await field("Retry attempts").fill("often");
  await options.click();
  await press("Save changes");
  await page.locator("[name='retry.attempts']:focus").waitFor();
  await field("Retry attempts").fill("3");

  await field("End").fill("2080-01-01T00:00");
  await see(/No estimate yet. End: .*“Start”/);
  await press("Save changes");
  await see("“Start”", ".field-error");
  await field("End").fill("");

  await field("Stream key").first().fill("otherfirst");
  await field("Name").press("Enter");
  const alert = page.getByRole("alert").filter({ hasText: "other" });
  await alert.waitFor();
  assert.ok((await alert.boundingBox()).y < page.viewportSize().height);
}));

test("retries, a missing item and a source's test can be followed", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  const [server, dead] = [await startRtmpServer(ui.test), `127.0.0.1:${await freePort()}`];
  await api("POST", "/v1/tasks", {
    id: "down", source: { kind: "live", url: `rtmp://${dead}/live/in` }, targets: [{ url: server.url, key: "down" }],
    retry: { attempts: 500, interval_seconds: 2 },
  });
  await api("POST", "/v1/tasks", {
    id: "half", source: { kind: "live", url: server.source }, retry: { attempts: 500, interval_seconds: 2 },
    targets: [{ url: server.url, key: "half" }, { url: `rtmp://${dead}/live`, key: "half" }],
  });
  await api("POST", "/v1/tasks", laterTask("list", { source: { kind: "playlist", items: ["gone.mp4"] } }));
  await ui.signIn();
  await see("1 warning");
  await follow("list");
  await see("gone.mp4", ".notice");
  await page.goto("/#/tasks/down");
  await see(/Attempts made: [1-9]\d* of 500\. Next try at \d\d:\d\d:\d\d, in [0-2] s/);
  await ui.review("retrying");
  await page.goto("/#/tasks/half");
  await see(/Attempts made: [1-9]\d*\. Next try at/, "tbody");

  await page.goto("/#/tasks/+new");
  await field("Source URL").fill(server.source);
  await press("Test source");
  await see("The source works");
  await field("Source URL").fill(`${server.source}-2`);
  assert.equal(await page.getByText("The source works").count(), 0);
}));

test("signing out signs every tab out", withConsole(async (ui) => {
  const other = actionsOn(await ui.page.context().newPage());
  await other.signIn();
  await ui.signIn();
  await ui.press("Sign out");
  await other.see("You signed out in another tab");
}));

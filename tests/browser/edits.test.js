// Nothing changes that was not asked for.

import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { laterTask } from "./support/tasks.js";

const switchOf = ({ name, enabled }) => `${name} ${enabled}`;

test("an account's form keeps a booked change, and another person's edit", withConsole(async (ui) => {
  const { api, field, press, follow, see } = ui;
  const booked = async () =>
    (await api("GET", "/v1/accounts/default")).terms.slice(1).map((term) => term.effective_day);
  async function edit(changes) {
    await press("Edit");
    await changes();
    await press("Save");
    await ui.page.locator("dialog").waitFor({ state: "detached" });
  }
  await api("PATCH", "/v1/accounts/default", { plan: "alibaba-relay", effective_day: "2090-02-01" });
  await ui.signIn();
  await follow("Accounts");
  await edit(() => field("Name").fill("Ours"));
  assert.deepEqual(await booked(), ["2090-02-01"]);
  await edit(() => field("Time zone").selectOption("Asia/Tokyo"));
  assert.deepEqual(await booked(), ["2090-02-01"]);
  await edit(() => field("A new plan or zone applies from").fill("2090-03-01"));
  assert.deepEqual(await booked(), ["2090-03-01"]);

  await api("PATCH", "/v1/accounts/default", { plan: "standard", effective_day: "2090-04-01" });
  await edit(async () => assert.ok(await field("Plan").isDisabled()));
  assert.deepEqual(await booked(), ["2090-03-01", "2090-04-01"]);
  await edit(() => field("Call off what is booked").check());
  assert.deepEqual(await booked(), []);

  ui.expectError(/412/);
  await press("Edit");
  await field("Name").fill("Mine");
  await field("Most tasks").fill("3");
  await api("PATCH", "/v1/accounts/default", { quota: { storage_bytes: 7 } });
  await press("Save");
  await see("Someone else has changed the quota since you opened the form");
  await ui.review("conflict");
  await press("Save mine on top");
  await see("Mine", "tbody");
  const { quota } = await api("GET", "/v1/accounts/default");
  assert.deepEqual([quota.tasks, quota.storage_bytes], [3, 7]);

  await press("Credit");
  await field("Amount in USD").fill("2.5");
  await field("Reason").fill("Goodwill");
  await press("Give credit");
  await ui.page.locator("dialog").waitFor({ state: "detached" });
  await see("Credit of 2.50 USD given");
}));

test("a conflict in a task or a schedule keeps the form, and both people's changes", withConsole(async (ui) => {
  const { page, api, field, press, see } = ui;
  const { source, targets: outputs } = laterTask("weekly");
  await api("POST", "/v1/tasks", laterTask("show"));
  await api("POST", "/v1/schedules", {
    id: "weekly", cron: "0 0 1 1 *", timezone: "UTC", duration_minutes: 5, task: { source, targets: outputs },
  });
  ui.expectError(/412/);
  await ui.signIn();

  await page.goto("/#/tasks/show/edit");
  await ui.button("Remove").first().click();
  await api("POST", "/v1/tasks/show/targets", { name: "theirs", url: "rtmp://127.0.0.1:9/live", key: "theirs" });
  await api("PATCH", "/v1/tasks/show/targets/third", { enabled: false });
  await press("Save changes");
  await see("Someone else has changed the targets");
  await press("Save mine on top");
  await see("Task saved");
  const { targets } = await api("GET", "/v1/tasks/show");
  assert.deepEqual(targets.map(switchOf), ["second true", "third false", "theirs true"]);

  await page.goto("/#/schedules/weekly/edit");
  await field("Name").fill("Mine");
  await api("PATCH", "/v1/schedules/weekly", { duration_minutes: 45 });
  await press("Save changes");
  await see("Someone else has changed the times");
  assert.equal(await field("Name").inputValue(), "Mine");
  await press("Discard mine");
  await page.locator("[name=duration_minutes][value='45']").waitFor();
}));

test("pasting, double clicks and a new target do only what they seem to", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  await api("POST", "/v1/tasks", laterTask("show"));
  await ui.signIn();
  await follow("show");
  // The second click comes once the first has turned the button into its opposite.
  for (const [name, opposite] of [["Disable third", "Enable third"], ["Pause", "Resume"]]) {
    await press(name);
    await ui.button(opposite).dispatchEvent("click", { detail: 2 });
  }
  await follow("Edit");
  await ui.button("Remove").first().dblclick();
  assert.equal(await ui.button("Remove").count(), 2);
  await field("Stream key").first().press("End");
  await page.keyboard.insertText("pasted-key");
  assert.equal(await field("Stream key").first().inputValue(), "pasted-key");

  await ui.button("Remove").last().click();
  await press("+ Custom server");
  await field("Server URL").last().fill("rtmp://127.0.0.1:9/other");
  await field("Stream key").last().fill("new-key");
  await field("Target name").last().fill("third");
  assert.equal((await api("GET", "/v1/tasks/show")).targets[2].enabled, false);
  await press("Save changes");
  await see("Task saved");
  const { state, targets } = await api("GET", "/v1/tasks/show");
  assert.deepEqual([state, ...targets.map(switchOf)], ["paused", "second true", "third true"]);
}));

test("ticks outlast a search, and a number is not looked for in addresses", withConsole(async (ui) => {
  const { api, field, press, see } = ui;
  for (const [id, name] of [["a", "Camera 127"], ["b", "Camera 5"], ["c", "Studio"]]) {
    await api("POST", "/v1/tasks", laterTask(id, { name }));
  }
  await ui.signIn();
  await field("Search tasks").fill("127");
  await field("Select all 1 task").check();
  await field("Search tasks").fill("127.0.0");
  await field("Select all 3 tasks").waitFor();
  await field("Search tasks").fill("studio");
  await field("Select Studio").check();
  await see("1 of them hidden by the filters");
  await press("Pause 2");
  await see("2 tasks paused");
  assert.deepEqual((await api("GET", "/v1/tasks?state=paused")).items.map(({ id }) => id), ["c", "a"]);
}));

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { until } from "./support/processes.js";

test("a token shows only what its role allows, and revoking it signs its user out", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  ui.expectError(/401/);
  await page.goto("/");
  await field("API token").fill("wrong");
  await press("Sign in");
  await see("The token is unknown");
  await ui.review("sign-in");
  await ui.signIn();

  await follow("Accounts");
  await press("New account");
  await field("Id").fill("acme");
  await field("Name").fill("Acme <i>TV</i>");
  await press("Create account");
  await see("Acme <i>TV</i>");
  await page.locator("[data-key=acme]").getByRole("button", { name: "Edit", exact: true }).click();
  await field("Time zone").selectOption("Asia/Tokyo");
  await ui.review("account");
  await press("Save");
  await see("Asia/Tokyo from");

  await follow("Tokens");
  await press("New token");
  await field("Account").selectOption("acme");
  await press("Create token");
  const secret = await page.getByRole("textbox", { name: "Your new token" }).inputValue();
  await press("Close");
  await press("Sign out");
  await ui.signIn(secret);
  await see("Viewer · acme");
  assert.equal(await page.getByRole("link", { name: /New task|Tokens|Nodes/ }).count(), 0);
  await follow("Billing");
  await see("No cost in this month");

  const { id } = (await api("GET", "/v1/tokens")).items.find((token) => token.account === "acme");
  await api("DELETE", `/v1/tokens/${id}`);
  await see("Your token is no longer valid");
}));

test("a webhook's deliveries are listed and resent, and a node is drained", withConsole(async (ui) => {
  const { api, field, press, follow, see } = ui;
  const received = [];
  const receiver = createServer((request, response) => {
    received.push(request.headers["webhook-id"]);
    response.end();
  }).listen(0, "127.0.0.1");
  await once(receiver, "listening");
  ui.test.after(() => receiver.close());

  await ui.signIn();
  await follow("Webhooks");
  await press("New webhook");
  await field("URL").fill(`http://127.0.0.1:${receiver.address().port}/`);
  await press("Create webhook");
  await see("It is not shown again");
  await press("Close");
  await press("Edit");
  await field("task.state_changed").check();
  await press("Save webhook");
  await see("task.state_changed", "tbody");
  await press("Test");
  await see("The receiver took it");
  const source = { kind: "ingest", key: "studio-key-0123456789" };
  await api("POST", "/v1/tasks", { id: "studio", source, recording: {} });
  await api("POST", "/v1/tasks/studio/pause");
  await follow("Deliveries");
  await see("Delivered", "tbody tr:first-child");
  await ui.button("Resend").first().click();
  await until("a second delivery of one event", () => new Set(received).size < received.length);
  await ui.review("deliveries");

  await follow("Nodes");
  await press("Drain");
  await press("Drain node");
  await see("Draining");
  await ui.review("nodes");
  await press("Take tasks again");
  await see("Active");
}));

test("an access key is issued and revoked, and a vendor's list is previewed and imported", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  await ui.signIn();
  await follow("Tokens");
  await press("New access key");
  await field("Name").fill("Scheduler");
  await press("Create access key");
  assert.match(await page.getByRole("textbox", { name: "Its secret" }).inputValue(), /^[0-9a-f]{48}$/);
  await ui.review("access-key");
  await press("Close");
  await press("Revoke");
  await press("Revoke access key");
  await see("Revoked");

  const listed = (TaskId, more) => ({ TaskId, TaskInfo: {
    TaskName: `<b>${TaskId}</b>`, SourceType: "live", SourceUrls: ["rtmp://origin.example/live/in"],
    DstUrl: `rtmp://out.example/live/${TaskId}`, StartTime: "2099-01-06T18:00:00Z", EndTime: "2099-01-06T20:00:00Z",
    ...more,
  } });
  const buffer = Buffer.from(JSON.stringify({ TaskList: [listed("news"), listed("film", { SourceType: "vod" })] }));
  await follow("Tasks");
  await press("Import");
  await field("File").setInputFiles({ name: "tasks.json", mimeType: "application/json", buffer });
  await press("Preview");
  await see("vod is not supported");
  await ui.review("import");
  assert.deepEqual((await api("GET", "/v1/tasks")).items, []);
  await press("Create 1");
  await see("Created");
  await press("Close");
  await page.getByRole("link", { name: "<b>news</b>" }).waitFor();
}));

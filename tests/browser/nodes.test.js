import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";

import { withConsole } from "./support/browser.js";
import { startRtmpServer, until } from "./support/processes.js";

const folder = mkdtempSync(join(tmpdir(), "relaymeter-nodes-"));
const settings = join(folder, "relaymeter.toml");
writeFileSync(settings, "");
after(() => rmSync(folder, { recursive: true }));

async function startRelays({ test, api }, ...ids) {
  const rtmp = await startRtmpServer(test);
  const source = { kind: "live", url: rtmp.source };
  for (const id of ids) await api("POST", "/v1/tasks", { id, source, targets: [{ url: rtmp.url, key: id }] });
  return rtmp;
}

/** Waits for a worker that has the task and passes `check`. */
function workerOf({ api }, id, check = () => true) {
  return until(`a worker of ${id}`, async () => (await api("GET", "/v1/nodes")).items.flatMap((node) => node.processes)
    .find((each) => each.role === "worker" && each.tasks.includes(id) && check(each)));
}

test("a reload shows its outcome or cause, and an outdated worker's tasks are moved", withConsole(async (ui) => {
  const { page, press, follow, see } = ui;
  const rtmp = await startRelays(ui, "show");
  const old = await workerOf(ui, "show");
  await ui.signIn();
  await follow("Nodes");
  await see("Controller");
  await see("show", `[data-key="${old.pid}"]`);

  writeFileSync(settings, "no_such_setting = 1\n");
  ui.expectError(/409.*\/v1\/reload/);
  await press("Reload");
  await see(/The reload failed.*no_such_setting/s);
  writeFileSync(settings, "");
  await press("Reload");
  await see("New tasks run on version");
  await see("Outdated", `[data-key="${old.pid}"]`);
  await ui.review("processes");

  await press("Move tasks");
  await see("reconnects once");
  await press("Move and reconnect");
  await page.locator(`[data-key="${old.pid}"]`).waitFor({ state: "detached" });
  await workerOf(ui, "show", (worker) => worker.pid !== old.pid && !worker.outdated);
  await rtmp.receives("show");
  ui.expectError(/404.*\/preview/);
  await follow("show");
  await see("Running", ".heading");
}, { RELAYMETER_CONFIG: settings }));

test("an isolated worker is marked, and a lost node is shown until it is forgotten", withConsole(async (ui) => {
  const { page, api, press, follow, see } = ui;
  await startRelays(ui, "suspect");
  await ui.restart(["--node-id", "second"]);
  const first = await workerOf(ui, "suspect");
  process.kill(first.pid, "SIGKILL");
  process.kill((await workerOf(ui, "suspect", ({ pid }) => pid !== first.pid)).pid, "SIGKILL");
  await ui.signIn();
  await follow("Nodes");
  await see("Isolated", "[data-key=second]");
  await see("Lost", "[data-key=first]");
  await ui.review("lost-node");

  await press("Forget");
  await press("Forget node");
  await page.locator("[data-key=first]").waitFor({ state: "detached" });
  assert.deepEqual((await api("GET", "/v1/nodes")).items.map((node) => node.id), ["second"]);
}, { RELAYMETER_NODE_ID: "first" }));

test("a held service says so, and an admin lets one task and then all go on", withConsole(async (ui) => {
  const { page, api, press, follow, see } = ui;
  await ui.restart(["--hold"]);
  const rtmp = await startRelays(ui, "one", "two");
  await ui.signIn((await api("POST", "/v1/tokens", { role: "operator" })).token);
  await see("has been on hold since");
  assert.equal(await ui.button("Lift the hold").count(), 0);
  await press("Sign out");

  ui.expectError(/404.*\/preview/);
  await ui.signIn();
  await follow("one");
  await see("Held: the service is on hold");
  await ui.review("hold");
  await press("Let it go on");
  await press("Lift its hold");
  await see("Running", ".heading");
  assert.equal((await api("GET", "/v1/tasks/two")).state, "scheduled");

  await press("Lift the hold");
  await press("Let everything go on");
  await page.getByText("has been on hold since").waitFor({ state: "detached" });
  await rtmp.receives("two");
}));

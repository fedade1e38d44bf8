import assert from "node:assert/strict";
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";

import { withConsole } from "./support/browser.js";

const folder = mkdtempSync(join(tmpdir(), "relaymeter-clock-"));
const offset = join(folder, "offset");
writeFileSync(offset, "+0");
after(() => rmSync(folder, { recursive: true }));

const faked = {
  LD_PRELOAD: readdirSync("/usr/lib").map((name) => `/usr/lib/${name}/faketime/libfaketimeMT.so.1`).find(existsSync),
  FAKETIME_TIMESTAMP_FILE: offset,
  FAKETIME_NO_CACHE: "1",
  FAKETIME_DONT_FAKE_MONOTONIC: "1",
};

test("a doubted jump of the clock is shown, and an admin confirms it", withConsole(async (ui) => {
  const { page, api, press, see, signIn } = ui;
  await signIn();
  writeFileSync(offset, "+3h");
  await see("The clock jumped 3 hours forward");
  await ui.review("clock");
  await press("Confirm the jump");
  await press("Use the new time");
  await page.getByText("The clock jumped").waitFor({ state: "detached" });
  assert.ok(Date.parse((await api("GET", "/v1/clock")).now) - Date.now() > 170 * 60_000);
}, faked));

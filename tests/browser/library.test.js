import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { clip, still } from "./support/media.js";
import { until } from "./support/processes.js";

const NAME = "Café #1 <b>50%.ts";
const PATH = `shows/${NAME}`;

test("files are uploaded, replaced only when asked, converted, downloaded and deleted", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  const [short, long, picture] = await Promise.all([clip(2), clip(3), still()]);
  const pick = (name, buffer) => page.locator("[type=file]").setInputFiles({ name, buffer, mimeType: "video/mp2t" });
  const sizes = async () => (await api("GET", "/v1/media")).items.map(({ path, size }) => [path, size]);
  await api("PATCH", "/v1/accounts/default", { quota: { storage_bytes: 5e9 } });
  await ui.signIn();
  await follow("Library");
  await see("of 5 GB");

  const dataTransfer = await page.evaluateHandle((bytes) => {
    const transfer = new DataTransfer();
    transfer.items.add(new File([new Uint8Array(bytes)], "slate.png"));
    return transfer;
  }, [...picture]);
  await page.locator(".drop-zone").dispatchEvent("drop", { dataTransfer });
  await page.locator(".thumbnail img").waitFor();

  await field("Folder").fill("shows");
  await pick(NAME, short);
  await see("H264 · 320×180");
  await pick(NAME, long);
  await see("already has a file of this name");
  ui.expectError(/422.*notes\.txt/);
  await pick("notes.txt", Buffer.from("Not media"));
  await page.locator(".uploads .error").waitFor();
  assert.deepEqual(await sizes(), [[PATH, short.length], ["slate.png", picture.length]]);
  await field("Folder").fill("");

  await press(`Convert ${PATH}`);
  await field("Size").selectOption("640x360");
  await field("Save as").fill("ready/one.mp4");
  await ui.review("convert");
  await press("Convert");
  await see("Done");
  await see("H264 · 640×360");
  await ui.review("library");

  await press("Dismiss: shows/notes.txt");
  await press(`Replace: ${PATH}`);
  await until("the new file", async () => (await sizes())[1][1] === long.length);
  assert.deepEqual(await ui.download(`Download ${PATH}`), { name: "Café #1 _b_50%.ts", content: long });
  await press(`Delete ${PATH}`);
  await press("Delete file");
  await ui.button(`Delete ${PATH}`).waitFor({ state: "detached" });

  await press("Sign out");
  await ui.signIn((await api("POST", "/v1/tokens", { role: "viewer" })).token);
  await follow("Library");
  await see("slate.png");
  assert.deepEqual(await page.locator("main button:visible").allTextContents(), ["Download", "Download"]);
}));

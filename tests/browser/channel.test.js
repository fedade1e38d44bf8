import assert from "node:assert/strict";
import { test } from "node:test";
import { isDeepStrictEqual } from "node:util";

import { withConsole } from "./support/browser.js";
import { clip, putFile, still } from "./support/media.js";
import { until } from "./support/processes.js";
import { laterTask } from "./support/tasks.js";

test("a playlist on air is skipped, reordered and interrupted by a cue", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  const [colours, black] = await Promise.all([clip(120), clip(120, "color")]);
  for (const name of ["a.ts", "more/b.ts", "c.ts"]) await putFile(ui.url, name, colours);
  await putFile(ui.url, "black.ts", black);
  const items = [{ url: "a.ts", title: "Opening" }, { folder: "more" }, "c.ts"];
  await api("POST", "/v1/tasks", {
    id: "channel", source: { kind: "playlist", items, plays: "forever" }, targets: [], recording: {},
    alarms: { black_seconds: 1 },
  });
  const hasOrder = (...places) => until(`the order ${places}`, async () =>
    isDeepStrictEqual((await api("GET", "/v1/tasks/channel")).source.items, places.map((at) => items[at])));
  await ui.signIn();
  await follow("channel");
  await see("Opening On air");
  await see("Opening", ".facts");
  await press("Skip");
  await see("b On air");

  await page.getByText("The task's list of 3 items").click();
  await press("Move Opening down");
  await page.locator("li:nth-child(2) [aria-label='Move Opening down']:focus").waitFor();
  await page.keyboard.press("Enter");
  await hasOrder(1, 2, 0);
  await see("Opening", ".ordered li:last-child");
  await page.locator(".ordered li").nth(1).dragTo(page.locator(".ordered li").first());
  await hasOrder(2, 1, 0);

  await press("New cue");
  await field("Name").fill("Sunday show");
  await field("Kind").selectOption("ingest");
  await field("When").selectOption("Repeating");
  await ui.review("cue");
  await press("Add cue");
  await see("Sundays at 10:00, Europe/Berlin");
  await press("New cue");
  await field("Name").fill("Blackout");
  await field("Kind").selectOption("playlist");
  await field("Add items").fill("black.ts");
  await press("Add cue");
  await see("The cue Blackout is on air");
  await see("The picture is black");
  await ui.review("channel");
  await follow("Tasks");
  await see("Cue on air", "tbody");
  await see("Black picture", "tbody");
  await follow("channel");
  await press("Delete Blackout");
  await press("Delete cue");
  await page.locator(".heading").getByText("Cue on air").waitFor({ state: "detached" });

  await press("Sign out");
  await ui.signIn((await api("POST", "/v1/tokens", { role: "viewer" })).token);
  await follow("channel");
  await see("Sunday show");
  assert.equal(await page.locator("[draggable], [data-way]").count(), 0);
  assert.equal(await page.getByRole("button", { name: /Skip$|cue|Delete/ }).count(), 0);
}));

test("the form edits a channel, and keeps all that it was not asked to change", withConsole(async (ui) => {
  const { page, api, field, press, see } = ui;
  await putFile(ui.url, "art/slate.png", await still());
  const items = ["a.mp4", { url: "b.mp4", title: "B", in_seconds: 61.25 }, { folder: "art" }];
  const backup = { kind: "live", url: "srt://127.0.0.1:9", passphrase: "not-in-the-form", timeout_seconds: 7 };
  await api("POST", "/v1/tasks", laterTask("show", {
    source: { kind: "playlist", items, apply_edits: "now", backup },
    targets: [{ name: "site", url: "rtmp://127.0.0.1:9/live", key: "key", transcode: { height: 360, fit: "crop" } }],
    recording: { retention_days: 3 }, cues: [{ source: { kind: "ingest", key: "a-long-key-for-the-cue" } }],
  }));
  async function edit(changes) {
    await page.goto("/#/tasks/show/edit");
    await changes();
    await press("Save changes");
    await page.waitForURL(/show$/);
    return api("GET", "/v1/tasks/show");
  }
  const unfold = (summary) => page.getByText(summary, { exact: true }).first().click();
  const created = await api("GET", "/v1/tasks/show");
  await ui.signIn();

  const edited = await edit(async () => {
    await press("Edit B");
    await field("Out point").fill("2:00");
    await ui.review("item");
    await press("Keep item");
    await press("Move B up");
    await press("Remove a.mp4");
    await field("Add items").fill("typed.mp4");
    await press("+ From the library");
    await field("art/slate.png").check();
    await ui.review("picker");
    await press("Add files");
    const buffer = Buffer.from("#EXTM3U\n#EXTINF:5,Bars\nC:\\art\\slate.png\n");
    await page.locator("[type=file]").setInputFiles({ name: "list.m3u", mimeType: "audio/x-mpegurl", buffer });
    await see("1 item added");
    await field("Shuffle each pass").check();
    await field("Most minutes on this backup").fill("30");
    await field("Switch to a second backup when this one fails too").check();
    await field("Kind").last().selectOption("image");
    await field("Image").fill("art/slate.png");
    await unfold("Audio track, time limit and text");
    await field("Audio track to send").fill("de");
    await field("Republish after minutes").fill("470");
    await press("+ Text on the picture");
    await field("Record FLV").check();
    await unfold("What is recorded, and its names");
    await field("Record nothing while a backup is on air").check();
    await field("Zone in file names").selectOption("Asia/Tokyo");
    await unfold("Alarms");
    await field("Seconds of silence").fill("20");
    await see("Each recording format counts as a stream");
    await ui.review("channel-form");
  });
  assert.deepEqual(edited.source, {
    ...created.source, shuffle: true, backup_limit_minutes: 30,
    items: [
      { ...items[1], out_seconds: 120 }, items[2], "typed.mp4", "art/slate.png",
      { url: "art/slate.png", title: "Bars" },
    ],
    backup: { ...created.source.backup, backup: { kind: "image", url: "art/slate.png" } },
  });
  const [target] = created.targets;
  const texts = [{ text: "{title}", x_percent: 50, y_percent: 90, size_percent: 5, timezone: "Europe/Berlin" }];
  assert.deepEqual(edited.targets,
    [{ ...target, audio: "de", republish_after_minutes: 470, transcode: { ...target.transcode, texts } }]);
  assert.deepEqual(edited.recording,
    { ...created.recording, formats: ["mp4", "flv"], skip_backup: true, timezone: "Asia/Tokyo" });
  assert.deepEqual([edited.alarms, edited.cues], [{ silence_seconds: 20 }, created.cues]);

  const live = await edit(async () => {
    await field("Kind").first().selectOption("ingest");
    await field("Air it from the start, billed, until the encoder comes").check();
    await unfold("Picture for radio");
    await field("Picture").first().fill("art/slate.png");
  });
  assert.deepEqual(live.source, {
    kind: "ingest", key: "****", picture: "art/slate.png", backup: edited.source.backup, backup_limit_minutes: 30,
    backup_before_show: true,
  });
  for (const part of ["targets", "recording", "alarms", "cues"]) assert.deepEqual(live[part], edited[part]);
}));

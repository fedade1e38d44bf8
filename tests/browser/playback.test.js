import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { clip, putFile } from "./support/media.js";
import { freePort, PATIENCE_MS, until } from "./support/processes.js";

const LIBRARIES = { "/hls.js": "hls.js/dist/hls.js", "/mpegts.js": "mpegts.js/dist/mpegts.js" };

/** A channel whose picture changes its size every few seconds. */
async function startChannel({ url, api }, playback) {
  await putFile(url, "a.ts", await clip(5));
  await putFile(url, "b.ts", await clip(5, "testsrc2", "480x270"));
  const source = { kind: "playlist", items: ["a.ts", "b.ts"], plays: "forever" };
  await api("POST", "/v1/tasks", { id: "tv", source, playback });
  await until("the channel", async () => (await api("GET", "/v1/tasks/tv")).state === "running");
}

/** A page of somebody else's site, with both libraries. */
async function foreignPage({ test, page }, body) {
  const server = createServer(({ url }, response) => {
    if (LIBRARIES[url]) return response.end(readFileSync(createRequire(import.meta.url).resolve(LIBRARIES[url])));
    response.setHeader("content-type", "text/html");
    response.end(Object.keys(LIBRARIES).map((name) => `<script src="${name}"></script>`).join("") + body);
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  test.after(() => server.close());
  const own = await page.context().newPage();
  own.setDefaultTimeout(PATIENCE_MS);
  await own.goto(`http://localhost:${server.address().port}/`);
  return own;
}

/** Waits until the video has shown both sizes and this many pictures, and has decoded sound. */
function plays(frame, pictures = 80) {
  return frame.waitForFunction((wanted) => {
    const video = document.querySelector("video");
    if (video?.error) throw new Error(video.error.message);
    (window.widths ??= new Set()).add(video?.videoWidth);
    return window.widths.has(320) && window.widths.has(480) && video.webkitAudioDecodedByteCount > 0
      && video.getVideoPlaybackQuality().totalVideoFrames > wanted;
  }, pictures, { polling: 100 });
}

for (const lowLatency of [false, true]) {
  test(`hls.js and the embedded player play elsewhere, with low latency ${lowLatency}`, withConsole(async (ui) => {
    await startChannel(ui, { low_latency: lowLatency, segment_seconds: 1, referrers: ["localhost"] });
    const { token } = await ui.api("POST", "/v1/tasks/tv/playback-tokens", {});
    const embedded = `<iframe src="${ui.url}/play/tv/?token=${token}"></iframe>`;
    const page = await foreignPage(ui, `<video muted autoplay></video>${embedded}`);
    await page.evaluate((url) => {
      const player = new window.Hls();
      window.faults = [];
      player.on("hlsError", (_, { details, fatal, type }) =>
        (fatal || type === "networkError") && window.faults.push(details));
      player.on("hlsBufferAppended", (_, { part }) => (window.hasParts ||= Boolean(part)));
      player.loadSource(url);
      player.attachMedia(document.querySelector("video"));
    }, `${ui.url}/play/tv/index.m3u8?token=${token}`);
    await Promise.all([plays(page), plays(page.frames()[1])]);
    assert.deepEqual(await page.evaluate(() => [window.faults, window.hasParts]), [[], lowLatency]);
    assert.equal((await ui.api("GET", "/v1/tasks/tv")).audience.viewers, 2);
  }));
}

test("mpegts.js plays HTTP-FLV on another site", withConsole(async (ui) => {
  await startChannel(ui, { protocols: ["flv"], access: "public" });
  const page = await foreignPage(ui, "<video muted autoplay></video>");
  await page.evaluate((url) => {
    // It loses the last picture before a change of size, and only this setting takes it over the hole.
    const player = window.mpegts.createPlayer({ type: "flv", isLive: true, url }, { liveBufferLatencyChasing: true });
    player.attachMediaElement(document.querySelector("video"));
    player.load();
  }, `${ui.url}/play/tv/live.flv`);
  await plays(page);
}));

test("an operator turns playback on, monitors it free, and shares a link", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  await startChannel(ui, { protocols: ["flv"] });
  await ui.signIn();
  ui.expectError(/404.*\/preview/);
  await follow("tv");
  await follow("Edit");
  await field("Let viewers watch (HLS)").check();
  await page.getByLabel("Low latency").check();
  await ui.review("playback-form");
  await press("Save changes");
  await press("Watch");
  await plays(await (await page.locator("iframe").elementHandle()).contentFrame(), 40);
  await ui.review("monitor");
  await press("Close");
  assert.deepEqual((await api("GET", "/v1/tasks/tv")).audience,
    { viewers: 0, peak_viewers: 0, viewer_bytes: 0, cdn_bytes: 0 });

  await press("Share");
  await press("Make links");
  const link = await field("Player page").inputValue();
  await ui.review("links");
  await page.goto(link);
  await plays(page, 40);
  const time = () => page.evaluate(() => document.querySelector("video").currentTime);
  const before = await time();
  await field("Go back").press("Home");
  await until("an earlier time", async () => await time() < before - 3);
  await press("Live");
  await until("the newest again", async () => await time() > before);
  await api("POST", "/v1/tasks/tv/stop");
  ui.expectError(/404.*\/play\//);
  await see("The stream has ended.");

  ui.expectError(/403.*\/play\//);
  await page.goto("/play/tv");
  await see("This stream needs a playback token");
}));

const srtPort = await freePort();

test("an encoder's addresses are ready to paste", withConsole(async (ui) => {
  const { page, field, press } = ui;
  await ui.signIn();
  await page.keyboard.press("n");
  await field("Kind").selectOption("ingest");
  await field("Ingest key").fill("a-key-of-sixteen&more");
  await page.getByText("SRT passphrase and UDP").click();
  await field("SRT passphrase").fill("ten letters");
  const address = (key, passphrase) => `srt://127.0.0.1:${srtPort}?streamid=${key}&passphrase=${passphrase}`;
  const shows = (text) => until(text, async () => await field("SRT server").inputValue() === text);
  await shows(address("a-key-of-sixteen%26more", "ten%20letters"));
  assert.equal(await field("RTMP server").count(), 0);
  await field("Let viewers watch (HLS)").check();
  await ui.review("encoder-form");
  await press("Create task");
  await page.getByText("Addresses", { exact: true }).click();
  await shows(address("KEY", "PASSPHRASE"));
  await ui.review("encoder");
}, { RELAYMETER_SRT_LISTEN: `127.0.0.1:${srtPort}` }));

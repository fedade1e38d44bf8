// The time from drawing a 720p picture, through WHIP and WHEP, to showing it in the player page.

import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { until } from "./support/processes.js";
import { publish, WITH_WEBRTC } from "./support/webrtc.js";

const KEY = "a-long-key-of-a-browser";
const [BITS, PICTURES] = [16, 300];

/** Each picture bears the time of its drawing, as stripes. */
function draw(bits) {
  const canvas = Object.assign(document.createElement("canvas"), { width: 1280, height: 720 });
  const pen = document.body.appendChild(canvas).getContext("2d");
  setInterval(() => {
    const now = Date.now();
    for (let bit = 0; bit < bits; bit++) {
      pen.fillStyle = (now >> bit) & 1 ? "white" : "black";
      pen.fillRect(bit * 1280 / bits, 0, 1280 / bits, 720);
    }
  }, 1000 / 30);
}

async function measure(video, [bits, pictures]) {
  const delays = [];
  while (delays.length < pictures) {
    await new Promise((resolve) => video.requestVideoFrameCallback(resolve));
    // Without a graphics card, reading it back through a canvas would take longer than a picture lasts.
    const [shown, frame] = [Date.now(), new VideoFrame(video)];
    const rect = { x: 0, y: 0, width: frame.visibleRect.width, height: 2 };
    const row = new Uint8Array(frame.allocationSize({ rect }));
    await frame.copyTo(row, { rect });
    frame.close();
    const isSet = (bit) => row[Math.floor((bit + 0.5) * rect.width / bits)] > 128;
    const drawn = Array.from({ length: bits }, (_, bit) => isSet(bit) << bit).reduce((a, b) => a + b);
    delays.push((shown - drawn) & (2 ** bits - 1));
  }
  return delays.sort((a, b) => a - b);
}

for (const codec of ["H264", "VP8"]) {
  test(`source to screen with ${codec}`, withConsole(async ({ api, page, test }) => {
    const playback = { protocols: ["whep"], access: "public" };
    await api("POST", "/v1/tasks", { id: "tv", source: { kind: "ingest", key: KEY }, playback });
    const source = await page.context().newPage();
    await source.goto("/");
    await source.evaluate(draw, BITS);
    await publish(source, KEY, codec);
    await until("the stream", async () => (await api("GET", "/v1/tasks/tv")).state === "running");
    await page.goto("/play/tv/");
    await page.bringToFront();
    const delays = await page.locator("video").evaluate(measure, [BITS, PICTURES], { timeout: 120_000 });
    test.diagnostic(`median ${delays[PICTURES / 2]} ms, 99th percentile ${delays[PICTURES * 0.99]} ms`);
  }, WITH_WEBRTC));
}

// The time from drawing a 720p picture, through WHIP and WHEP, to showing it in the player page.

import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { until } from "./support/processes.js";
import { publish, WITH_WEBRTC } from "./support/webrtc.js";

const KEY = "a-long-key-of-a-browser";
const [BITS, PICTURES] = [16, 600];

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
  const [pen, delays] = [new OffscreenCanvas(bits * 3, 1).getContext("2d", { willReadFrequently: true }), []];
  while (delays.length < pictures) {
    await new Promise((resolve) => video.requestVideoFrameCallback(resolve));
    pen.drawImage(video, 0, 0, bits * 3, 1);
    const { data } = pen.getImageData(0, 0, bits * 3, 1);
    const drawn = Array.from({ length: bits }, (_, bit) => (data[bit * 12 + 4] > 128) << bit).reduce((a, b) => a + b);
    delays.push((Date.now() - drawn) & (2 ** bits - 1));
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
    const delays = await page.locator("video").evaluate(measure, [BITS, PICTURES], { timeout: 120_000 });
    test.diagnostic(`median ${delays[PICTURES / 2]} ms, 99th percentile ${delays[PICTURES * 0.99]} ms`);
  }, WITH_WEBRTC));
}

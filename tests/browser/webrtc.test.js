import assert from "node:assert/strict";
import { test } from "node:test";
import { isDeepStrictEqual } from "node:util";

import { withConsole } from "./support/browser.js";
import { decode, startRtmpTarget, until } from "./support/processes.js";
import { colourName, coloursOn, personPage, publish, soundOn, tonesIn, WITH_WEBRTC } from "./support/webrtc.js";

const KEY = "a-long-key-of-a-browser";
const PEOPLE = [["Ann", "red", 440], ["Bob", "lime", 1000], ["<i>Eve</i>", "blue", 1700]];
const TONES = PEOPLE.map(([, , hertz]) => hertz);

async function becomes(what, read, expected) {
  let last;
  await until(what, async () => isDeepStrictEqual((last = await read()), expected))
    .catch((error) => assert.deepEqual(last, expected, `${error.message}: ${JSON.stringify(last)}`));
}

const QUICK = "-analyzeduration 2500000 -fpsprobesize 0";

async function tonesAt(stream) {
  const bytes = await decode(`${QUICK} -i ${stream} -vn -ac 1 -ar 48000 -t 1 -f f32le -`);
  return tonesIn(new Float32Array(new Uint8Array(bytes).buffer), TONES);
}

/** In the middle of each quarter of the picture. */
async function coloursAt(stream) {
  const bytes = await decode(`${QUICK} -i ${stream} -an -vf scale=6:6 -frames:v 1 -pix_fmt rgb24 -f rawvideo -`);
  return [7, 10, 25, 28].map((at) => colourName(bytes.subarray(3 * at)));
}

for (const codec of ["H264", "VP8"]) {
  test(`a browser publishes ${codec} over WHIP, and another watches over WHEP`, withConsole(async (ui) => {
    const { api, page, test } = ui;
    const [target, ann] = await Promise.all([startRtmpTarget(test), personPage(ui, "red", 440)]);
    await api("POST", "/v1/tasks", {
      id: "tv", source: { kind: "ingest", key: KEY }, targets: [{ url: target, key: "out" }],
      playback: { protocols: ["whep"], access: "public" },
    });
    await ann.page.goto(ui.url);
    await publish(ann.page, KEY, codec);
    const task = () => api("GET", "/v1/tasks/tv");
    // Left to itself, a browser sends one keyframe in minutes.
    await until("keyframes every 2 s", async () => (await task()).health?.keyframe_interval_seconds < 2.5);
    assert.equal((await task()).warnings.some((text) => text.includes("VP8")), codec === "VP8");
    await becomes("red", () => coloursAt(`${target}/out`), Array(4).fill("red"));
    await becomes("the tone", () => tonesAt(`${target}/out`), [440]);

    await page.goto("/play/tv/");
    await becomes("red in the player", () => coloursOn(page, "video"), ["red"]);
    await page.locator("video").evaluate((video) => (video.muted = false));
    await becomes("the tone in the player", async () => tonesIn(await soundOn(page), TONES), [440]);
    await until("the viewer's bytes", async () => (await task()).audience.viewer_bytes > 0);
    await page.goto("about:blank");
    await until("the viewer to leave", async () => (await task()).audience.viewers === 0);
    await ann.page.evaluate(() => window.publishing.abort());
    await until("the goodbye", async () => (await task()).reason === "publisher_left");
  }, WITH_WEBRTC));
}

test("three guests see and hear each other, are mixed and relayed, and are billed", withConsole(async (ui) => {
  const { api, page, test, press, see, field } = ui;
  const target = await startRtmpTarget(test);
  const stream = `${target}/out`;
  await api("POST", "/v1/accounts", { id: "talk", plan: "alibaba-rtc", allow_private_networks: true });
  await api("POST", "/v1/tasks", {
    id: "panel", account: "talk", name: "The panel", targets: [{ url: target, key: "out" }],
    source: { kind: "mix", width: 320, height: 180, frame_rate: 15 },
  });
  await ui.signIn();
  ui.expectError(/404.*\/preview/);
  await page.goto("/#/tasks/panel");
  const guests = [];
  for (const [name, colour, hertz] of PEOPLE) {
    await press("Invite");
    await field("Name").fill(name);
    await press("Make link");
    const link = await field("Guest's link").inputValue();
    await press("Close");
    const guest = await personPage(ui, colour, hertz);
    await guest.page.goto(link);
    await becomes("the preview", () => coloursOn(guest.page, ".own video"), [colour]);
    // Eve is only heard.
    if (colour === "blue") await guest.field("Camera").selectOption("No camera");
    await guest.press("Join");
    await guest.see("Waiting for the host");
    guests.push(guest);
  }
  const [ann, bob, eve] = guests;
  await see("Asked at");
  await ui.review("guests");
  assert.equal((await api("GET", "/v1/tasks/panel")).billable_seconds, 0);
  for (const [name] of PEOPLE) {
    await press(`Admit: ${name}`);
    await ui.button(`Hold: ${name}`).waitFor();
  }

  const hears = (guest, tones) => becomes("the others", async () => tonesIn(await soundOn(guest.page), TONES), tones);
  for (const [guest, colours] of [[ann, ["", "lime"]], [bob, ["", "red"]], [eve, ["lime", "red"]]]) {
    await becomes("the others", () => coloursOn(guest.page, ".other video"), colours);
    await hears(guest, TONES.filter((_, at) => guests[at] !== guest));
  }
  await ann.see("<i>Eve</i>");
  await ann.review("call");
  await becomes("the mix", () => coloursAt(stream), ["red", "lime", "", ""]);
  await becomes("all voices", () => tonesAt(stream), TONES);

  await press("Mute: Bob");
  await bob.see("The host has muted you");
  await hears(ann, [1700]);
  await becomes("no Bob", () => tonesAt(stream), [440, 1700]);
  await press("Remove: Ann");
  await press("Remove guest");
  await ann.see("the host has removed you");
  await becomes("no Ann", () => coloursOn(eve.page, ".other video"), ["lime"]);
  await Promise.all([bob.press("Leave"), eve.press("Leave")]);
  await until("the end of the call", async () => (await api("GET", "/v1/tasks/panel")).reason === "publisher_left");
  await api("POST", "/v1/tasks/panel/stop");

  // Each of the six streams is one record, rounded up to minutes by itself, as is the mix.
  const day = (offset) => new Date(Date.now() + offset * 86_400_000).toISOString().slice(0, 10);
  const lines = (await api("GET", `/v1/exports/${day(-1)}?to=${day(1)}&account=talk&format=json`)).items;
  const phases = (await api("GET", "/v1/tasks/panel/timeline")).items.filter(({ state }) => state === "running");
  const minutes = Math.ceil((Date.parse(phases[0].end) - Date.parse(phases[0].start)) / 60_000);
  const priced = lines.filter(({ amount }) => amount);
  const shape = priced.map(({ charge, dimensions, unit_price: price }) => `${charge} ${dimensions.class} ${price}`);
  const [video, audio] = ["calls 480p 0.00171", "calls audio 0.00086"];
  assert.deepEqual([phases.length, shape.sort()], [1, [video, video, video, audio, audio, "mixing 480p 0.00171"]]);
  assert.equal(new Set(priced.map(({ task }) => task)).size, 4);
  const streams = 7;
  const total = priced.reduce((sum, { quantity }) => sum + Number(quantity), 0);
  assert.ok(total >= streams && total <= streams * minutes, JSON.stringify(priced));
  assert.deepEqual(guests.flatMap(({ faults }) => faults).filter((fault) => !/403.*\/guest/.test(fault)), []);
}, WITH_WEBRTC));

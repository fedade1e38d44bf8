// The page at /play/TASK/. It starts muted, since browsers let nothing else play unasked.

import { box, fill, h } from "../lib/dom.js";
import { bitrate, capital } from "../lib/format.js";
import { load, pause, Refusal } from "../lib/load.js";
import { Feed, TooHeavy } from "./feed.js";
import { readVariants } from "./playlists.js";

const RETRY_MS = 2000;
/** With one id for all attempts, so that the page counts as one viewer. */
const INDEX = `index.m3u8${location.search ? `${location.search}&` : "?"}viewer=${
  crypto.getRandomValues(new BigUint64Array(1))[0].toString(16)}`;

const video = h("video", { controls: true, autoplay: true, playsinline: true });
const message = h("div", { class: "message", role: "status" }, "Connecting…");
const live = h("button", { onclick: () => goTo(Infinity) }, "Live");
const place = h("input", { type: "range", step: "any", "aria-label": "Go back", onchange: () => goTo(+place.value) });
const quality = h("select", { "aria-label": "Quality", hidden: true, onchange: () => attempt.abort() });

/** @type {Feed | undefined} */
let feed;
let attempt = new AbortController();
/** How many of the best variants have proved too heavy. */
let stepsDown = 0;

/** @param {number} time */
function goTo(time) {
  if (!feed) return;
  const { end } = feed.span();
  feed.isLive = time >= end - 1;
  feed.goTo(Math.min(time, end));
  video.play().catch(() => {});
}

function showPlace() {
  const { start, end } = feed?.span() ?? { start: 0, end: 0 };
  live.ariaPressed = `${Boolean(feed?.isLive)}`;
  if (place.matches(":active")) return;
  Object.assign(place, { min: start, max: end, value: feed?.isLive ? end : video.currentTime });
}

/** @param {AbortSignal} signal */
async function play(signal) {
  const listed = await readVariants(await load(INDEX, signal));
  if (!window.MediaSource) {
    // An iPhone plays HLS by itself, and in no other way.
    video.src = INDEX;
    return new Promise((resolve, reject) => Object.assign(video, { onended: resolve, onerror: reject }));
  }
  const variants = listed.filter(({ codecs }) => MediaSource.isTypeSupported(`video/mp4; codecs="${codecs}"`));
  if (!variants.length) throw new Refusal(415, `this browser cannot play ${listed[0].codecs}`);
  const names = variants.map(({ height, bandwidth }) => (height ? `${height}p` : bitrate(bandwidth / 1000)));
  const [selected, chosen] = [quality.selectedIndex, variants[quality.selectedIndex - 1]];
  fill(quality, ["Automatic", ...names].map((name, at) => h("option", { selected: at === selected }, name)));
  quality.hidden = variants.length < 2;
  const hasLighter = Boolean(variants[stepsDown + 1]?.height);
  feed = new Feed(video, chosen ?? variants[stepsDown] ?? variants[0], !chosen && hasLighter);
  await feed.run(signal);
  if (!video.ended) await new Promise((resolve) => (video.onended = resolve));
}

async function keepPlaying() {
  for (;;) {
    attempt = new AbortController();
    try {
      await play(attempt.signal);
      return fill(message, "The stream has ended.");
    } catch (error) {
      const isWanted = attempt.signal.aborted || error instanceof TooHeavy;
      attempt.abort();
      if (error instanceof TooHeavy) stepsDown++;
      if (isWanted) continue;
      fill(message, error instanceof Refusal ? `${capital(error.message)}.` : "Reconnecting…");
      if (error instanceof Refusal && [403, 415].includes(error.status)) return video.pause();
      await pause(error instanceof Refusal && error.status === 404 ? 5 * RETRY_MS : RETRY_MS);
    }
  }
}

video.muted = true;
video.oncanplay = () => fill(message);
video.onpause = () => feed && !video.ended && (feed.isLive = false);
video.ontimeupdate = showPlace;
document.body.append(video, message, ...window.MediaSource ? [box("bar", live, place, quality)] : []);
keepPlaying();

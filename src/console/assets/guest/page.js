// The page at /join/TASK/. The token is the link's fragment, which browsers send to no server by themselves.

import { box, fill, h } from "../lib/dom.js";
import { capital } from "../lib/format.js";
import { load, pause, Refusal } from "../lib/load.js";
import { notice } from "../ui/parts.js";
import { call, tile } from "./call.js";
import { deviceFields, troubleText } from "./devices.js";

const RETRY_MS = 1000;
const headers = { authorization: `Bearer ${encodeURIComponent(location.hash.slice(1))}` };

const [title, status, own] = [h("h1", {}, "Join the show"), h("div", { role: "status" }), tile("own")];
const [tiles, controls] = [box("tiles", own.element), box("stack")];
const joiner = h("button", { class: "primary", onclick: () => (visit ? leave() : join()) }, "Join");
const muter = h("button", { onclick: () => setMuted(!isMuted) }, "Mute");

/** @type {ReturnType<typeof deviceFields> | undefined} */
let devices;
/** Settled once the chosen devices are open. @type {Promise<MediaStream | null>} */
let opened = Promise.resolve(null);
/** From Join until Leave. @type {AbortController | undefined} */
let visit;
let connection = new AbortController();
let isMuted = false;

/** @param {"warn" | "bad" | "good" | "busy"} tone @param {string} text */
const say = (tone, text) => fill(status, notice(tone, text));

/** @param {string} method @param {AbortSignal} signal @returns {Promise<Json>} */
const invitation = async (method, signal) => (await load("guest", signal, { method, headers })).json();

/** @param {boolean} wanted */
async function setMuted(wanted) {
  [isMuted, muter.textContent] = [wanted, wanted ? "Unmute" : "Mute"];
  (await opened)?.getAudioTracks().forEach((track) => (track.enabled = !isMuted));
}

function openDevices() {
  opened = opened.then(() => devices?.open() ?? null).catch((error) => {
    leave();
    say("bad", troubleText(error));
    return null;
  });
  opened.then((stream) => ([own.video.srcObject, joiner.disabled] = [stream, !stream]));
  setMuted(isMuted);
  // A call goes on with the new devices.
  connection.abort();
}

/** @param {import("./call.js").Roll} roll */
function showRoll({ is_open: isOpen, muted }) {
  if (!isOpen) say("busy", "You are in. The call opens when the show starts, and you are on air from then on.");
  else if (muted) say("warn", "You are in the show. The host has muted you.");
  else say("good", "You are in the show.");
}

/** @param {AbortSignal} signal */
async function takePart(signal) {
  if (!(await invitation("POST", signal)).admitted) return say("busy", "Waiting for the host to let you in…");
  const stream = await opened;
  connection = new AbortController();
  if (!stream) return;
  const hasConnected = await call(headers, stream, AbortSignal.any([signal, connection.signal]), tiles, showRoll);
  if (signal.aborted) return;
  say("warn", hasConnected ? "Reconnecting…" : "The call does not get through this network. Trying again…");
}

async function join() {
  const { signal } = (visit = new AbortController());
  [joiner.textContent, joiner.className] = ["Leave", "risky"];
  say("busy", "Connecting…");
  while (!signal.aborted) {
    await takePart(signal).catch((error) => signal.aborted || complain(error));
    await pause(RETRY_MS);
  }
}

function leave() {
  visit?.abort();
  [visit, joiner.textContent, joiner.className] = [undefined, "Join", "primary"];
  say("busy", "You have left. Nobody sees or hears you.");
}

/** @param {unknown} error */
function complain(error) {
  const isFinal = error instanceof Refusal && [403, 410].includes(error.status);
  if (isFinal) {
    leave();
    devices?.close();
    tiles.hidden = controls.hidden = true;
  }
  const text = error instanceof Refusal ? `${capital(error.message)}.` : "The service cannot be reached.";
  say(isFinal ? "bad" : "warn", text);
}

async function begin() {
  const { show, name, width, height } = await invitation("GET", new AbortController().signal);
  document.title = title.textContent = show ?? title.textContent;
  own.caption.textContent = `${name} (you)`;
  devices = deviceFields({ width, height }, openDevices);
  fill(controls, devices.element, box("actions", joiner, muter));
  say("busy", "Check your camera and microphone, and then join. Nobody sees or hears you yet.");
  tiles.hidden = false;
  openDevices();
}

// A guest never hears itself.
own.video.muted = tiles.hidden = joiner.disabled = true;
addEventListener("hashchange", () => location.reload());
document.body.append(h("main", { class: "stack" }, title, status, tiles, controls));
begin().catch(complain);

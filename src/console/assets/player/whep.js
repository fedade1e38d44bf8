// The page at /play/TASK/ for a task that offers WHEP. Where WebRTC does not get through, it changes to HLS if it can.

import { fill, h } from "../lib/dom.js";
import { capital } from "../lib/format.js";
import { pause, Refusal } from "../lib/load.js";
import { runSession } from "../lib/webrtc.js";

const RETRY_MS = 2000;

const video = h("video", { controls: true, autoplay: true, playsinline: true });
const message = h("div", { class: "message", role: "status" }, "Connecting…");

/** @param {RTCPeerConnection} connection */
function receive(connection) {
  const tracks = ["video", "audio"].map((kind) =>
    connection.addTransceiver(kind, { direction: "recvonly" }).receiver.track);
  // An element waits for every track that it has, and a stream may have no video.
  const stream = new MediaStream();
  tracks.forEach((track) => (track.onunmute = () => stream.addTrack(track)));
  video.srcObject = stream;
}

async function changeToHls() {
  const query = new URLSearchParams(location.search);
  query.set("protocol", "hls");
  const answer = await fetch(`index.m3u8?${query}`, { method: "HEAD" }).catch(() => null);
  if (answer?.ok) location.search = `${query}`;
}

async function keepPlaying() {
  for (;;) {
    try {
      const hasConnected = await runSession(`whep${location.search}`, {}, new AbortController().signal, receive);
      fill(message, hasConnected ? "Reconnecting…" : "The stream does not get through this network.");
      if (!hasConnected) await changeToHls();
    } catch (error) {
      const status = error instanceof Refusal ? error.status : 0;
      fill(message, error instanceof Refusal ? `${capital(error.message)}.` : "Reconnecting…");
      if (status === 403) return;
      if ([0, 409, 422].includes(status)) await changeToHls();
    }
    await pause(RETRY_MS);
  }
}

video.muted = true;
video.onplaying = () => fill(message);
document.body.append(video, message);
keepPlaying();

// One connection of a guest: its own camera and microphone go out, and the other guests come in.

import { h } from "../lib/dom.js";
import { runSession } from "../lib/webrtc.js";

/** Tracks for all of them are offered at once, so nothing is negotiated when one comes or goes. */
const MOST_OTHERS = 7;
const BITS_PER_PIXEL_AND_SECOND = 3;

/** @typedef {{slot: number, name: string, muted: boolean, has_video: boolean}} Other */
/** @typedef {{is_open: boolean, muted: boolean, others: Other[]}} Roll */

/** @param {string} kind */
export function tile(kind) {
  const [video, caption] = [h("video", { autoplay: true, playsinline: true }), h("figcaption")];
  return { element: h("figure", { class: `tile ${kind}` }, video, caption), video, caption };
}

/** @param {RTCPeerConnection} connection @param {MediaStream} stream */
async function send(connection, stream) {
  for (const track of stream.getTracks()) {
    const { width = 0, height = 0 } = track.getSettings();
    const sendEncodings = [width ? { maxBitrate: width * height * BITS_PER_PIXEL_AND_SECOND } : {}];
    const { sender } = connection.addTransceiver(track, { direction: "sendonly", streams: [stream], sendEncodings });
    if (!width) continue;
    // Each change of size would begin a new record on the bill.
    await sender.setParameters({ ...sender.getParameters(), degradationPreference: "maintain-resolution" });
  }
}

/**
 * Returns as `runSession` does.
 * @param {Record<string, string>} headers @param {MediaStream} stream @param {AbortSignal} signal
 * @param {Element} tiles Where the others are shown. @param {(roll: Roll) => void} onRoll
 */
export async function call(headers, stream, signal, tiles, onRoll) {
  const slots = Array.from({ length: MOST_OTHERS }, () => ({ ...tile("other"), shown: "" }));

  /** @param {Roll} roll @param {MediaStreamTrack[][]} tracks */
  function show(roll, tracks) {
    slots.forEach((slot, at) => {
      const other = roll.others.find((each) => each.slot === at);
      const wanted = other ? `${other.name} ${other.has_video}` : "";
      slot.caption.textContent = other ? other.name + (other.muted ? " (muted)" : "") : "";
      if (wanted === slot.shown) return;
      slot.shown = wanted;
      slot.video.srcObject = other ? new MediaStream(tracks[at].slice(0, other.has_video ? 2 : 1)) : null;
      if (other) tiles.append(slot.element);
      else slot.element.remove();
    });
    onRoll(roll);
  }

  /** @param {RTCPeerConnection} connection */
  async function prepare(connection) {
    await send(connection, stream);
    const tracks = slots.map(() =>
      ["audio", "video"].map((kind) => connection.addTransceiver(kind, { direction: "recvonly" }).receiver.track));
    connection.createDataChannel("roll").onmessage = ({ data }) => show(JSON.parse(data), tracks);
  }
  return runSession("call", headers, signal, prepare).finally(() => slots.forEach(({ element }) => element.remove()));
}

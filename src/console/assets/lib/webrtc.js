// A WebRTC session with the service, made as WHIP and WHEP make theirs.

import { load } from "./load.js";

/** After this, a connection that has not come up or has stopped answering is given up. */
const PATIENCE_MS = 10_000;

/** @param {string} links The answer's Link headers. @returns {RTCIceServer[]} */
function iceServers(links) {
  const found = links.matchAll(/<([^>]+)>; rel="ice-server"(?:; username="([^"]*)"; credential="([^"]*)")?/g);
  return [...found].map(([, urls, username, credential]) => (username ? { urls, username, credential } : { urls }));
}

/**
 * Offers the tracks that `prepare` adds, and returns once the session has ended: true if it had ever connected.
 * @param {string} address @param {Record<string, string>} headers @param {AbortSignal} signal
 * @param {(connection: RTCPeerConnection) => unknown} prepare
 */
export async function runSession(address, headers, signal, prepare) {
  const [connection, over] = [new RTCPeerConnection({ bundlePolicy: "max-bundle" }), new AbortController()];
  try {
    await prepare(connection);
    const offer = await connection.createOffer();
    const request = { method: "POST", headers: { ...headers, "content-type": "application/sdp" }, body: offer.sdp };
    const answer = await load(address, signal, request);
    const goodbye = () =>
      fetch(`${answer.headers.get("location")}`, { method: "DELETE", keepalive: true }).catch(() => {});
    addEventListener("pagehide", goodbye, { signal: over.signal });
    // Candidates are gathered from here on, so the service's STUN and TURN servers are in time.
    const servers = iceServers(answer.headers.get("link") ?? "");
    connection.setConfiguration({ ...connection.getConfiguration(), iceServers: servers });
    await connection.setLocalDescription(offer);
    await connection.setRemoteDescription({ type: "answer", sdp: await answer.text() });
    return await ending(connection, AbortSignal.any([signal, over.signal])).finally(goodbye);
  } finally {
    over.abort();
    connection.close();
  }
}

/** @param {RTCPeerConnection} connection @param {AbortSignal} signal @returns {Promise<boolean>} */
function ending(connection, signal) {
  return new Promise((resolve) => {
    let hasConnected = false;
    const end = () => resolve(hasConnected);
    let timer = setTimeout(end, signal.aborted ? 0 : PATIENCE_MS);
    signal.addEventListener("abort", end);
    connection.onconnectionstatechange = () => {
      const state = connection.connectionState;
      if (state === "connecting") return;
      clearTimeout(timer);
      if (state === "connected") hasConnected = true;
      else timer = setTimeout(end, state === "disconnected" ? PATIENCE_MS / 2 : 0);
    };
    // Only the transport tells that the service has hung up.
    const transport = connection.getReceivers()[0].transport;
    transport?.addEventListener("statechange", () => transport.state === "closed" && end());
  });
}

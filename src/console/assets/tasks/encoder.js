// Where an encoder publishes, and how its connection is doing.

import { get } from "../lib/api.js";
import { box, fill, h, update } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { copyables } from "../ui/copy.js";
import { field, input, MASK, numberOf, textOf } from "../ui/form.js";
import { card, facts, note, notice } from "../ui/parts.js";

/** @param {Json} source @param {Json} ports The reply of `/v1/ingest`. */
function addresses({ key, passphrase, udp }, { rtmp, rtmps, srt, webrtc }) {
  const host = location.hostname;
  /** @param {string} secret @param {string} standIn */
  const spelled = (secret, standIn) => (!secret || secret === MASK ? standIn : encodeURIComponent(secret));
  const options = `streamid=${spelled(key, "KEY")}`
    + (passphrase ? `&passphrase=${spelled(passphrase, "PASSPHRASE")}` : "");
  const rows = copyables([
    ["RTMP server", rtmp !== null && !passphrase && `rtmp://${host}:${rtmp}/live`],
    ["RTMPS server", rtmps !== null && !passphrase && `rtmps://${host}:${rtmps}/live`],
    ["SRT server", srt !== null && `srt://${host}:${srt}?${options}`],
    ["WHIP server", webrtc !== null && !passphrase && `${location.origin}/whip`],
    ["UDP address", udp?.port && `udp://${udp.group ?? host}:${udp.port}?pkt_size=1316`],
  ]);
  if (!rows.some(Boolean)) return notice("warn", "This node has no port at which it takes such an encoder.");
  const forWhip = webrtc !== null && " For WHIP, choose that service, with the ingest key as the bearer token.";
  return [rows, note("In OBS, choose Custom. Its stream key is the ingest key for RTMP, and empty for SRT.", forWhip)];
}

/** The part of a form for a source that an encoder publishes. @param {string} name @param {Json} saved */
export function encoderFields(name, saved) {
  const key = input(`${name}.key`, saved.key, { required: true, class: "code" });
  const passphrase = input(`${name}.passphrase`, saved.passphrase, { class: "code" });
  const port = input(`${name}.udp.port`, saved.udp?.port, { type: "number", min: 1, max: 65535 });
  const [group, sender] = ["group", "sender"].map((part) => input(`${name}.udp.${part}`, saved.udp?.[part]));
  const shown = box("stack");
  /** @type {Promise<Json> | undefined} */
  let ports;

  function read() {
    const udp = { port: numberOf(port), group: textOf(group), sender: textOf(sender) };
    const hasUdp = Object.values(udp).some(Boolean);
    return { key: textOf(key), passphrase: passphrase.value || null, udp: hasUdp ? udp : null };
  }

  async function show() {
    // The form works without them.
    const known = await (ports ??= get("/v1/ingest")).catch(() => null);
    fill(shown, known && addresses(read(), known));
  }

  const element = h("div", { class: "stack", oninput: show },
    field("Ingest key", key, "Copy it now. It is hidden once it is saved."), shown,
    h("details", { open: Boolean(saved.passphrase || saved.udp) }, h("summary", {}, "SRT passphrase and UDP"),
      box("stack",
        field("SRT passphrase", passphrase, "10 to 79 characters. With one, RTMP and WHIP are refused."),
        box("row", field("UDP port", port, "One that the service offers."),
          field("Multicast group", group, "Empty means unicast."),
          field("Only from", sender, "The encoder's address.")))));
  return { element, read, show };
}

/** @param {IngestLink} link */
function linkFacts({ protocol, round_trip_ms: trip, loss_percent: loss, dropped_packets: dropped, latency_ms: ms }) {
  return facts([
    ["Connected over", protocol === "webrtc" ? "WebRTC" : protocol.toUpperCase()],
    ["Round trip", trip !== null && `${trip} ms`],
    ["Loss", loss !== null && `${loss}%`],
    ["Not recovered", dropped !== null && count(dropped, "packet")],
    ["Latency", ms !== null && `${ms} ms`],
  ]);
}

export function encoderPanel() {
  const [link, shown] = [box(""), box("stack")];
  const key = input("key", "", { class: "code", oninput: draw });
  const element = card("Encoder", null, box("stack", link, h("details", {}, h("summary", {}, "Addresses"), box("stack",
    field("Ingest key", key, "A saved key is hidden. Enter it to complete the SRT address; it is not sent anywhere."),
    shown))));
  /** @type {Json} */
  let source;
  /** @type {Json} */
  let ports;

  function draw() {
    fill(shown, addresses({ ...source, key: textOf(key) }, ports));
  }

  /** @param {Task} task */
  async function show(task) {
    element.hidden = task.source?.kind !== "ingest" || task.state === "ended";
    if (element.hidden) return;
    update(link, task.health?.ingest ? linkFacts(task.health.ingest) : note("No encoder is on air."));
    if (JSON.stringify(source) === JSON.stringify(task.source)) return;
    [ports, source] = [await get("/v1/ingest"), task.source];
    draw();
  }
  return { element, show };
}

// The part of a form for letting viewers watch.

import { box, h } from "../lib/dom.js";
import { checkbox, field, input, linesOf, numberOf, select, textArea, textOf, tick } from "../ui/form.js";
import { note } from "../ui/parts.js";
import { renditionText } from "./describe.js";
import { RENDITIONS } from "./target-fields.js";

const PROTOCOLS = ["hls", "flv", "whep"];
/** @type {Choice[]} */
const ACCESS = [["signed", "Those with a link that expires"], ["public", "Anyone"]];

/** @param {Json} [saved] */
export function playbackFields(saved) {
  const boxes = PROTOCOLS.map((name) => checkbox(`playback.${name}`, saved?.protocols.includes(name)));
  const [[hls, flv, whep], protocols] = [boxes, () => PROTOCOLS.filter((_, at) => boxes[at].checked)];
  const access = select("playback.access", ACCESS, saved?.access);
  const lowLatency = checkbox("playback.low_latency", saved?.low_latency);
  const original = checkbox("playback.original", saved?.original ?? true);
  const back = input("playback.window_seconds", saved?.window_seconds, { type: "number", min: 1, placeholder: "30" });
  const most = input("playback.max_viewers", saved?.max_viewers, { type: "number", min: 1 });
  const referrers = textArea("playback.referrers", saved?.referrers?.join("\n"),
    { rows: 2, placeholder: "*.example.com" });
  const secret = input("playback.cdn_secret", saved?.cdn_secret, { class: "code" });
  /** @type {Json[]} */
  const own = saved?.renditions ?? [];
  const offered = [...own, ...RENDITIONS.filter((usual) => own.every((each) => each.height !== usual.height))];
  const renditions = offered.map((_, at) => checkbox(`playback.renditions[${at}]`, at < own.length));

  const more = box("stack",
    field("Who may watch", access),
    tick("Low latency: about two seconds behind the source", lowLatency),
    h("details", { open: own.length > 0 }, h("summary", {}, "Qualities"), box("stack",
      tick("The source's own", original), offered.map((each, at) => tick(renditionText(each), renditions[at])),
      note("Each further quality is billed as transcoding."))),
    h("details", { open: Boolean(saved?.referrers || saved?.max_viewers || saved?.cdn_secret) },
      h("summary", {}, "Going back, limits and CDN"), box("stack",
        box("row", field("Seconds to go back", back, "Up to 14,400, or 600 with low latency."),
          field("Most viewers at once", most)),
        field("Sites that may embed it", referrers, "One host a line. Empty means any."),
        field("CDN secret", secret, "A CDN that sends it as X-CDN-Secret is metered as origin traffic."))));
  const offer = () => (more.hidden = !protocols().length);
  boxes.forEach((each) => (each.onchange = offer));
  offer();

  function read() {
    if (!protocols().length) return null;
    const chosen = offered.filter((_, at) => renditions[at].checked);
    return {
      protocols: protocols(), access: access.value,
      low_latency: lowLatency.checked && hls.checked, original: original.checked, renditions: chosen,
      window_seconds: numberOf(back), max_viewers: numberOf(most), referrers: linesOf(referrers),
      cdn_secret: textOf(secret),
    };
  }

  const choices = box("actions", tick("Let viewers watch (HLS)", hls), tick("Offer HTTP-FLV", flv),
    tick("Offer WebRTC (WHEP)", whep));
  return { element: box("stack", choices, more), read };
}

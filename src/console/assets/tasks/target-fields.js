// The part of a form that describes targets, with presets for the large platforms.

import { box, fill, h } from "../lib/dom.js";
import { checkbox, field, input, numberOf, select, textOf, tick } from "../ui/form.js";
import { button, note } from "../ui/parts.js";
import { renditionText } from "./describe.js";
import { textFields } from "./text-fields.js";

/** @typedef {{name: string, title: string, url: string, keyHint: string}} Preset */

/** @type {Preset} */
const CUSTOM = { name: "server", title: "Custom server", url: "", keyHint: "Leave it empty if the URL holds it." };

/** @type {Preset[]} */
const PRESETS = [
  { name: "youtube", title: "YouTube", url: "rtmps://a.rtmps.youtube.com/live2", keyHint: "YouTube Studio › Go live." },
  { name: "twitch", title: "Twitch", url: "rtmp://live.twitch.tv/app", keyHint: "Creator Dashboard › Settings." },
  { name: "facebook", title: "Facebook", url: "rtmps://live-api-s.facebook.com:443/rtmp", keyHint: "Live Producer." },
  CUSTOM,
];

const EXTRA_CODECS = ["av1", "vp9"];

export const RENDITIONS = [[1920, 1080, 4500], [1280, 720, 2500], [854, 480, 1200], [640, 360, 800]]
  .map(([width, height, kbps]) => ({ codec: "h264", width, height, bitrate_kbps: kbps }));

/** @param {Preset} preset @param {Partial<Target>} target @param {() => void} remove */
function targetRow(preset, target, remove) {
  const isSaved = target.enabled !== undefined;
  // A saved target keeps its name, which is what ties it to its hidden key.
  const name = input("name", target.name, { required: true, readonly: isSaved });
  const url = input("url", target.url, { required: true, placeholder: "rtmp://server.example/live" });
  const key = input("key", target.key, { required: preset !== CUSTOM && !isSaved, class: "code" });
  const renditions = [null, ...(target.transcode ? [target.transcode] : []), ...RENDITIONS];
  const quality = select("transcode",
    renditions.map((each, at) => [`${at}`, each ? renditionText(each) : "Same as the source"]),
    target.transcode ? "1" : "0");
  const codecs = EXTRA_CODECS.map((codec) => checkbox(codec, target.extra_codecs?.includes(codec)));
  const copyAudio = checkbox("copy_audio", target.copy_audio);
  const enabled = checkbox("enabled", target.enabled ?? true);
  const audio = input("audio", target.audio, { pattern: "\\d+|[A-Za-z]{2,3}" });
  const republish = input("republish_after_minutes", target.republish_after_minutes, { type: "number", min: 1 });
  const texts = textFields(target.transcode?.texts);
  const rendition = () => renditions[Number(quality.value)];
  quality.onchange = () => texts.offer(Boolean(rendition()));
  texts.offer(Boolean(rendition()));
  const more = h("details", { open: Boolean(audio.value || republish.value || texts.read()) },
    h("summary", {}, "Audio track, time limit and text"), box("stack",
      box("row", field("Audio track to send", audio, "Its number from 0, or a language such as de."),
        field("Republish after minutes", republish, "Facebook cuts a stream at 480.")),
      texts.element));
  const askedCodecs = () => EXTRA_CODECS.filter((_, at) => codecs[at].checked);
  const element = h("div", { class: "target stack", role: "group", "aria-label": preset.title },
    h("header", {}, h("h3", {}, preset.title), button("Remove", remove, { class: "small" })),
    target.destination
      ? note(`Its address and key are those of the saved destination ${target.destination}.`)
      : box("row", field("Server URL", url), field("Stream key", key, preset.keyHint)),
    box("row", field("Target name", name), field("Quality", quality)),
    box("actions", tick("Enabled", enabled),
      codecs.map((control, at) => tick(`Takes ${EXTRA_CODECS[at].toUpperCase()} as it is`, control)),
      tick("Takes any AAC as it is, such as 5.1", copyAudio)),
    more);
  return {
    element,
    focus: () => (target.destination ? name : url.value ? key : url).focus(),
    /** @param {number} at */
    number(at) {
      Object.entries({
        name, url, key, transcode: quality, extra_codecs: codecs[0], copy_audio: copyAudio, audio,
        republish_after_minutes: republish,
      }).forEach(([part, control]) => (control.name = `targets[${at}].${part}`));
      texts.rename(`targets[${at}].transcode.texts`);
    },
    // The key is opaque, so it is not trimmed.
    read: () => ({
      name: textOf(name), destination: target.destination ?? null,
      transcode: rendition() && { ...rendition(), texts: texts.read() },
      audio: /^\d+$/.test(audio.value) ? Number(audio.value) : textOf(audio),
      republish_after_minutes: numberOf(republish),
      ...(!target.destination && { url: textOf(url), key: key.value || null }),
      extra_codecs: askedCodecs(), copy_audio: copyAudio.checked, enabled: enabled.checked,
      // A new target may be given the name of one that was removed, and must get nothing of that one's.
      ...(!isSaved && { passphrase: null, h265: null }),
    }),
  };
}

/** @param {Target[] | undefined} targets @param {Json[]} destinations The saved ones of every account. */
export function targetFields(targets = [], destinations) {
  /** @type {ReturnType<typeof targetRow>[]} */
  let rows = [];
  const shown = box("stack");

  function changed() {
    rows.forEach((row, at) => row.number(at));
    shown.dispatchEvent(new Event("input", { bubbles: true }));
  }

  /** @param {Preset} preset @param {Partial<Target>} target */
  function add(preset, target) {
    const row = targetRow(preset, target, () => {
      rows = rows.filter((other) => other !== row);
      row.element.remove();
      adders[0].focus();
      changed();
    });
    rows.push(row);
    shown.append(row.element);
    changed();
    return row;
  }

  /** @param {string} base */
  function freeName(base) {
    const taken = new Set([...targets, ...rows.map((row) => row.read())].map((target) => target.name));
    let name = base;
    for (let number = 2; taken.has(name); number++) name = `${base}-${number}`;
    return name;
  }

  const adders = PRESETS.map((preset) =>
    button(`+ ${preset.title}`, () => add(preset, { name: freeName(preset.name), url: preset.url }).focus()));
  const savedAdders = box("actions");

  /** @param {Partial<Target>} target */
  function presetOf({ url, destination }) {
    if (!destination) return PRESETS.find((preset) => preset.url === url) ?? CUSTOM;
    return { ...CUSTOM, title: destinations.find(({ id }) => id === destination)?.name || destination };
  }

  /** @param {string} account */
  function offerSavedOf(account) {
    fill(savedAdders, destinations.filter((each) => each.account === account).map(({ id, name }) => {
      const addIt = () => add(presetOf({ destination: id }), { name: freeName(id), destination: id }).focus();
      return button(`+ Saved: ${name || id}`, addIt);
    }));
  }

  targets.forEach((target) => add(presetOf(target), target));
  const element = box("stack", shown, savedAdders, box("actions", adders));
  return { element, offerSavedOf, read: () => rows.map((row) => row.read()) };
}

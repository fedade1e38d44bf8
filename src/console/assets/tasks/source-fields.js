// The part of a form that describes a source, with its test button.

import { newId, send } from "../lib/api.js";
import { box, fill, h } from "../lib/dom.js";
import { capital } from "../lib/format.js";
import { picturesOf } from "../library/files.js";
import { checkbox, field, input, linesOf, MASK, select, suggest, textOf, tick, withoutNulls } from "../ui/form.js";
import { button, note, notice } from "../ui/parts.js";
import { readRefusal } from "../ui/refusal.js";
import { mediaText } from "./describe.js";
import { encoderFields } from "./encoder.js";
import { entryFields } from "./entry-fields.js";
import { mixFields } from "./mix-fields.js";

/** @type {Choice[]} */
const KINDS = [
  ["live", "A live stream to pull"],
  ["ingest", "An encoder that publishes here"],
  ["playlist", "A playlist of files"],
  ["image", "A still image"],
  ["mix", "A mix of several sources"],
];

/** A patch has to clear what another kind of source left behind. Backups have fields of their own. */
const CLEARED = {
  url: null, username: null, password: null, headers: null, key: null, items: null, plays: null, local: null,
  tracks: null, shuffle: null, picture: null, backup: null, backup_limit_minutes: null, backup_before_show: null,
  passphrase: null, udp: null, width: null, height: null, frame_rate: null, bitrate_kbps: null, layout: null,
  inputs: null, background_color: null, background_image: null, low_delay: null, guests: null,
};

/** @param {string} name The source's field in a task. @param {Record<string, string>} saved */
function headerFields(name, saved = {}) {
  const lines = Object.entries(saved).map(([header, value]) => `${header}: ${value}`);
  const text = h("textarea", { name: `${name}.headers`, rows: 2, spellcheck: "false" }, lines.join("\n"));
  const element = h("details", { open: lines.length > 0 }, h("summary", {}, "HTTP headers"),
    field("Headers", text, "One a line, as in “Authorization: Bearer TOKEN”. Saved values are hidden."));

  function read() {
    const pairs = linesOf(text).map((line) => line.split(/\s*:\s*(.*)/));
    const typed = pairs.map(([header, value = ""]) => [header, value]);
    // A patch keeps a header that it does not name.
    const removed = Object.keys(saved).map((header) => [header, null]);
    return typed.length ? Object.fromEntries([...removed, ...typed]) : null;
  }
  return { element, read };
}

const TRACKS = [
  ["video", "Video track", "Counted from 0."],
  ["audio", "Audio track", "Counted from 0."],
  ["program", "Program", "For MPEG-TS: its own number."],
];

/** @param {string} name The source's field in a task. @param {Record<string, number>} saved */
function trackFields(name, saved = {}) {
  const controls = TRACKS.map(([part]) => input(`${name}.tracks.${part}`, saved[part], { type: "number", min: 0 }));
  const element = h("details", { open: Object.keys(saved).length > 0 }, h("summary", {}, "Other tracks"),
    box("row", TRACKS.map(([, title, hint], at) => field(title, controls[at], hint))));

  function read() {
    const typed = controls.map((control, at) => [TRACKS[at][0], control.value === "" ? null : Number(control.value)]);
    return typed.some(([, number]) => number !== null) ? Object.fromEntries(typed) : null;
  }
  return { element, read };
}

/** @param {string} name The source's field in a task. @param {string} saved @param {() => string} account */
function pictureFields(name, saved, account) {
  const picture = suggest(input(`${name}.picture`, saved), () => picturesOf(account()));
  const element = h("details", { open: Boolean(saved) }, h("summary", {}, "Picture for radio"),
    field("Picture", picture, "Shown while the source has only sound. A PNG or JPEG, by URL or path in the library."));
  return { element, read: () => textOf(picture) };
}

/**
 * @param {string} name The source's field in a task.
 * @param {Json | undefined} source
 * @param {{account: () => string, isBackup?: boolean, mayMix?: boolean, tested?: (health: Health) => void}} context
 */
export function sourceFields(name, source = {}, { account, isBackup, mayMix, tested }) {
  const offered = KINDS.filter(([each]) => (each === "mix" ? mayMix : !isBackup || each !== "ingest"));
  const kind = select(`${name}.kind`, offered, source.kind, { onchange: showKind });
  /** @param {string} wanted @param {string} placeholder */
  const address = (wanted, placeholder) =>
    input(`${name}.url`, source.kind === wanted ? source.url : "", { required: true, placeholder });
  const [stream, image] = [address("live", "rtmp://origin.example/live/show"), address("image", "slate.png")];
  const username = input(`${name}.username`, source.username);
  const password = input(`${name}.password`, source.password, { type: "password", autocomplete: "new-password" });
  const encoder = encoderFields(name, source.kind === "ingest" ? source : { key: newId(newId("key")) });
  const items = entryFields(source.items, account);
  const plays = input(`${name}.plays`, source.plays ?? 1, { pattern: "\\d+|forever", required: true });
  const local = checkbox(`${name}.local`, source.local);
  const shuffle = checkbox(`${name}.shuffle`, source.shuffle);
  const picture = pictureFields(name, source.picture, account);
  const headers = headerFields(name, source.headers);
  const tracks = trackFields(name, source.tracks);

  /** @type {Record<string, {fields: Child, read: () => Json}>} */
  const kinds = {
    live: {
      fields: [
        field("Source URL", stream, "RTMP, HLS, RTSP, RTSPS, SRT or HTTP-FLV."),
        h("details", { open: Boolean(source.username) }, h("summary", {}, "User name and password"),
          box("row", field("User name", username), field("Password", password))),
        headers.element,
        tracks.element,
        picture.element,
      ],
      read: () => ({
        url: textOf(stream), username: textOf(username), password: password.value || null, headers: headers.read(),
        tracks: tracks.read(), picture: picture.read(),
        passphrase: (source.kind === "live" && source.passphrase) || null,
      }),
    },
    ingest: {
      fields: [encoder.element, tracks.element, picture.element],
      read: () => ({ ...encoder.read(), tracks: tracks.read(), picture: picture.read() }),
    },
    playlist: {
      fields: [
        items.element,
        field("Plays", plays, "How many passes, or “forever”."),
        tick("Shuffle each pass", shuffle),
        tick("Download each item once and play it from disk", local),
        headers.element,
        tracks.element,
        picture.element,
      ],
      read: () => ({
        items: items.read(), plays: Number(plays.value) || plays.value, local: local.checked, headers: headers.read(),
        tracks: tracks.read(), picture: picture.read(), shuffle: shuffle.checked,
        // A shuffled list picks its own start.
        ...(shuffle.checked && { start_index: null }),
      }),
    },
    image: {
      fields: field("Image", suggest(image, () => picturesOf(account())), "A URL, or a path in the library."),
      read: () => ({ url: textOf(image) }),
    },
  };
  if (mayMix) kinds.mix = mixFields(source.kind === "mix" ? source : {}, account, sourceFields);

  const [fields, result] = [box("stack"), h("div", { role: "status" })];
  const tester = button("Test source", test);
  // What the form does not show goes along, since a backup is sent whole when the source above it changes its kind.
  const read = () =>
    ({ ...(kind.value === source.kind && source), ...CLEARED, kind: kind.value, ...kinds[kind.value].read() });

  /** A result, even one that is still to come, holds only for the source that was tested. */
  let turn = 0;
  function forgetTest() {
    turn++;
    fill(result);
  }
  fields.oninput = forgetTest;

  function showKind() {
    fill(fields, kinds[kind.value].fields);
    forgetTest();
    tester.hidden = ["ingest", "mix"].includes(kind.value);
    if (kind.value === "ingest") encoder.show();
  }

  async function test() {
    if (![stream, image, items.typed].every((control) => !control.isConnected || control.reportValidity())) return;
    if (JSON.stringify(read()).includes(MASK)) {
      return fill(result, notice("warn", "Saved secrets are hidden. Type them again to test this source."));
    }
    fill(result, note("Reading the source for a few seconds…"));
    const body = withoutNulls({ source: read(), account: account() });
    const own = ++turn;
    try {
      /** @type {{health: Health, warnings: string[]}} */
      const { health, warnings } = await send("POST", "/v1/probe", body);
      if (own !== turn) return;
      fill(result, box("stack", notice("good", h("strong", {}, "The source works. "), mediaText(health)),
        warnings.map((warning) => notice("warn", capital(warning)))));
      tested?.(health);
    } catch (error) {
      // The probe calls a backup its source too.
      if (own === turn) fill(result, notice("bad", readRefusal(error, name === "source" ? fields : null).alone));
    }
  }

  showKind();
  const element = box("stack", field("Kind", kind), fields, box("actions", tester), result);
  return { element, read, forgetTest, kind: () => kind.value };
}

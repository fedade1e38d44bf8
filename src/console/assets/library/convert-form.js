// The dialog that converts files to a channel's format.

import { newId, send } from "../lib/api.js";
import { box, h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { ask } from "../ui/dialog.js";
import { field, input, numberOf, select, suggest, textOf, withoutNulls } from "../ui/form.js";
import { note } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { isSoundOnly, isStill, picturesOf } from "./files.js";

/** @type {Choice[]} */
const SIZES = [
  ["1920x1080", "1920×1080"], ["1280x720", "1280×720"], ["854x480", "854×480"], ["640x360", "640×360"],
  ["1080x1920", "1080×1920, upright"], ["720x1280", "720×1280, upright"], ["", "Sound only"],
];

/** A channel's files must all come out alike, so the dialog opens as it was last sent. @type {Json} */
let last = { size: "1280x720", rate: 30, fit: "pad", keyframes: 2, kbps: null, loudness: -23 };

/** @param {string} account @param {LibraryFile[]} files @param {Refresh} refresh */
export function askToConvert(account, files, refresh) {
  const size = select("format.width", SIZES, last.size);
  const rate = input("format.frame_rate", last.rate, { type: "number", min: 1, max: 120, required: true });
  const fit = select("format.fit", [["pad", "Add black bars"], ["crop", "Crop to fill"]], last.fit);
  const keyframes = input("format.keyframe_interval_seconds", last.keyframes, { type: "number", min: 1, max: 10 });
  const kbps = input("format.bitrate_kbps", last.kbps, { type: "number", min: 1 });
  const loudness = input("loudness_lufs", last.loudness, { type: "number", min: -36, max: -10, step: "any" });
  const seconds = input("seconds", "", { type: "number", min: 1, max: 3600, step: "any", placeholder: "10" });
  const picture = suggest(input("picture"), () => picturesOf(account));
  const output = input("output", "", { placeholder: `converted/${files[0].path.replace(/\.[^./]*$/, "")}.mp4` });
  const ids = files.map(() => newId("conversion"));
  const fields = [
    box("row", field("Size", size), field("Frames a second", rate)),
    files.some(isStill) && field("Seconds that a picture lasts", seconds),
    files.some(isSoundOnly) && field("Picture for a file with only sound", picture, "A path in the library."),
    files.length === 1 ? field("Save as", output, "It replaces any file there.")
      : note("Each is saved under converted/ with its own path, and replaces any file there."),
    h("details", {}, h("summary", {}, "Shape, keyframes, bitrate and loudness"), box("row",
      field("A picture of another shape", fit), field("Seconds between keyframes", keyframes),
      field("Bitrate in kbit/s", kbps, "Empty suits the size."), field("Loudness in LUFS", loudness))),
    note("The length of each result is billed as transcoding."),
  ];

  function readFormat() {
    if (!size.value) return { codec: "aac", bitrate_kbps: numberOf(kbps) };
    const [width, height] = size.value.split("x").map(Number);
    return {
      width, height, frame_rate: numberOf(rate), fit: fit.value, keyframe_interval_seconds: numberOf(keyframes),
      bitrate_kbps: numberOf(kbps),
    };
  }

  ask(`Convert ${files.length === 1 ? files[0].path : count(files.length, "file")}`, "Convert", fields, async () => {
    for (const [at, file] of files.entries()) {
      await send("POST", "/v1/conversions", withoutNulls({
        id: ids[at], account, path: file.path, output: textOf(output), format: readFormat(),
        loudness_lufs: numberOf(loudness), seconds: isStill(file) ? numberOf(seconds) : null,
        picture: isSoundOnly(file) ? textOf(picture) : null,
      }));
    }
    last = Object.fromEntries(Object.entries({ size, rate, fit, keyframes, kbps, loudness })
      .map(([name, control]) => [name, control.value]));
    toast(`${count(files.length, "conversion")} queued`);
    await refresh();
  });
}

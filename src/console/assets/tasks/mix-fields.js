// The part of a form for a mix and its inputs. Places and volumes are set on the task's page.

import { box, fill, h } from "../lib/dom.js";
import { picturesOf } from "../library/files.js";
import { field, input, numberOf, select, suggest, textOf, withoutNulls } from "../ui/form.js";
import { button, note } from "../ui/parts.js";

const MAX_INPUTS = 16;
const AUDIO_ONLY = "audio";
/** @type {Choice[]} */
const SIZES = [
  ["1280x720", "720p"], ["1920x1080", "1080p"], ["640x360", "360p"], ["720x1280", "720p, upright"],
  [AUDIO_ONLY, "Audio only"],
];
/** @type {Choice[]} */
export const LAYOUTS = [["grid", "Grid"], ["pip", "Picture in picture"], ["boxes", "Placed by hand"]];
/** Where a new input starts among boxes that are placed by hand. */
const FIRST_BOX = { x: 35, y: 35, width: 30, height: 30 };

/** @typedef {(name: string, saved: Json, context: {account: () => string}) => Part} SourceFields */
/** @typedef {{element: Element, read: () => Json}} Part */

/** @param {Json} saved @param {() => string} account @param {SourceFields} sourceFields */
function inputList(saved, account, sourceFields) {
  /** @type {Part[]} */
  let rows = [];
  const [list, adder] = [box("stack"), button("Add input", () => add({ name: freeName() }))];

  function freeName(number = rows.length + 1) {
    while (rows.some((row) => row.read().name === `input-${number}`)) number++;
    return `input-${number}`;
  }

  /** @param {Json} own */
  function add(own) {
    const place = `source.inputs[${rows.length}]`;
    const [name, label] = [input(`${place}.name`, own.name, { required: true }), input(`${place}.label`, own.label)];
    const source = sourceFields(`${place}.source`, own.source ?? {}, { account });
    const remove = button("Remove input", () => show(rows.filter((other) => other !== row)), { class: "small risky" });
    const row = {
      element: h("div", { class: "target stack", role: "group", "aria-label": "Input" },
        box("row", field("Input name", name), field("Label", label, "Written in its corner.")),
        source.element, box("actions", remove)),
      read: () => ({ ...own, name: textOf(name), label: textOf(label), source: source.read() }),
    };
    show([...rows, row]);
  }

  /** @param {Part[]} wanted */
  function show(wanted) {
    rows = wanted;
    // A refusal names an input by its place in the list.
    rows.forEach(({ element }, at) => element.querySelectorAll("[name]").forEach((control) =>
      control.setAttribute("name", `${control.getAttribute("name")}`.replace(/\[\d+\]/, `[${at}]`))));
    fill(list, rows.map(({ element }) => element));
    adder.hidden = rows.length >= MAX_INPUTS;
    list.dispatchEvent(new Event("input", { bubbles: true }));
  }

  (saved.inputs ?? [{ name: "input-1" }, { name: "input-2" }]).forEach(add);
  return { element: [list, box("actions", adder)], read: () => rows.map((row) => row.read()) };
}

/** @param {Json} saved @param {() => string} account @param {SourceFields} sourceFields */
export function mixFields(saved, account, sourceFields) {
  const own = saved.width ? `${saved.width}x${saved.height}` : saved.inputs ? AUDIO_ONLY : SIZES[0][0];
  const size = select("source.width", SIZES.some(([each]) => each === own) ? SIZES : [[own, own], ...SIZES], own);
  const layout = select("source.layout", LAYOUTS, saved.layout);
  const rate = input("source.frame_rate", saved.frame_rate, { type: "number", min: 5, max: 60, placeholder: 30 });
  const kbps = input("source.bitrate_kbps", saved.bitrate_kbps, { type: "number", min: 1, placeholder: "Automatic" });
  const color = input("source.background_color", saved.background_color, { placeholder: "#000000" });
  const image = suggest(input("source.background_image", saved.background_image), () => picturesOf(account()));
  const inputs = inputList(saved, account, sourceFields);

  function read() {
    const [width = null, height = null] = size.value === AUDIO_ONLY ? [] : size.value.split("x").map(Number);
    const placed = inputs.read().map((each) => ({ box: layout.value === "boxes" ? FIRST_BOX : null, ...each }));
    return {
      width, height, layout: layout.value, frame_rate: width && numberOf(rate), bitrate_kbps: numberOf(kbps),
      background_color: textOf(color), background_image: textOf(image),
      // A patch takes a list as it is, nulls and all.
      inputs: withoutNulls(placed), guests: saved.guests ?? null, low_delay: saved.low_delay ?? null,
    };
  }

  const fields = [
    box("row", field("Size", size), field("Layout", layout)),
    h("details", {}, h("summary", {}, "Background and quality"), box("row",
      field("Background colour", color), field("Background image", image, "A URL, or a path in the library."),
      field("Frames a second", rate), field("Bitrate in kbit/s", kbps))),
    inputs.element,
    note("Guests are invited on the task's page. A mix of guests alone needs no input here."),
  ];
  return { fields, read };
}

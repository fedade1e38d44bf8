// The part of a target's form for words laid over its picture.

import { box, h } from "../lib/dom.js";
import { ownZone } from "../lib/format.js";
import { field, input, numberOf, textOf, withoutNulls, zoneSelect } from "../ui/form.js";
import { button, note } from "../ui/parts.js";

const MAX_TEXTS = 4;
const FIRST = { text: "{title}", x_percent: 50, y_percent: 90, size_percent: 5, timezone: ownZone };

/** @param {Json} saved @param {() => void} remove */
function textRow(saved, remove) {
  /** @param {string} name @param {number} min @param {number} max */
  const percent = (name, min, max) => input(name, saved[name], { type: "number", min, max, step: "any" });
  const text = input("text", saved.text, { required: true, maxlength: 200 });
  const [x, y, size] = [percent("x_percent", 0, 100), percent("y_percent", 0, 100), percent("size_percent", 1, 25)];
  const zone = zoneSelect("timezone", saved.timezone ?? "UTC");
  return {
    element: box("target stack",
      field("Text", text, "{title} stands for what is on air, {clock} for the time and {date} for the day."),
      box("row narrow", field("% from the left", x), field("% from the top", y), field("% of the height", size),
        field("Clock's zone", zone)),
      box("actions", button("Remove text", remove, { class: "small" }))),
    controls: { text, x_percent: x, y_percent: y, size_percent: size, timezone: zone },
    // A patch takes a list as it is, so a null in it would not mean "unset".
    read: () => withoutNulls({
      text: text.value === saved.text ? saved.text : textOf(text), x_percent: numberOf(x), y_percent: numberOf(y),
      size_percent: numberOf(size), timezone: zone.value === (saved.timezone ?? "UTC") ? saved.timezone : zone.value,
    }),
  };
}

/** @param {Json[]} saved */
export function textFields(saved = []) {
  /** @type {ReturnType<typeof textRow>[]} */
  let rows = [];
  let prefix = "";
  const shown = box("stack tight");
  const adder = button("+ Text on the picture", () => add(FIRST).controls.text.focus(), { class: "small" });
  const fields = h("fieldset", { class: "stack tight" }, shown, box("actions", adder));
  const advice = note("Text on the picture needs a quality other than the source's.");

  /** @param {string} name The list's field in a task. */
  function rename(name) {
    prefix = name;
    rows.forEach(({ controls }, at) =>
      Object.entries(controls).forEach(([part, control]) => (control.name = `${name}[${at}].${part}`)));
  }

  function changed() {
    rename(prefix);
    adder.disabled = rows.length >= MAX_TEXTS;
    shown.dispatchEvent(new Event("input", { bubbles: true }));
  }

  /** @param {Json} text */
  function add(text) {
    const row = textRow(text, () => {
      rows = rows.filter((other) => other !== row);
      row.element.remove();
      changed();
      adder.focus();
    });
    rows.push(row);
    shown.append(row.element);
    changed();
    return row;
  }

  /** @param {boolean} isTranscoded */
  function offer(isTranscoded) {
    fields.hidden = fields.disabled = !isTranscoded;
    advice.hidden = isTranscoded;
  }

  saved.forEach(add);
  return { element: [fields, advice], rename, offer, read: () => (rows.length ? rows.map((row) => row.read()) : null) };
}

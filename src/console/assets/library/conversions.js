// An account's conversions: how far each is, and calling one off.

import { list, path, send } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { capital, dateTime } from "../lib/format.js";
import { may } from "../lib/session.js";
import { badge, button, card, note, Pager, table } from "../ui/parts.js";

const PAGE_ROWS = 5;

/** @param {Conversion} conversion */
function stateCell({ state, percent, error, warnings, path: file }) {
  return [
    badge(state),
    state === "running"
      && [h("progress", { value: percent, max: 100, "aria-label": `Conversion of ${file}` }), ` ${percent}%`],
    error && box("error", capital(error)),
    warnings.map((warning) => box("warning", capital(warning))),
  ];
}

/** @param {Conversion} conversion */
function formatCell({ format: { width, height, frame_rate: rate }, loudness_lufs: loudness }) {
  return [width ? `${width}×${height} · ${rate} fps` : "Sound only", note(`${loudness} LUFS`)];
}

/** @param {string} account @param {Refresh} refresh */
export function conversionsPanel(account, refresh) {
  const [rows, pager] = [box(""), new Pager(PAGE_ROWS, draw)];
  const element = card("Conversions", null, rows);
  /** @type {Conversion[]} */
  let conversions = [];

  /** @param {Conversion} conversion */
  function action({ id, state, path: file }) {
    const verb = ["waiting", "running"].includes(state) ? "Cancel" : "Forget";
    return may.operate() && button(verb, () => send("DELETE", path`/v1/conversions/${id}`).then(refresh),
      { class: "small", "aria-label": `${verb} the conversion of ${file}` });
  }

  function draw() {
    element.hidden = !conversions.length;
    update(rows, pager.show(conversions, (shown) => table(shown, (each) => each.id, [
      ["File", (each) => [box("name", each.path), note(`To ${each.output}`)], "lead"],
      ["Format", formatCell, "whole"],
      ["State", stateCell],
      ["Asked for", (each) => dateTime(each.created_at), "whole minor"],
      ["", action, "end"],
    ])));
  }

  async function show() {
    conversions = await list("/v1/conversions", { account });
    draw();
  }

  return { element, show };
}

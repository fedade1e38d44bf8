// A task's mix: its layout over the live picture, and each input's sound.

import { get, list, path, send } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { may } from "../lib/session.js";
import { badge, button, card, note, table } from "../ui/parts.js";
import { readRefusal } from "../ui/refusal.js";
import { toast } from "../ui/toast.js";
import { sourceText } from "./describe.js";
import { layoutEditor } from "./layout-editor.js";
import { LAYOUTS } from "./mix-fields.js";
import { previewPanel } from "./preview.js";

/** A mix has a keyframe, and so a new picture, this often. */
const FRESH_MS = 2000;
const VOLUMES = [0, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 4];

/** @param {unknown} error */
const complain = (error) => toast(readRefusal(error).alone, "bad");

/** @param {string} id @param {AbortSignal} signal @param {Refresh} refresh */
export function mixPanel(id, signal, refresh) {
  const address = path`/v1/tasks/${id}`;
  const [preview, editor] = [previewPanel(signal, FRESH_MS), layoutEditor((places) => place(places).catch(complain))];
  const [stage, layouts, rows] = [box("stage", preview.element, editor.element), box("actions"), box("stack")];
  const element = card("Mix", layouts, rows);

  /** Every input that is shown gets a box, so that none moves unasked. @param {Map<string, Area>} places */
  async function place(places) {
    /** @type {Task} */
    const { source, version } = await get(address);
    /** @param {Json} input */
    const placed = (input) => ({ ...input, box: places.get(input.name) ?? input.box });
    const inputs = source.inputs.map(placed);
    await send("PATCH", address, { source: { layout: "boxes", inputs } }, { "if-match": `"${version}"` });
  }

  /** @param {string} layout @param {MixInput[]} inputs */
  function choose(layout, inputs) {
    if (layout !== "boxes") return send("PATCH", address, { source: { layout } });
    return place(new Map(inputs.flatMap(({ name, box: own, place: now }) => (now ? [[name, own ?? now]] : []))));
  }

  /** @param {string} name @param {Json} patch */
  const change = (name, patch) => send("PATCH", address + path`/inputs/${name}`, patch).then(refresh);

  /** @param {MixInput} input */
  function volumeChoice({ name, volume }) {
    const offered = [...new Set([...VOLUMES, volume])].sort((a, b) => a - b);
    /** @param {{target: HTMLSelectElement}} event */
    const onchange = ({ target }) => change(name, { volume: Number(target.value) }).catch(complain);
    return h("select", { "aria-label": `Volume of ${name}`, "data-key": `${volume}`, onchange },
      offered.map((each) => h("option", { value: each, selected: each === volume }, percent(each))));
  }

  /** @param {MixInput} input @param {Json} mix */
  function switches({ name, mute, hidden, box: own }, mix) {
    const [sound, sight] = [mute ? "Unmute" : "Mute", hidden ? "Show" : "Hide"];
    const area = hidden && mix.layout === "boxes" && !own && { box: { x: 0, y: 0, width: 30, height: 30 } };
    return box("actions",
      button(sound, () => change(name, { mute: !mute }), { class: "small", "aria-label": `${sound} ${name}` }),
      mix.width && button(sight, () => change(name, { hidden: !hidden, ...area }),
        { class: "small", "aria-label": `${sight} ${name}` }));
  }

  /** @param {Task} task @param {number} nowMs */
  async function show(task, nowMs) {
    const mix = task.source?.kind === "mix" ? task.source : null;
    [element.hidden, stage.hidden] = [!mix, !mix?.width];
    if (!mix) return;
    /** @type {MixInput[]} */
    const inputs = await list(`${address}/inputs`);
    const isEditable = may.operate() && task.state !== "ended";
    const isMovable = isEditable && Boolean(mix.width);
    stage.style.setProperty("--shape", `${mix.width / mix.height}`);
    editor.show(isMovable ? inputs : []);
    update(layouts, isMovable && LAYOUTS.map(([layout, title]) =>
      button(title, () => choose(layout, inputs).then(refresh),
        { class: layout === mix.layout ? "small primary" : "small", "aria-pressed": `${layout === mix.layout}` })));
    if (!inputs.length) return update(rows, note("It has no input yet. Invite a guest, or edit the task to add one."));
    /** @param {MixInput} input */
    const describe = ({ name, source }) => {
      const guest = mix.guests?.find((/** @type {Guest} */ { id: own }) => own === name);
      return [box("name", guest?.name ?? name), box("note clip", guest ? "A guest" : sourceText(source))];
    };
    update(rows, table(inputs, ({ name }) => name, [
      ["Input", describe, "lead"],
      ["State", ({ live, mute, hidden }) =>
        [badge(live ? "live" : "no_media"), mute && badge("muted"), hidden && badge("hidden")]],
      ["Volume", (input) => (isEditable ? volumeChoice(input) : percent(input.volume))],
      ["", (input) => isEditable && switches(input, mix), "end"],
    ]), isMovable && note("Drag a box in the picture, or its corner. Arrow keys move it, and with Shift size it."));
    // Not awaited: the service may wait seconds for a keyframe.
    if (mix.width) preview.show(task, nowMs);
  }

  return { stage, element, show };
}

/** @param {number} volume */
const percent = (volume) => `${Math.round(volume * 100)}%`;

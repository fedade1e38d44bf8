// Boxes over a mix's picture, which are moved and sized by pointer or by keys.

import { box, fill, h } from "../lib/dom.js";

const SMALLEST = 5;
/** @type {Record<string, [number, number]>} */
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** @param {number} value @param {number} least @param {number} most */
const within = (value, least, most) => Math.max(least, Math.min(Math.round(value), Math.floor(most * 100) / 100));

/** @param {Area} area @param {number[]} by In percent. @param {boolean} resizes @returns {Area} */
function shifted({ x, y, width, height }, [right, down], resizes) {
  return resizes
    ? { x, y, width: within(width + right, SMALLEST, 100 - x), height: within(height + down, SMALLEST, 100 - y) }
    : { x: within(x + right, 0, 100 - width), y: within(y + down, 0, 100 - height), width, height };
}

/** @param {HTMLElement} element @param {Area} area */
function put({ style }, { x, y, width, height }) {
  Object.assign(style, { left: `${x}%`, top: `${y}%`, width: `${width}%`, height: `${height}%` });
}

/** @param {(places: Map<string, Area>) => Promise<void>} save */
export function layoutEditor(save) {
  const element = box("layout-editor");
  /** @type {Map<string, Area>} */
  let places = new Map();
  /** While a drag or a save is under way, news from the service is out of date. */
  let holds = 0;
  let saving = Promise.resolve();

  function commit() {
    holds++;
    saving = saving.then(() => save(places)).finally(() => holds--);
  }

  /** @param {string} name */
  function frame(name) {
    const grip = box("grip");
    const own = h("div", { tabindex: 0, role: "group", "aria-label": `Box of ${name}` }, h("span", {}, name), grip);
    /** @param {Area} from @param {number[]} by @param {boolean} resizes */
    function shift(from, by, resizes) {
      const area = shifted(from, by, resizes);
      places.set(name, area);
      put(own, area);
    }
    own.onkeydown = (event) => {
      const [area, step] = [places.get(name), STEPS[event.key]];
      if (!area || !step) return;
      event.preventDefault();
      shift(area, step, event.shiftKey);
      commit();
    };
    own.onpointerdown = (start) => {
      const [area, whole] = [places.get(name), element.getBoundingClientRect()];
      if (!area || start.button !== 0 || own.onpointermove) return;
      holds++;
      own.setPointerCapture(start.pointerId);
      own.onpointermove = ({ x, y }) =>
        shift(area, [(x - start.x) * 100 / whole.width, (y - start.y) * 100 / whole.height], start.target === grip);
      own.addEventListener("lostpointercapture", () => {
        own.onpointermove = null;
        if (places.get(name) !== area) commit();
        holds--;
      }, { once: true });
    };
    return own;
  }

  /** @param {MixInput[]} inputs */
  function show(inputs) {
    if (holds) return;
    const oldNames = [...places.keys()].join();
    places = new Map(inputs.flatMap(({ name, place }) => (place ? [[name, place]] : [])));
    if ([...places.keys()].join() !== oldNames) fill(element, [...places.keys()].map(frame));
    [...places.values()].forEach((area, at) => put(/** @type {HTMLElement} */ (element.children[at]), area));
  }

  return { element, show };
}

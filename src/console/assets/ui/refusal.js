// Says a refusal in the words of the form that it answers, instead of the API's names for its fields.

import { Problem } from "../lib/api.js";
import { capital, messageOf } from "../lib/format.js";

/** @typedef {HTMLInputElement | HTMLSelectElement | HTMLTextAreaElement} Control */

/** @param {Element | null | undefined} root @returns {Control[]} */
function labelled(root) {
  const all = /** @type {NodeListOf<Control> | undefined} */ (root?.querySelectorAll("input, select, textarea"));
  return [...all ?? []].filter((control) => control.name && control.labels?.length);
}

/** @param {Control} control */
const labelOf = (control) => control.labels?.[0].textContent ?? "";

/** `targets[1].transcode.bitrate_kbps` as `Target 2, transcode, bitrate kbps`. @param {string} field */
function spokenName(field) {
  const numbered = field.replaceAll(/s?\[(\d+)\]/g, (_, at) => ` ${Number(at) + 1}`);
  return capital(numbered.replaceAll(".", ", ").replaceAll("_", " "));
}

/**
 * @param {unknown} error @param {Element | null} [root] The form.
 * @returns {{control?: Control, beside: string, alone: string}} The text for beside its control, and for elsewhere.
 */
export function readRefusal(error, root) {
  const given = error instanceof Problem ? error.field : undefined;
  const controls = labelled(root);
  const problem = given && error instanceof Error ? error.message.replace(`${given}: `, "") : messageOf(error);
  const text = problem.replaceAll(/(?<=^|\s)[a-z]+([_.][a-z]+)+(?=$|[\s,;])/g, (name) => {
    const named = controls.find((control) => control.name === name || control.name.endsWith(`.${name}`));
    return named ? `“${labelOf(named)}”` : name;
  });
  if (!given) return { beside: text, alone: text };
  const field = given.replace(/^task\./, "");
  const control = controls.find(({ name }) => field === name)
    ?? controls.find(({ name }) => [".", "["].some((mark) => field.startsWith(name + mark)));
  const part = control && spokenName(field.slice(control.name.length).replace(/^\[/, "line[").replace(/^\./, ""));
  const owner = field.match(/^targets\[\d+\]|^source(\.backup\b)+/)?.[0];
  const name = control
    ? [owner && spokenName(owner), labelOf(control), part].filter(Boolean).join(", ")
    : spokenName(field);
  return { control, beside: part ? `${part}: ${text}` : capital(text), alone: `${name}: ${text}` };
}

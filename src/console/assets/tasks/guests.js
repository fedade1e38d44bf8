// The guests of a task's mix: their links, and letting them in.

import { list, path, send } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { clock } from "../lib/format.js";
import { may } from "../lib/session.js";
import { copyable } from "../ui/copy.js";
import { ask, confirmAction, showDialog } from "../ui/dialog.js";
import { checkbox, field, input, select, tick } from "../ui/form.js";
import { badge, button, card, note, table } from "../ui/parts.js";

/** @type {Choice[]} */
const HEIGHTS = [["360", "360p"], ["720", "720p"], ["1080", "1080p"]];

/** @param {string} id @param {Refresh} refresh */
export function guestsPanel(id, refresh) {
  const [address, adder, rows] = [path`/v1/tasks/${id}/guests`, box(""), box("")];
  const element = card("Guests", adder, rows);

  /** Inviting a guest again gives its link again. @param {Json} fields */
  async function showLink(fields) {
    const { name, url } = await send("POST", address, fields);
    showDialog(`Link for ${name}`, copyable("Guest's link", url),
      note("Send it to this guest alone. It works until you remove the guest, and the camera needs HTTPS."));
    await refresh();
  }

  function invite() {
    const [name, height] = [input("name", "", { required: true }), select("height", HEIGHTS)];
    const admitted = checkbox("admitted", false);
    const fields = [
      field("Name", name, "Shown to the other guests, and in the mix."),
      field("Camera", height, "Calls are priced by the size of each picture."),
      tick("Let in without waiting", admitted),
    ];
    ask("Invite a guest", "Make link", fields,
      () => showLink({ name: name.value, height: Number(height.value), admitted: admitted.checked }));
  }

  /** @param {Guest} guest */
  function actions({ id: own, name, admitted, mute, state }) {
    /** @param {string} verb @param {() => unknown} action @param {string} [kind] */
    const offer = (verb, action, kind = "") =>
      button(verb, action, { class: `small ${kind}`, "aria-label": `${verb}: ${name}` });
    /** @param {Json} patch */
    const change = (patch) => () => send("PATCH", address + path`/${own}`, patch).then(refresh);
    const remove = () => confirmAction(`Remove ${name}?`, "The guest is disconnected, and the link stops working.",
      "Remove guest", () => send("DELETE", address + path`/${own}`).then(refresh));
    return box("actions",
      offer(admitted ? "Hold" : "Admit", change({ admitted: !admitted }), state === "waiting" ? "primary" : ""),
      admitted && offer(mute ? "Unmute" : "Mute", change({ mute: !mute })),
      offer("Link", () => showLink({ id: own, name })), offer("Remove", remove, "risky"));
  }

  /** @param {Task} task */
  async function show({ source, state: taskState }) {
    const isEditable = may.operate() && taskState !== "ended";
    /** @type {Guest[]} */
    const guests = source?.guests ? await list(address) : [];
    element.hidden = source?.kind !== "mix" || (!guests.length && !isEditable);
    update(adder, isEditable && button("Invite", invite, { class: "small" }));
    if (!guests.length) return update(rows, note("Up to 8 people can join the mix from a browser."));
    update(rows, table(guests, (guest) => guest.id, [
      ["Guest", ({ name }) => box("name", name), "lead"],
      ["State", ({ state, mute, asked_at: asked }) =>
        [badge(state), mute && badge("muted"), state === "waiting" && asked && note(`Asked at ${clock(asked)}`)]],
      ["", (guest) => isEditable && actions(guest), "end"],
    ]));
  }
  return { element, show };
}

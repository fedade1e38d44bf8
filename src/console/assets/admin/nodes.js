// The running nodes, and draining them.

import { list, path, send } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { dateTime, exactTime } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { confirmAction } from "../ui/dialog.js";
import { badge, button, card, empty, heading, table } from "../ui/parts.js";

const REFRESH_MS = 3000;

/** @type {View} */
export async function nodesView({ signal }) {
  const rows = box("");

  /** @param {Json} node */
  function drainButton(node) {
    const address = path`/v1/nodes/${node.id}/drain`;
    const undrain = () => send("DELETE", address).then(refresh);
    if (node.draining) return button("Take tasks again", undrain, { class: "small" });
    const effect = "It hands its tasks over and takes no more. Tasks that fit on no other node go off air.";
    const drain = () => send("POST", address).then(refresh);
    return button("Drain", () => confirmAction(`Drain ${node.id}?`, effect, "Drain node", drain), { class: "small" });
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    const nodes = await list("/v1/nodes");
    if (!nodes.length) return update(rows, empty("No node is running", "Tasks wait until one starts."));
    update(rows, table(nodes, (node) => node.boot, [
      ["Node", (node) => box("name", node.id), "lead"],
      ["Region", (node) => node.region],
      ["State", (node) => badge(node.draining ? "draining" : "active")],
      ["Load", ({ load, capacity }) =>
        [h("progress", { value: load, max: capacity, "aria-label": "Load" }), ` ${load} of ${capacity}`], "whole"],
      ["Started", (node) => dateTime(node.started_at), "whole"],
      ["Last heartbeat", (node) => exactTime(node.heartbeat_at), "whole"],
      ["", (node) => may.administer() && drainButton(node), "end"],
    ]));
  });
  return [heading("Nodes", "The processes that carry the tasks."), card(null, null, rows)];
}

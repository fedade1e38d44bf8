// The nodes with their processes: draining, reloading, and forgetting one that is lost.

import { list, path, send } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { dateTime, exactTime, messageOf } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { confirmAction } from "../ui/dialog.js";
import { badge, button, card, empty, facts, heading, note, notice } from "../ui/parts.js";
import { processTable } from "./processes.js";

const REFRESH_MS = 3000;

/** @param {ServiceNode} node @param {() => Promise<void>} refresh */
function drainButton(node, refresh) {
  const address = path`/v1/nodes/${node.id}/drain`;
  const undrain = () => send("DELETE", address).then(refresh);
  if (node.draining) return button("Take tasks again", undrain, { class: "small" });
  const effect = "It hands its tasks over and takes no more. Tasks that fit on no other node go off air.";
  const drain = () => send("POST", address).then(refresh);
  return button("Drain", () => confirmAction(`Drain ${node.id}?`, effect, "Drain node", drain), { class: "small" });
}

/** @param {ServiceNode} node @param {() => Promise<void>} refresh */
function forgetButton(node, refresh) {
  const forget = () => confirmAction(`Forget ${node.id}?`, "It leaves this list until it starts again.", "Forget node",
    () => send("DELETE", path`/v1/nodes/${node.id}`).then(refresh));
  return button("Forget", forget, { class: "small risky" });
}

/** @param {ServiceNode} node @param {() => Promise<void>} refresh */
function nodeCard(node, refresh) {
  const { load, capacity } = node;
  const isLost = node.state === "lost";
  const title = [node.id, " ", badge(isLost ? "lost" : node.draining ? "draining" : "active")];
  const bar = h("progress", { value: load, max: capacity, "aria-label": "Load" });
  const about = facts([
    ["Region", node.region],
    ["Load", !isLost && [bar, ` ${load} of ${capacity}`]],
    ["Started", dateTime(node.started_at)],
    ["Last heartbeat", exactTime(node.heartbeat_at)],
  ]);
  const rest = isLost
    ? note("It stopped without saying so. Its tasks were freed for other nodes.")
    : processTable(node.processes, refresh);
  const action = may.administer() && (isLost ? forgetButton : drainButton)(node, refresh);
  return h("div", { "data-key": node.id }, card(title, action, box("stack", about, rest)));
}

/** @type {View} */
export async function nodesView({ signal }) {
  const [outcome, cards] = [box(""), box("stack")];

  /** @type {() => Promise<void>} */
  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {ServiceNode[]} */
    const nodes = await list("/v1/nodes");
    const none = card(null, null, empty("No node is running", "Tasks wait until one starts."));
    update(cards, nodes.length ? nodes.map((node) => nodeCard(node, () => refresh())) : none);
  });

  async function reload() {
    update(outcome, notice("busy", "Reloading…"));
    update(outcome, await send("POST", "/v1/reload").then(
      ({ node, version }) => notice("good", `Reloaded ${node}. New tasks run on version ${version}.`),
      (error) => notice("bad", h("strong", {}, "The reload failed. "), messageOf(error))));
    await refresh();
  }
  const title = "The node that serves this page rereads its settings and its binary. No target reconnects.";
  const reloadButton = may.administer() && button("Reload", reload, { title });
  return [heading("Nodes", "The machines and processes that carry the tasks.", reloadButton), outcome, cards];
}

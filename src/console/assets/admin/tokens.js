// Issuing and revoking tokens.

import { list, path, send } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { dateTime, words } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { session } from "../lib/session.js";
import { ask, confirmAction, showSecret } from "../ui/dialog.js";
import { field, input, select, textOf } from "../ui/form.js";
import { badge, button, card, empty, heading, note, table } from "../ui/parts.js";
import { scopeSelect } from "./scope.js";

const REFRESH_MS = 30_000;

/** @type {Choice[]} */
const ROLES = [
  ["viewer", "Viewer: reads only"],
  ["operator", "Operator: runs tasks and webhooks"],
  ["billing", "Billing: moves money and imports usage"],
  ["admin", "Admin: does everything"],
];

/** @param {() => Promise<void>} refresh */
async function askForToken(refresh) {
  const [name, role, account] = [input("name"), select("role", ROLES), await scopeSelect()];
  const fields = [field("Name", name, "Who or what will use it."), field("Role", role), field("Account", account)];
  ask("New token", "Create token", fields, async () => {
    const issued = await send("POST", "/v1/tokens", { name: textOf(name), role: role.value, account: textOf(account) });
    showSecret("Your new token", issued.token);
    refresh();
  });
}

/** @type {View} */
export async function tokensView({ signal }) {
  const rows = box("");

  /** @param {Token} token */
  function revoke(token) {
    const effect = token.id === session.token?.id
      ? "You are signed in with this token, and will be signed out."
      : "Whatever uses it loses access at once.";
    confirmAction(`Revoke ${token.name ?? token.id}?`, effect, "Revoke token",
      () => send("DELETE", path`/v1/tokens/${token.id}`).then(refresh));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {Token[]} */
    const tokens = await list("/v1/tokens");
    if (!tokens.length) return update(rows, empty("No tokens issued", "Give each person and program its own."));
    update(rows, table(tokens, (token) => token.id, [
      ["Token", (token) => [box("name", token.name ?? "Unnamed"), note(token.id)], "lead"],
      ["Role", (token) => words(token.role)],
      ["Account", (token) => token.account ?? "All"],
      ["Created", (token) => dateTime(token.created_at), "whole"],
      ["State", (token) => badge(token.revoked_at ? "revoked" : "active")],
      ["", (token) => !token.revoked_at && button("Revoke", () => revoke(token), { class: "small risky" }), "end"],
    ]));
  });
  const create = button("New token", () => askForToken(refresh), { class: "primary" });
  return [heading("Tokens", "Access to the console and the API.", create), card(null, null, rows)];
}

// Issuing and revoking tokens, and the access keys that cloud vendors' SDKs sign with.

import { list, path, send } from "../lib/api.js";
import { box, update } from "../lib/dom.js";
import { dateTime, words } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { session } from "../lib/session.js";
import { ask, confirmAction, showSecret } from "../ui/dialog.js";
import { accountChoices, field, input, select, textOf } from "../ui/form.js";
import { badge, button, card, empty, facts, heading, note, table } from "../ui/parts.js";
import { scopeSelect } from "./scope.js";

const REFRESH_MS = 30_000;

/**
 * @typedef {object} Kind
 * @property {string} noun
 * @property {string} route
 * @property {string} advice For when there is none.
 * @property {Choice[]} roles
 * @property {() => Promise<HTMLSelectElement>} accounts
 * @property {(issued: Json) => void} show
 */

/** @type {Kind} */
const TOKEN = {
  noun: "token",
  route: "/v1/tokens",
  advice: "Give each person and program its own.",
  roles: [
    ["viewer", "Viewer: reads only"],
    ["operator", "Operator: runs tasks and webhooks"],
    ["billing", "Billing: moves money and imports usage"],
    ["admin", "Admin: does everything"],
  ],
  accounts: scopeSelect,
  show: (issued) => showSecret("Your new token", issued.token),
};

/** @type {Kind} */
const ACCESS_KEY = {
  noun: "access key",
  route: "/v1/access-keys",
  advice: "With one, a program that was written for a cloud vendor's relay API runs against this service.",
  roles: [["operator", "Operator: runs tasks"], ["viewer", "Viewer: reads only"]],
  accounts: async () => select("account", accountChoices(await list("/v1/accounts", { brief: true }))),
  show: ({ id, secret }) => showSecret("Its secret", secret, facts([["Key id", id], ["Endpoint", location.host]])),
};

/** @param {Kind} kind @param {() => Promise<void>} refresh */
async function askFor({ noun, route, roles, accounts, show }, refresh) {
  const [name, role, account] = [input("name"), select("role", roles), await accounts()];
  const fields = [field("Name", name, "Who or what will use it."), field("Role", role), field("Account", account)];
  ask(`New ${noun}`, `Create ${noun}`, fields, async () => {
    show(await send("POST", route, { name: textOf(name), role: role.value, account: textOf(account) }));
    refresh();
  });
}

/** @param {Kind} kind @param {AbortSignal} signal @param {Json} [buttonAttributes] */
async function listOf(kind, signal, buttonAttributes) {
  const [rows, { noun, route }] = [box(""), kind];

  /** @param {Token} token */
  function revoke(token) {
    const effect = token.id === session.token?.id
      ? "You are signed in with this token, and will be signed out."
      : "Whatever uses it loses access at once.";
    confirmAction(`Revoke ${token.name ?? token.id}?`, effect, `Revoke ${noun}`,
      () => send("DELETE", route + path`/${token.id}`).then(refresh));
  }

  const refresh = await poll(signal, REFRESH_MS, async () => {
    /** @type {Token[]} */
    const tokens = await list(route);
    if (!tokens.length) return update(rows, empty(`No ${noun}s issued`, kind.advice));
    update(rows, table(tokens, (token) => token.id, [
      [words(noun), (token) => [box("name", token.name ?? "Unnamed"), note(token.id)], "lead"],
      ["Role", (token) => words(token.role)],
      ["Account", (token) => token.account ?? "All"],
      ["Created", (token) => dateTime(token.created_at), "whole"],
      ["State", (token) => badge(token.revoked_at ? "revoked" : "active")],
      ["", (token) => !token.revoked_at && button("Revoke", () => revoke(token), { class: "small risky" }), "end"],
    ]));
  });
  return { rows, create: button(`New ${noun}`, () => askFor(kind, refresh), buttonAttributes) };
}

/** @type {View} */
export async function tokensView({ signal }) {
  const [tokens, keys] = await Promise.all([listOf(TOKEN, signal, { class: "primary" }), listOf(ACCESS_KEY, signal)]);
  return [
    heading("Tokens", "Access to the console and the API.", tokens.create),
    card(null, null, tokens.rows),
    card("Access keys", keys.create, keys.rows),
  ];
}

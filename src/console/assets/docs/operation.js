// One operation of the API: its parameters, body, replies and a command to start from.

import { box, h } from "../lib/dom.js";
import { fieldTable, prose, typeOf } from "./schema.js";

/** @typedef {import("./schema.js").Schemas} Schemas */

/** @type {Record<string, string>} */
const METHOD_TONES = { get: "busy", post: "good", put: "warn", patch: "warn", delete: "bad" };

/** @param {Json} operation @param {Schemas} schemas */
function curl({ method, path, parameters = [], requestBody, security }, schemas) {
  const needed = parameters.filter((/** @type {Json} */ each) => each.in === "query" && each.required);
  const query = needed.map((/** @type {Json} */ { name }) => `${name}=${name.toUpperCase()}`).join("&");
  const filled = path.replace(/\{(\w+)\}/g, (/** @type {string} */ part) => part.slice(1, -1).toUpperCase());
  const isOpen = security?.every((/** @type {Json} */ need) => !Object.keys(need).length);
  const [type, content] = Object.entries(requestBody?.content ?? {})[0] ?? [];
  const body = type?.includes("json")
    ? `-d '${JSON.stringify(schemas.skeleton(content.schema ?? {}))}'`
    : "--data-binary @FILE";
  return [
    `curl ${method === "get" ? "" : `-X ${method.toUpperCase()} `}'${location.origin}${filled}${query && `?${query}`}'`,
    !isOpen && '-H "Authorization: Bearer $TOKEN"',
    type && `-H 'Content-Type: ${type}'`,
    type && body,
  ].filter(Boolean).join(" \\\n  ");
}

/** @param {string} title @param {Json} message A request body or a response. @param {Schemas | null} schemas */
function messageSection(title, { description, content = {} }, schemas) {
  return box("", h("h3", {}, title), prose(description), Object.entries(content).map(([type, { schema }]) =>
    [h("p", {}, h("code", {}, type), schema && [" ", typeOf(schema)]), schema && schemas?.tables(schema)]));
}

/** Statuses with the same reply share a section. @param {Json} responses @param {Schemas} schemas */
function replySections({ default: errors, ...replies }, schemas) {
  /** @type {Map<string, string[]>} */
  const alike = new Map();
  for (const [status, reply] of Object.entries(replies)) {
    const shape = JSON.stringify(reply);
    alike.set(shape, [...(alike.get(shape) ?? []), status]);
  }
  const sections = [...alike.values()].map((statuses) =>
    messageSection(`Reply ${statuses.join(" or ")}`, replies[statuses[0]], schemas));
  return [sections, errors && messageSection("Errors", errors, null)];
}

/** @param {Json} operation With its `method` and `path`. @param {Schemas} schemas */
export function operationEntry(operation, schemas) {
  const { method, path, summary, description, parameters, requestBody, responses, operationId } = operation;
  return h("details", { class: "entry", id: operationId },
    h("summary", {}, h("span", { class: `method ${METHOD_TONES[method]}` }, method.toUpperCase()),
      h("code", {}, path), h("span", { class: "note" }, summary)),
    box("stack", prose(description), h("pre", { tabindex: "0" }, curl(operation, schemas)),
      parameters?.length > 0 && box("", h("h3", {}, "Parameters"), fieldTable(parameters)),
      requestBody && messageSection("Request body", requestBody, schemas),
      replySections(responses, schemas)));
}

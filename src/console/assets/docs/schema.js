// JSON Schemas and their descriptions, as tables and sentences.

import { box, h } from "../lib/dom.js";
import { link, note, table, tag } from "../ui/parts.js";

/** The Markdown that descriptions use: paragraphs and code spans. @param {string} [text] */
export function prose(text = "") {
  return text.split("\n\n").filter(Boolean).map((paragraph) =>
    h("p", {}, paragraph.split("`").map((piece, at) => (at % 2 ? h("code", {}, piece) : piece))));
}

/** @param {Child[]} parts @param {string} separator */
const joined = (parts, separator) => parts.map((part, at) => [at > 0 && separator, part]);

/** @param {string} reference */
const nameOf = (reference) => reference.slice(reference.lastIndexOf("/") + 1);

/** @param {Json} schema @returns {Json[] | undefined} */
const alternativesOf = (schema) => schema.oneOf ?? schema.anyOf;

/** A type in one line, with links to named ones. @param {Json} schema @returns {Child} */
export function typeOf(schema = {}) {
  if (schema.$ref) return link(nameOf(schema.$ref), `#schema-${nameOf(schema.$ref)}`);
  if (schema.enum) return joined(schema.enum.map((/** @type {unknown} */ value) => h("code", {}, `${value}`)), ", ");
  const alternatives = alternativesOf(schema);
  if (alternatives) return joined(alternatives.map(typeOf), " or ");
  if (schema.items) return ["list of ", typeOf(schema.items)];
  return [schema.type ?? "any"].flat().join(" or ") + (schema.format ? ` (${schema.format})` : "");
}

/** @typedef {{name: string, schema?: Json, required?: boolean, description?: string, in?: string}} Field */

/** @param {Field[]} fields */
export function fieldTable(fields) {
  return table(fields, (field) => field.name, [
    ["Name", (field) =>
      [h("code", {}, field.name), [field.in, field.required && "required"].filter(Boolean).map(tag)], "lead"],
    ["Type", (field) => typeOf(field.schema)],
    ["Description", ({ description, schema = {} }) => [
      prose(description ?? schema.description ?? alternativesOf(schema)?.find((each) => each.description)?.description),
      (schema.default ?? null) !== null && note("Default: ", h("code", {}, JSON.stringify(schema.default))),
    ]],
  ]);
}

/** The schemas of one OpenAPI document. */
export class Schemas {
  /** @param {Record<string, Json>} named */
  constructor(named) {
    this.named = named;
  }

  /** @param {Json} schema @returns {Json} */
  resolve(schema) {
    return schema.$ref ? this.resolve(this.named[nameOf(schema.$ref)] ?? {}) : schema;
  }

  /** @param {Json} schema @returns {Field[]} */
  fields(schema) {
    const { properties = {}, required = [] } = this.resolve(schema);
    return Object.entries(properties).map(([name, own]) => ({ name, schema: own, required: required.includes(name) }));
  }

  /** An object's fields, or each alternative's. None if `typeOf` says it all. @param {Json} schema */
  tables(schema) {
    const own = this.resolve(schema);
    const item = own.properties?.next && own.properties.items?.items;
    if (item) return [box("", h("h4", {}, "A page of items, each with:"), fieldTable(this.fields(item)))];
    const shapes = (alternativesOf(own) ?? [own]).map((each) => this.fields(each)).filter((fields) => fields.length);
    return shapes.map((fields, at) =>
      box("", shapes.length > 1 && h("h4", {}, at ? "Or" : "Either"), fieldTable(fields)));
  }

  /** The least that a request has to hold, with placeholders for values. @param {Json} schema @returns {unknown} */
  skeleton(schema, name = "value") {
    const own = this.resolve(schema);
    if (own.example) return own.example;
    const alternatives = alternativesOf(own);
    if (alternatives) return this.skeleton(alternatives[0], name);
    if (own.enum) return own.enum[0];
    if (own.items) return [this.skeleton(own.items, name)];
    if (["integer", "number"].includes(own.type)) return 1;
    if (own.type === "boolean") return true;
    if (own.type !== "object") return name.toUpperCase();
    const required = this.fields(own).filter((field) => field.required);
    return Object.fromEntries(required.map((field) => [field.name, this.skeleton(field.schema ?? {}, field.name)]));
  }
}

// The API reference, drawn from the service's own OpenAPI document.

import { box, fill, h } from "../lib/dom.js";
import { messageOf, words } from "../lib/format.js";
import { applyTheme } from "../lib/theme.js";
import { input } from "../ui/form.js";
import { card, empty, heading, link } from "../ui/parts.js";
import { operationEntry } from "./operation.js";
import { prose, Schemas, typeOf } from "./schema.js";

const FIRST_TAGS = ["tasks", "targets", "schedules", "files", "billing", "usage", "accounts", "plans"];
const BASICS = "Send a token as `Authorization: Bearer TOKEN`. Times are RFC 3339, and money is a decimal string. "
  + "A list has `items` and `next`; pass `next` as `cursor` for the following page. Errors are RFC 9457 problems.";

/** @param {Json} api @returns {[name: string, entries: HTMLElement[]][]} */
function groupsOf(api) {
  const schemas = new Schemas(api.components.schemas);
  const operations = Object.entries(api.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({ ...operation, method, path })));
  const tags = new Set([...FIRST_TAGS, ...operations.map((operation) => operation.tags[0])]);
  const types = Object.keys(schemas.named).sort().map((name) => {
    const schema = schemas.named[name];
    const tables = schemas.tables(schema);
    return h("details", { class: "entry", id: `schema-${name}` }, h("summary", {}, h("code", {}, name)),
      box("stack", prose(schema.description), tables.length ? tables : h("p", {}, typeOf(schema))));
  });
  /** @param {string} tag @returns {[string, HTMLElement[]]} */
  const group = (tag) =>
    [tag, operations.filter((each) => each.tags[0] === tag).map((each) => operationEntry(each, schemas))];
  return [...[...tags].map(group).filter(([, entries]) => entries.length), ["types", types]];
}

function openLinkedEntry() {
  const entry = document.getElementById(location.hash.slice(1));
  if (entry instanceof HTMLDetailsElement) entry.open = true;
  entry?.scrollIntoView();
}

/** @param {Json} api */
function show(api) {
  const groups = groupsOf(api).map(([name, entries]) => {
    const section = card(words(name), null, entries);
    section.id = name;
    return { name, entries, section };
  });
  const nothing = h("div", { hidden: true }, empty("Nothing matches", "Search for part of a path or a summary."));
  const search = input("q", "", { type: "search", placeholder: "Search", "aria-label": "Search", oninput: filter });

  function filter() {
    const wanted = search.value.trim().toLowerCase();
    for (const { entries, section } of groups) {
      entries.forEach((entry) => (entry.hidden = !entry.firstChild?.textContent?.toLowerCase().includes(wanted)));
      section.hidden = entries.every((entry) => entry.hidden);
    }
    nothing.hidden = groups.some(({ section }) => !section.hidden);
  }

  const brand = link([h("img", { src: "/assets/icon.svg", alt: "" }), "relaymeter"], "/", "brand");
  const nav = h("nav", { "aria-label": "Sections" }, groups.map(({ name }) => link(words(name), `#${name}`)));
  const main = h("main", { class: "stack" },
    heading("API reference", `Version ${api.info.version}`, link("openapi.json", "/openapi.json", "button"),
      link("Console", "/", "button")),
    prose(BASICS), search, groups.map(({ section }) => section), nothing);
  fill(document.body, box("shell", h("aside", { class: "sidebar" }, brand, nav), box("content", main)));
  addEventListener("hashchange", () => {
    search.value = "";
    filter();
    openLinkedEntry();
  });
  openLinkedEntry();
}

applyTheme();
try {
  show(await (await fetch("/openapi.json")).json());
} catch (error) {
  fill(document.body, empty("The API reference could not be loaded", messageOf(error)));
}

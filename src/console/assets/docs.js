// The API reference: Swagger UI, showing the service's own OpenAPI document.

/** Swagger UI's own search looks only at the names of groups. @param {any} groups @param {string} phrase */
function opsFilter(groups, phrase) {
  const terms = phrase.toLowerCase().split(/\s+/);
  /** @param {any} entry @param {string} group */
  function matches(entry, group) {
    const about = ["summary", "description"].map((part) => entry.getIn(["operation", part]));
    const text = [group, entry.get("method"), entry.get("path"), ...about].join(" ").toLowerCase();
    return terms.every((term) => text.includes(term));
  }
  return groups
    .map((/** @type {any} */ group, /** @type {string} */ name) =>
      group.set("operations", group.get("operations").filter((/** @type {any} */ entry) => matches(entry, name))))
    .filter((/** @type {any} */ group) => group.get("operations").size > 0);
}

/** @param {any} system */
function searchBox({ React, layoutActions }) {
  /** @param {{target: HTMLInputElement}} event */
  const onChange = ({ target }) => layoutActions.updateFilter(target.value);
  const attributes = { type: "search", placeholder: "Search routes", "aria-label": "Search routes", onChange };
  return () => React.createElement("div", { className: "filter-container wrapper" },
    React.createElement("input", { ...attributes, className: "operation-filter-input" }));
}

Reflect.get(globalThis, "SwaggerUIBundle")({
  url: "/openapi.json",
  dom_id: "#reference",
  deepLinking: true,
  filter: true,
  plugins: [() => ({
    fn: { opsFilter },
    wrapComponents: { FilterContainer: (/** @type {any} */ _, /** @type {any} */ system) => searchBox(system) },
  })],
  defaultModelsExpandDepth: 0,
  // Its default would send the document's address to another host.
  validatorUrl: null,
});

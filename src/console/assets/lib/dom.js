// Builds and updates elements. Strings only ever become text nodes, so nothing a user wrote is parsed as markup.

/** Set as properties, since their attributes are only initial values or are forbidden by the security policy. */
const PROPERTIES = ["onclick", "onchange", "oninput", "onsubmit", "checked", "indeterminate"];

/** @param {Child[]} children @returns {Node[]} */
function nodes(children) {
  return children.flatMap((child) => {
    if (Array.isArray(child)) return nodes(child);
    if (child === null || child === undefined || child === false || child === "") return [];
    return child instanceof Node ? child : document.createTextNode(String(child));
  });
}

/** @template {Element} E @param {E} element @param {Json} attributes @param {Child[]} children */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === null || value === undefined || value === false) continue;
    if (PROPERTIES.includes(name)) Reflect.set(element, name, value);
    else element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Json} attributes @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Json} attributes @param {Child[]} children */
export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} className @param {Child[]} children */
export function box(className, ...children) {
  return h("div", { class: className || null }, children);
}

/** Replaces what an element holds. @param {Element} parent @param {Child[]} children */
export function fill(parent, ...children) {
  parent.replaceChildren(...nodes(children));
}

/**
 * Like `fill`, but changes only what differs, so that focus, selected text and a click in progress survive a refresh.
 * The new elements may be thrown away, so handlers must not keep hold of them. `data-key` tells siblings apart.
 * @param {Element} parent @param {Child[]} children
 */
export function update(parent, ...children) {
  const wanted = nodes(children);
  const keys = new Set(wanted.map(keyOf));
  for (const old of [...parent.children]) if (keyOf(old) && !keys.has(keyOf(old))) old.remove();
  wanted.forEach((node, at) => {
    const old = parent.childNodes[at];
    if (old?.nodeName === node.nodeName && keyOf(old) === keyOf(node)) copy(node, old);
    else if (old && !keyOf(old)) old.replaceWith(node);
    else parent.insertBefore(node, old ?? null);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** @param {Node} node */
function keyOf(node) {
  return node instanceof Element ? node.getAttribute("data-key") : null;
}

/** @param {Node} from @param {Node} to */
function copy(from, to) {
  if (!(from instanceof Element && to instanceof Element)) {
    if (to.nodeValue !== from.nodeValue) to.nodeValue = from.nodeValue;
    return;
  }
  // What the user has unfolded stays so.
  if (from instanceof HTMLDetailsElement && to instanceof HTMLDetailsElement) from.open = to.open;
  for (const name of to.getAttributeNames()) if (!from.hasAttribute(name)) to.removeAttribute(name);
  for (const { name, value } of from.attributes) if (to.getAttribute(name) !== value) to.setAttribute(name, value);
  for (const name of PROPERTIES) if (name in from) Reflect.set(to, name, Reflect.get(from, name));
  update(to, [...from.childNodes]);
}

// Builds and updates the page. A string only ever becomes a text node or an attribute's value.

/** @typedef {Node | string | false | null} Child */
/** @typedef {Record<string, string | number>} Attributes */

/**
 * @param {Element} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @param {string} kind A tag, and its classes after dots.
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function html(kind, attributes, ...children) {
  const [tag = "", ...classes] = kind.split(".");
  const element = document.createElement(tag);
  if (classes.length > 0) element.classList.add(...classes);
  return fill(element, attributes, children);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} selector */
export function find(selector) {
  const element = document.querySelector(selector);
  if (!(element instanceof HTMLElement)) throw new Error(`the page has no ${selector}`);
  return element;
}

/**
 * Gives an element new contents. What is unchanged stays, with its focus and selection.
 * @param {string} selector
 * @param {Child[]} children
 */
export function show(selector, ...children) {
  patchChildren(find(selector), html("div", {}, ...children));
}

/**
 * @param {Element} shown
 * @param {Element} wanted
 */
function patchChildren(shown, wanted) {
  const [before, after] = [[...shown.childNodes], [...wanted.childNodes]];
  for (const extra of before.slice(after.length)) extra.remove();
  for (const [index, node] of after.entries()) {
    const old = before[index];
    if (!old) shown.append(node);
    else if (!old.isEqualNode(node)) patch(old, node);
  }
}

/**
 * @param {ChildNode} old
 * @param {ChildNode} node
 */
function patch(old, node) {
  if (!(old instanceof Element && node instanceof Element && old.tagName === node.tagName)) {
    old.replaceWith(node);
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  patchChildren(old, node);
}

/** How many more times each list's button has been pressed. @type {Map<string, number>} */
const extensions = new Map();

/** @param {string} key */
export function extend(key) {
  extensions.set(key, (extensions.get(key) ?? 0) + 1);
}

/**
 * The first items of a list, and a button for a hundred more if there are any.
 * @template T
 * @param {string} key Tells the list from all others.
 * @param {T[]} items
 * @param {number} atFirst
 * @returns {[T[], Child]}
 */
export function page(key, items, atFirst) {
  const shown = items.slice(0, atFirst + 100 * (extensions.get(key) ?? 0));
  const left = items.length - shown.length;
  const label = left > 100 ? `Show 100 more of ${left.toLocaleString("en")}` : `Show ${left} more`;
  return [shown, left > 0 && html("button.more", { type: "button", "data-more": key }, label)];
}

/** @param {string} text */
export function note(text) {
  return html("p.faint", {}, text);
}

/** A message of the daemon's, which has commands between backticks. @param {string} text */
export function prose(text) {
  return text.split("`").map((part, index) => (index % 2 ? html("code", {}, part) : part));
}

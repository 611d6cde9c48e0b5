// The namespace as a tree. Only what is open is drawn, a page at a time, so any cell will fit.

import { html, note, page } from "./dom.js";
import { plural, words } from "./format.js";

/**
 * A directory, which is a junction if it has a fileset.
 * @typedef {object} Branch
 * @property {string} name
 * @property {string} path
 * @property {Fileset | null} fileset
 * @property {Map<string, Branch>} children
 * @property {number} below How many junctions are under it.
 * @property {number} troubled How many of those have a location that is not serving.
 */

/** A directory with more junctions under it begins closed. */
const OPEN_UP_TO = 12;
const ROWS_AT_FIRST = 25;
const collator = new Intl.Collator("en", { numeric: true });

/** @type {Fileset[]} */
let filesets = [];
let filter = "";
let root = branch("", "");
/** What the user has opened or closed, by path. @type {Map<string, boolean>} */
const choices = new Map();

/**
 * @param {string} name
 * @param {string} path
 * @returns {Branch}
 */
function branch(name, path) {
  return { name, path, fileset: null, children: new Map(), below: 0, troubled: 0 };
}

/** @param {Fileset} fileset */
function isTroubled({ kind, locations }) {
  return kind === "lost" || locations.some(([, state]) => state !== "serving");
}

/** One that is mounted nowhere is still at `.filesets`. @param {Fileset} fileset */
function pathsOf({ name, paths }) {
  return paths.length > 0 ? paths : [`/.filesets/${name}`];
}

/**
 * Each term is part of its name or path, or is `on:` and one of its servers or their states.
 * @param {Fileset} fileset
 * @param {string} path
 * @param {string[]} terms
 */
function matches({ name, locations }, path, terms) {
  return terms.every((term) =>
    term.startsWith("on:")
      ? locations.flat().some((it) => it.toLowerCase() === term.slice(3))
      : `${name} ${path}`.toLowerCase().includes(term),
  );
}

/**
 * @param {Fileset} fileset
 * @param {string} path
 */
function plant(fileset, path) {
  let at = root;
  for (const name of path.split("/").filter(Boolean)) {
    at.below += 1;
    at.troubled += Number(isTroubled(fileset));
    const child = at.children.get(name) ?? branch(name, `${at.path}/${name}`);
    at.children.set(name, child);
    at = child;
  }
  at.fileset = fileset;
}

/** @param {Branch} at */
function sort(at) {
  const hidden = (/** @type {string} */ name) => Number(name === ".filesets");
  const entries = [...at.children];
  entries.sort(([a], [b]) => hidden(a) - hidden(b) || collator.compare(a, b));
  at.children = new Map(entries);
  for (const child of at.children.values()) if (child.below > 0) sort(child);
}

function grow() {
  const terms = filter.toLowerCase().split(/\s+/).filter(Boolean);
  root = branch("", "");
  for (const fileset of filesets) {
    for (const path of pathsOf(fileset)) if (matches(fileset, path, terms)) plant(fileset, path);
  }
  sort(root);
}

/** @param {Fileset[]} all */
export function setFilesets(all) {
  filesets = all;
  grow();
}

/** @param {string} text */
export function setFilter(text) {
  filter = text.trim();
  choices.clear();
  grow();
}

/**
 * @param {string} path
 * @param {boolean} isOpen
 */
export function setOpen(path, isOpen) {
  choices.set(path, isOpen);
}

/** @param {string} cell */
export function tree(cell) {
  if (root.below === 0 && !root.fileset) {
    return note(filter ? "No fileset matches." : "There are no filesets yet.");
  }
  return html("ul.tree", {}, item({ ...root, name: `/${cell}` }, true));
}

/**
 * @param {Branch} at
 * @param {boolean} isExpected It is the root, or one of a few that a search has found.
 * @returns {Element}
 */
function item(at, isExpected) {
  const isOpen = at.below > 0 && (choices.get(at.path) ?? (isExpected || at.below <= OPEN_UP_TO));
  if (!isOpen) return html("li", {}, row(at, false));
  const [shown, more] = page(`tree ${at.path}`, [...at.children.values()], ROWS_AT_FIRST);
  const items = shown.map((child) => item(child, filter !== "" && at.children.size <= 3));
  return html("li", {}, row(at, true), html("ul", {}, ...items, more && html("li", {}, more)));
}

/**
 * @param {Branch} at
 * @param {boolean} isOpen
 */
function row({ name, path, fileset, below, troubled }, isOpen) {
  const toggle = { type: "button", "data-path": path, "aria-expanded": `${isOpen}` };
  const remarks = [
    fileset && fileset.name !== name && fileset.name,
    fileset && fileset.kind !== "managed" && words(fileset.kind),
    below > 0 && !isOpen && plural(below, "fileset"),
  ];
  return html(
    "div.row",
    fileset ? { "data-fileset": fileset.name } : {},
    below > 0 ? html("button.name", toggle, name) : html("span.name", {}, name),
    html("span.faint", {}, remarks.filter(Boolean).join(" · ")),
    html(
      "span.chips",
      {},
      troubled > 0 && !isOpen && html("span.chip.warning", {}, `${troubled} with problems`),
      fileset?.kind === "lost" && html("span.chip.bad", {}, "no server"),
      ...(fileset?.locations.map(chip) ?? []),
    ),
  );
}

/** @param {Fileset["locations"][number]} location */
function chip([server, state]) {
  if (state === "serving") return html("span.chip", {}, server);
  const level = state === "down" || state === "failed" ? "bad" : "warning";
  return html(`span.chip.${level}`, {}, `${server} · ${state}`);
}

// Asks the daemon for its picture of the cell, again and again, and keeps the page like it.

import { chart } from "./chart.js";
import { extend, find, show } from "./dom.js";
import * as panels from "./panels.js";
import { setFilesets, setFilter, setOpen, tree } from "./tree.js";

const INTERVAL_MS = 1500;
const TIMEOUT_MS = 30_000;

/** @type {Overview | null} */
let overview = null;
let received = new Date();
/** Why the last attempt failed, if it did. */
let failure = "";

/** @param {string} name */
async function get(name) {
  // Against the page's own address, which may hold a password, fetch would refuse.
  const address = new URL(name, location.origin + location.pathname);
  const response = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`answers with status ${response.status}`, { cause: response });
  return response.json();
}

async function refresh() {
  try {
    /** @type {Overview} */
    const latest = await get("cell.json");
    if (latest.filesets_version !== overview?.filesets_version) {
      setFilesets(await get("filesets.json"));
    }
    [overview, received, failure] = [latest, new Date(), ""];
  } catch (error) {
    const isRefusal = error instanceof Error && error.cause instanceof Response;
    failure = isRefusal ? error.message : "does not answer";
  }
  draw();
}

/** @returns {Health} */
function health() {
  if (!overview) return { level: "bad", line: `The server ${failure}.` };
  if (!failure) return overview.health;
  const since = `This is the cell as it was at ${received.toLocaleTimeString()}.`;
  return {
    level: "bad",
    line: `Server ${overview.server}, which shows this, ${failure}. ${since}`,
  };
}

function draw() {
  show("#health", panels.banner(health(), failure ? [] : (overview?.problems ?? [])));
  if (!overview) return;
  document.title = `${health().level === "good" ? "" : "⚠ "}${overview.cell} · Glamour`;
  find("main").hidden = false;
  find("main").classList.toggle("stale", failure !== "");
  show("#cell", overview.cell);
  show("#source", `seen from ${overview.server} at ${received.toLocaleTimeString()}`);
  show("#totals", ...panels.totals(overview));
  show("#servers", ...panels.servers(overview));
  show("#load", chart(overview.history));
  show("#namespace", tree(overview.cell));
  show("#jobs", ...panels.jobs(overview));
  show("#clients", ...panels.busiest("clients", overview));
  show("#filesets", ...panels.busiest("filesets", overview));
  show("#lag", ...panels.lag(overview));
  show("#addresses", ...panels.addresses(overview));
}

/** A page that nobody sees costs the cell nothing. */
async function poll() {
  try {
    if (!document.hidden || !overview) await refresh();
  } finally {
    setTimeout(poll, INTERVAL_MS);
  }
}

document.addEventListener("click", ({ target }) => {
  const button = target instanceof Element && target.closest("button");
  if (!button) return;
  const { more, path } = button.dataset;
  if (more !== undefined) extend(more);
  if (path !== undefined) setOpen(path, button.getAttribute("aria-expanded") !== "true");
  draw();
});

find("#filter").addEventListener("input", ({ target }) => {
  if (target instanceof HTMLInputElement) setFilter(target.value);
  draw();
});

poll();

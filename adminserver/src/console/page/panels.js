// Each function turns a part of the overview into the contents of one panel.

import { html, note, page, prose } from "./dom.js";
import { bytes, count, duration, plural, rate, sum, words } from "./format.js";

const ROWS_AT_FIRST = 5;
const SERVERS_AT_FIRST = 12;

/** @type {Record<Server["state"], Level>} */
const SERVER_LEVELS = { up: "good", leaving: "warning", cut_off: "warning", down: "bad" };

/**
 * @param {Health} health
 * @param {string[]} problems
 */
export function banner({ level, line }, problems) {
  const [shown, more] = page("problems", problems, 3);
  const list =
    shown.length > 0 && html("ul", {}, ...shown.map((it) => html("li", {}, ...prose(it))));
  return html(`div.banner.${level}`, {}, html("p.dot", {}, line), list, more);
}

/** @param {Overview} overview */
export function totals({ servers, filesets, load }) {
  const up = servers.filter((it) => it.requests_per_second !== null);
  /** @type {[string, string][]} */
  const figures = [
    ["Servers up", `${count(up.length)} of ${count(servers.length)}`],
    ["Filesets", count(filesets)],
    ["Requests", `${rate(sum(load.servers.map((it) => it.requests_per_second)))}/s`],
    ["Data", `${bytes(sum(load.servers.map((it) => it.bytes_per_second)))}/s`],
  ];
  return figures.map(([name, value]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value)),
  );
}

/**
 * @param {number} part
 * @param {number} whole
 * @param {string} label
 * @param {Level | "plain"} level
 */
function bar(part, whole, label, level = "plain") {
  const value = whole > 0 ? Math.min(part / whole, 1).toFixed(3) : 0;
  return html(`progress.${level}`, { value, "aria-label": label });
}

/** Those in trouble come first. @param {Overview} overview */
export function servers({ servers, pools }) {
  const sorted = [...servers].sort((a, b) => Number(a.state === "up") - Number(b.state === "up"));
  const [shown, more] = page("servers", sorted, SERVERS_AT_FIRST);
  const titles = ["Server", "State", "Filesets", "Clients", "Requests/s", "Space"];
  const head = html("tr", {}, ...titles.map((it) => html("th", { scope: "col" }, it)));
  const rows = shown.map((server) => {
    const own = pools.filter((pool) => pool.server === server.name);
    return serverRow(server, own);
  });
  return [html("table", {}, html("thead", {}, head), html("tbody", {}, ...rows)), more];
}

/**
 * @param {Server} server
 * @param {Pool[]} pools
 */
function serverRow(server, pools) {
  const { name, state, role, host, site } = server;
  /** @type {(unit: string, value: number | null) => Element} */
  const figure = (unit, value) =>
    value === null
      ? html("td.figure.faint", {}, "–")
      : html("td.figure", { "data-unit": unit }, rate(value));
  const about = [host, site, role === "leader" && role].filter(Boolean).join(" · ");
  return html(
    "tr",
    { "data-server": name },
    html("th", { scope: "row" }, name, html("small", {}, about)),
    html("td.state", {}, html(`span.dot.${SERVER_LEVELS[state]}`, {}, words(state))),
    figure(server.filesets === 1 ? "fileset" : "filesets", server.filesets),
    figure(server.clients === 1 ? "client" : "clients", server.clients),
    figure("requests/s", server.requests_per_second),
    html("td.space", {}, ...pools.flatMap((pool) => space(pool, pools.length > 1))),
  );
}

/**
 * @param {Pool} pool
 * @param {boolean} isNamed
 */
function space({ name, total_bytes: total, available_bytes: free }, isNamed) {
  if (total === null || free === null) return [];
  const level = free < total * 0.05 ? "bad" : free < total * 0.1 ? "warning" : "plain";
  const text = `${isNamed ? `${name}: ` : ""}${bytes(free)} free of ${bytes(total)}`;
  return [html("small", {}, text), bar(total - free, total, "Space in use", level)];
}

/**
 * @param {string} title
 * @param {import("./dom.js").Child} aside
 * @param {import("./dom.js").Child[]} below
 */
function entry(title, aside, ...below) {
  const top = html("div.line", {}, html("span.title", {}, title), html("span.aside", {}, aside));
  return html("li", {}, top, ...below);
}

/**
 * @template T
 * @param {string} key
 * @param {T[]} items
 * @param {(item: T) => Element} draw
 */
function list(key, items, draw) {
  const [shown, more] = page(key, items, ROWS_AT_FIRST);
  return [html("ul.entries", {}, ...shown.map(draw)), more];
}

/** @param {Overview} overview */
export function jobs({ jobs, taken }) {
  const running = jobs.filter((job) => job.state === "running");
  const ended = jobs.filter((job) => job.state !== "running").map(endedJob);
  return [
    ...(running.length > 0 ? list("jobs", running, (job) => runningJob(job, taken)) : []),
    running.length === 0 && note("None is running."),
    ended.length > 0 && html("ul.entries.ended", {}, ...ended),
  ];
}

/**
 * @param {Job} job
 * @param {number} now By the server's clock.
 */
function runningJob(job, now) {
  const { id, command, by, reason, started, doing, traffic, total_bytes, held } = job;
  const copied = traffic?.data_bytes ?? 0;
  const amount = total_bytes ? `${bytes(copied)} of about ${bytes(total_bytes)}` : bytes(copied);
  const progress = held
    ? bar(1, 1, "Copied")
    : total_bytes
      ? bar(copied, total_bytes, "Copied")
      : null;
  return entry(
    command,
    duration(now - started),
    progress,
    html("small", {}, ...prose([copied > 0 && amount, doing].filter(Boolean).join(" · "))),
    html("small", {}, `job ${id}, by ${by}${reason ? `: ${reason}` : ""}`),
  );
}

/** @param {Job} job */
function endedJob({ command, state, error }) {
  const chip = html(state === "failed" ? "span.chip.bad" : "span.chip", {}, state);
  return entry(command, chip, error && html("small", {}, ...prose(error)));
}

/**
 * @param {"clients" | "filesets"} kind
 * @param {Overview} overview
 */
export function busiest(kind, { load }) {
  const most = Math.max(...load[kind].map((it) => it.requests_per_second));
  if (load[kind].length === 0) return [note("All is quiet.")];
  return list(kind, load[kind], ({ name, detail, requests_per_second, bytes_per_second }) =>
    entry(
      name,
      `${rate(requests_per_second)}/s · ${bytes(bytes_per_second)}/s`,
      bar(requests_per_second, most, "Requests, against the busiest"),
      detail && html("small", {}, kind === "filesets" ? `on ${detail}` : detail),
    ),
  );
}

/** @param {Overview} overview */
export function lag({ lags: { measured, worst } }) {
  if (measured === 0) return [note("No writable fileset has copies to compare.")];
  if (worst.length === 0) return [note(`No lag in the ${plural(measured, "location")} compared.`)];
  return list("lag", worst, ([fileset, server, updates]) =>
    entry(`${fileset} on ${server}`, `${plural(updates, "update")} behind`),
  );
}

/** @param {Overview} overview */
export function addresses({ addresses }) {
  if (addresses.length === 0) return [];
  const sorted = [...addresses].sort((a, b) => Number(a.is_served) - Number(b.is_served));
  return list("addresses", sorted, ({ address, server, home, is_served, summary }) =>
    entry(
      address,
      html(is_served ? "span.chip" : "span.chip.bad", {}, server),
      html("small", {}, server === home ? summary : `${summary} · its home is ${home}`),
    ),
  );
}

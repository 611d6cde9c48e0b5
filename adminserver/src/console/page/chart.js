// Load over time, with the servers stacked so that the top edge is the cell's.

import { html, svg } from "./dom.js";
import { duration, rate } from "./format.js";

/** The chart widens as the daemon gathers more. */
const SPANS_SECONDS = [120, 600, 1800, 3600];
const SIZE = 1000;

/**
 * The lowest round number that is at least `value`, and whose half is round too.
 * @param {number} value
 */
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 3, 4, 6, 8].find((it) => it * unit >= value) ?? 10);
}

/**
 * The lower and upper edge of each series.
 * @param {Chart["series"]} series
 */
function stack(series) {
  /** @type {number[]} */
  let floor = [];
  return series.map(({ values }) => {
    const lower = values.map((_, index) => floor[index] ?? 0);
    floor = values.map((value, index) => value + (lower[index] ?? 0));
    return { lower, upper: floor };
  });
}

/** @param {Chart} history */
export function chart({ step_seconds, series }) {
  const bands = stack(series);
  const totals = bands.at(-1)?.upper ?? [];
  const last = totals.length - 1;
  const span = SPANS_SECONDS.find((it) => it >= last * step_seconds) ?? last * step_seconds;
  const peak = Math.max(0, ...totals);
  const top = ceiling(Math.max(peak, 10));
  /** @param {number[]} edge */
  const points = (edge) =>
    edge.map((value, index) => {
      const x = SIZE * (1 - ((last - index) * step_seconds) / span);
      return `${x.toFixed(1)},${(SIZE * (1 - value / top)).toFixed(1)}`;
    });
  const areas = bands.map(({ lower, upper }, index) =>
    svg("polygon", {
      class: `series-${index}`,
      points: [...points(upper), ...points(lower).reverse()].join(" "),
    }),
  );
  const label = `Requests a second over ${duration(span)}: at most ${rate(peak)}`;
  const plot = svg(
    "svg",
    {
      viewBox: `0 0 ${SIZE} ${SIZE}`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": label,
    },
    ...[0, SIZE / 2, SIZE].map((y) => svg("line", { x1: 0, x2: SIZE, y1: y, y2: y })),
    ...areas,
  );
  const ago = [span, span / 2].map((seconds) => `${duration(seconds)} ago`);
  return html(
    "figure.chart",
    {},
    axis("y", [top, top / 2, 0].map(rate)),
    plot,
    axis("x", [...ago, "now"]),
    legend(series),
  );
}

/**
 * @param {"x" | "y"} name
 * @param {string[]} labels
 */
function axis(name, labels) {
  return html(`div.axis.${name}`, {}, ...labels.map((label) => html("span", {}, label)));
}

/** @param {Chart["series"]} series */
function legend(series) {
  const entries = series.map(({ name, values }, index) =>
    html(`span.series-${index}`, {}, name, html("span.faint", {}, rate(values.at(-1) ?? 0))),
  );
  return html("figcaption", {}, ...entries);
}

// Plots, as SVG.

import { clock, el, number } from "./elements.js";

function scale(from, to, start, end) {
  return (value) => (to === from ? end : start + ((value - from) / (to - from)) * (end - start));
}

// A few round numbers that enclose the values.
function ticks(values) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  const least = Math.max(Math.abs(low), Math.abs(high)) * 0.02 || 1;
  if (high - low < least) [low, high] = [low && low - least / 2, high + least / 2];
  const unit = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = unit * [1, 2, 5, 10].find((multiple) => multiple * unit * 4 >= high - low);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// Stretches of consecutive points that pass a test, so that a null leaves a gap.
function runs(points, test) {
  const found = [[]];
  for (const point of points) test(point) ? found.at(-1).push(point) : found.push([]);
  return found.filter((run) => run.length);
}

function trace(points, x, y, name) {
  return points.map((point) => `${x(point.at).toFixed(1)},${y(point[name]).toFixed(1)}`).join("L");
}

function axis(marks, y, left, width) {
  return marks.map((mark) => [
    el("line.grid", { x1: left, x2: width, y1: y(mark), y2: y(mark) }),
    el("text", { x: left - 8, y: y(mark) + 4, "text-anchor": "end" }, number(mark)),
  ]);
}

// A point has `at` and `value`, and perhaps error bounds (`low`, `high`) and an expected range
// (`least`, `most`). Limits are [word, threshold]. `chosen` is the time to mark, if any.
export function timeChart(history, limits, chosen, width, height) {
  const first = history.findIndex((point) => point.value != null);
  if (first < 0) return null;
  const points = history.slice(first);
  const [left, bottom] = [48, height - 20];
  const values = points.flatMap((p) => [p.value, p.low, p.high, p.least, p.most]);
  const marks = ticks([...values.filter((v) => v != null), ...limits.map(([, limit]) => limit)]);
  const [start, end] = [points[0].at, points.at(-1).at];
  const x = scale(start, end, left, width - 6);
  const y = scale(marks[0], marks.at(-1), bottom, 8);
  const band = (name, run, low, high) =>
    el(name, { d: `M${trace(run, x, y, high)}L${trace(run.reverse(), x, y, low)}Z` });
  const dot = (name, point, r) => el(name, { cx: x(point.at), cy: y(point.value), r });
  // A range that is open on one side reaches the plot's edge.
  const ranges = runs(points, (point) => point.least != null || point.most != null).map((run) =>
    run.map(({ at, least, most }) => ({ at, least: least ?? marks[0], most: most ?? marks.at(-1) })));
  const edge = (i, side) => (x(points[i].at) + x((points[i + side] ?? points[i]).at)) / 2;
  return el("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "History" },
    axis(marks, y, left, width),
    ranges.map((run) => band("path.expected", run, "least", "most")),
    runs(points, (point) => point.low != null && point.high != null).map((run) =>
      band("path.band", run, "low", "high")),
    limits.map(([word, limit]) => [
      el("line.threshold", { x1: left, x2: width, y1: y(limit), y2: y(limit) }),
      el("text.limit", { x: left + 4, y: y(limit) - 4 }, `alert ${word} ${number(limit)}`),
    ]),
    chosen != null && chosen >= start && el("line.cursor", { x1: x(chosen), x2: x(chosen), y1: 4, y2: bottom }),
    runs(points, (point) => point.value != null).map((run) =>
      [el("path.line", { d: `M${trace(run, x, y, "value")}` }), dot("circle.mark", run.at(-1), 3)]),
    points.filter((p) => p.isUnusual && p.value != null).map((p) => dot("circle.unusual", p, 3)),
    start < end && el("text", { x: left, y: height - 3 }, clock(start)),
    el("text", { x: width, y: height - 3, "text-anchor": "end" }, clock(end)),
    points.map(({ at, value }, i) => {
      const [from, to] = [edge(i, -1), i + 1 < points.length ? edge(i, 1) : width];
      return el("rect.probe", { "data-at": at, x: from, y: 8, width: to - from, height: bottom - 8 },
        el("title", {}, `${clock(at)}\n${number(value, 6)}`));
    }));
}

export function sparkline(points) {
  if (points.length < 2) return null;
  const x = scale(points[0].at, points.at(-1).at, 0, 300);
  const y = scale(0, Math.max(1, ...points.map((point) => point.value)), 44, 2);
  const d = `M${trace(points, x, y, "value")}`;
  return el("svg", { viewBox: "0 0 300 44", height: 44, preserveAspectRatio: "none" },
    el("path.band", { d: `${d}V44H0Z` }),
    el("path.line", { d, "vector-effect": "non-scaling-stroke" }));
}

// A bar from zero to the value, along the axis that `place` scales.
function extent(value, place) {
  const [zero, tip] = [place(0), place(value ?? 0)];
  return [Math.min(zero, tip), Math.abs(tip - zero), value < 0 ? "rect.mark.negative" : "rect.mark"];
}

export function spectrum(values, width) {
  // A few bars each bear their number. Many share an axis.
  const isFew = values.length * 48 <= width;
  const [height, left] = isFew ? [76, 0] : [92, 48];
  const marks = isFew ? [Math.min(0, ...values), Math.max(0, ...values)] : ticks([0, ...values]);
  const y = scale(marks[0], marks.at(-1), height - 4, isFew ? 16 : 8);
  const stride = Math.min(72, (width - left) / values.length);
  return el("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Spectrum" },
    axis(isFew ? [] : marks, y, left, width),
    values.map((value, i) => {
      const [top, length, bar] = extent(value, y);
      const [x, thickness] = [left + i * stride, 0.75 * stride];
      return [
        el(bar, { x, y: top, width: thickness, height: length, rx: 2 },
          el("title", {}, `${i}: ${number(value, 6)}`)),
        isFew && el("text", { x: x + thickness / 2, y: top - 4, "text-anchor": "middle" }, number(value)),
      ];
    }));
}

export function bars(values) {
  const x = scale(Math.min(0, ...values), Math.max(0, ...values), 0, 100);
  return values.map((value) => {
    const [start, length, bar] = extent(value, x);
    return el("svg", { height: 8 }, el(bar, { x: `${start}%`, width: `${length}%`, height: 8, rx: 2 }));
  });
}

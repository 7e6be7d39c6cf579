// Elements and plots. Text goes in as text nodes, never as markup.

const SVG = "http://www.w3.org/2000/svg";
const SVG_TAGS = new Set(["svg", "path", "line", "rect", "circle", "text", "title"]);

export function el(name, attributes, ...children) {
  const [tag, ...classes] = name.split(".");
  const node = SVG_TAGS.has(tag) ? document.createElementNS(SVG, tag) : document.createElement(tag);
  node.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

export function number(value, digits = 4) {
  if (value == null) return "–";
  const size = Math.abs(value);
  const extreme = size >= 1e15 || (size > 0 && size < 1e-4);
  if (extreme) return value.toExponential(digits - 1).replace(/\.?0+e/, "e");
  const notation = size >= 1e5 ? "compact" : "standard";
  const maximumSignificantDigits = size >= 1e4 && size < 1e5 ? 5 : digits;
  return value.toLocaleString("en", { notation, maximumSignificantDigits });
}

// The local time of day, with the date unless it is today's.
export function clock(time) {
  const moment = new Date(time);
  const hour = moment.toLocaleTimeString("en-GB");
  const isToday = moment.toDateString() === new Date().toDateString();
  return isToday ? hour : `${moment.toLocaleDateString("sv")} ${hour}`;
}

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

function trace(points, x, y, column) {
  return points.map((point) => `${x(point[0]).toFixed(1)},${y(point[column]).toFixed(1)}`).join("L");
}

function axis(marks, y, left, width) {
  return marks.map((mark) => [
    el("line.grid", { x1: left, x2: width, y1: y(mark), y2: y(mark) }),
    el("text", { x: left - 8, y: y(mark) + 4, "text-anchor": "end" }, number(mark)),
  ]);
}

// Points are [time, value, low, high]; limits are [word, threshold].
export function timeChart(points, limits, width, height) {
  const [left, bottom] = [48, height - 20];
  const values = points.flatMap((point) => point.slice(1)).filter((value) => value != null);
  if (!values.length) return null;
  const marks = ticks([...values, ...limits.map(([, limit]) => limit)]);
  const [start, end] = [points[0][0], points.at(-1)[0]];
  const x = scale(start, end, left, width - 4);
  const y = scale(marks[0], marks.at(-1), bottom, 8);
  const lines = runs(points, (point) => point[1] != null);
  const stride = (width - left) / points.length;
  return el("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "History" },
    axis(marks, y, left, width),
    runs(points, (point) => point[2] != null && point[3] != null).map((run) =>
      el("path.band", { d: `M${trace(run, x, y, 3)}L${trace(run.reverse(), x, y, 2)}Z` })),
    limits.map(([word, limit]) => [
      el("line.threshold", { x1: left, x2: width, y1: y(limit), y2: y(limit) }),
      el("text.limit", { x: left + 4, y: y(limit) - 4 }, `alert ${word} ${number(limit)}`),
    ]),
    lines.map((run) => [
      el("path.line", { d: `M${trace(run, x, y, 1)}` }),
      el("circle.mark", { cx: x(run.at(-1)[0]), cy: y(run.at(-1)[1]), r: 3 }),
    ]),
    start < end && el("text", { x: left, y: height - 3 }, clock(start)),
    el("text", { x: width, y: height - 3, "text-anchor": "end" }, clock(end)),
    points.map(([time, value]) =>
      el("rect.probe", { x: x(time) - stride / 2, y: 8, width: stride, height: bottom - 8 },
        el("title", {}, `${clock(time)}\n${number(value, 6)}`))));
}

export function sparkline(points) {
  if (points.length < 2) return null;
  const x = scale(points[0][0], points.at(-1)[0], 0, 300);
  const y = scale(0, Math.max(1, ...points.map((point) => point[1])), 44, 2);
  const d = `M${trace(points, x, y, 1)}`;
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

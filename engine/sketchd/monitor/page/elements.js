// Elements, numbers and times. Text goes in as text nodes, never as markup.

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
  const hour = moment.toLocaleTimeString("en-GB").replace(/:00$/, "");
  const isToday = moment.toDateString() === new Date().toDateString();
  return isToday ? hour : `${moment.toLocaleDateString("sv")} ${hour}`;
}

// Control characters and direction marks in a key are spelled out.
export function printable(text) {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);
}

export const key = (text) => el("span.key", { title: printable(text) }, printable(text) || '""');
export const dim = (text) => el("span.dim", {}, text);
export const note = (tone, text) => el(`p.note.${tone}`, {}, printable(text));
export const figure = (text, aside) =>
  el("p", {}, el("span.figure", {}, text), aside && dim(aside));
export const fill = (node, ...children) =>
  node.replaceChildren(...children.flat(Infinity).filter(Boolean));

// Leaves the node alone while its data stands, so that scrolling and tooltips do too.
export function redraw(node, data, draw) {
  const stamp = JSON.stringify(data);
  if (node.stamp !== stamp) fill(node, draw());
  node.stamp = stamp;
}

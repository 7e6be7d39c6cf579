// One sketch's card: its plots, the chosen window's causes, and the latest result's details.

import { bars, spectrum, timeChart } from "./charts.js";
import { clock, dim, el, figure, fill, key, note, number, printable, redraw } from "./elements.js";

// The recent range is that of this many windows, and needs a few to begin.
const [RECENT, FEWEST] = [60, 8];

export function limits(rule) {
  return [["above", rule.above], ["below", rule.below]].filter(([, limit]) => limit != null);
}

function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  return `${number(count / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

// For a plot that no `unusual` rule gives a range: where nine in ten of the windows before lay.
function withRecentRange(points) {
  return points.map((point, i) => {
    const values = points.slice(Math.max(0, i - RECENT), i).map(({ value }) => value);
    const sorted = values.filter((value) => value != null).sort((a, b) => a - b);
    const tail = Math.floor(sorted.length / 20);
    if (sorted.length < FEWEST) return point;
    return { ...point, least: sorted[tail], most: sorted.at(-1 - tail) };
  });
}

function range({ least, most }) {
  const [from, to] = [number(least, 3), number(most, 3)];
  if (least == null) return `up to ${to}`;
  if (most == null) return `${from} or more`;
  return from === to ? from : `${from} to ${to}`;
}

const hasRange = ({ least, most }) => least != null || most != null;
const hasMargin = ({ low, high }) => low != null && high != null && number(low) !== number(high);

function aside(point, isJudged) {
  if (hasRange(point)) return `${isJudged ? "expected" : "recently"} ${range(point)}`;
  if (isJudged) return point.isUnusual != null && "still learning what is usual";
  return hasMargin(point) && `between ${number(point.low)} and ${number(point.high)}`;
}

function series({ field, label, points: rows }, shown, rules, width) {
  let points = rows.map(([at, value, low, high, least, most, isUnusual]) =>
    ({ at, value, low, high, least, most, isUnusual }));
  const own = rules.filter((rule) => rule.field === field);
  const isJudged = own.some((rule) => rule.unusual);
  if (!isJudged && shown.window?.final) points = withRecentRange(points);
  const chosen = points.find((point) => point.at === shown.at);
  return el("div.series", {}, el("h3", {}, printable(label)),
    figure(number(chosen.value), aside(chosen, isJudged)),
    timeChart(points, own.flatMap(limits), shown.is_latest ? null : shown.at, width, 150),
    el("p.legend.dim", {},
      points.some(hasRange) && el("span.range", {}, isJudged ? "expected range" : "recent range"),
      points.some(hasMargin) && el("span", {}, "margin of error")));
}

function span({ start, end }) {
  const isOneDay = new Date(start).toDateString() === new Date(end).toDateString();
  return `${clock(start)} to ${isOneDay ? clock(end).split(" ").at(-1) : clock(end)}`;
}

function causes({ causes, window }) {
  return causes.length && el("div", {},
    el("h3", {}, "What stood out", window && `, ${span(window)}`),
    el("ol.causes", {}, causes.map((sentence) => el("li", {}, printable(sentence)))));
}

function heading({ title, of }, shown) {
  return el("h3.clip", {}, printable(title), of > shown && ` · ${shown} of ${number(of)}`);
}

const PANELS = {
  spectrum: (panel, width) =>
    el("div", {}, heading(panel, panel.values.length), spectrum(panel.values, width)),
  keys(panel) {
    const drawn = bars(panel.rows.map(([, value]) => value));
    return el("div", {}, heading(panel, panel.rows.length),
      el("div.rows.ranking", {}, panel.rows.map(([name, value], i) =>
        [key(name), drawn[i], el("span.amount", {}, number(value))])));
  },
  factors: (panel) =>
    el("div", {}, heading(panel, panel.factors.length),
      el("div.rows.factors", {}, panel.factors.map((sides, i) =>
        sides.map(([side, keys], j) =>
          [el("b", {}, j === 0 && i + 1), dim(side), el("span.clip", {}, keys.map(key))])))),
  facts: ({ rows }) =>
    rows.length > 0 && el("div.facts", {}, rows.map(([name, value]) =>
      el("span", {}, dim(printable(name)), " ", number(value)))),
};

function body({ shown }, rules, width, role) {
  if (!shown) return dim(role === "worker" ? "The reducer has the estimates." : "No estimate yet.");
  // Narrow panels stand two to a row, where there is room and each has a partner.
  const narrow = shown.panels.filter(({ kind }) => kind === "spectrum" || kind === "keys");
  const isPaired = (panel) => width >= 464 && (narrow.length % 2 === 0 || panel !== narrow.at(-1));
  return [
    shown.error && note("error", shown.error),
    shown.series.map((one) => series(one, shown, rules, width)),
    causes(shown),
    shown.panels.map((panel) => {
      const node = PANELS[panel.kind](panel, isPaired(panel) ? (width - 24) / 2 : width);
      if (narrow.includes(panel) && isPaired(panel)) node.classList.add("half");
      return node;
    }),
    // Last, so that one that comes and goes does not move the plots.
    !shown.error && shown.warnings.map((text) => note("warning", text)),
  ];
}

function footer({ shown, ...sketch }) {
  const { window, guarantee, updates = sketch.updates } = shown ?? {};
  const facts = [
    `${number(updates)} updates${window ? ` from ${span(window)}` : ""}`,
    `the whole sketch takes ${bytes(sketch.memory_bytes)}`,
    sketch.rejected && `${number(sketch.rejected)} messages rejected in all`,
    sketch.catching_up && "catching up",
    sketch.replay_progress != null && `reading again, ${Math.round(100 * sketch.replay_progress)}%`,
    guarantee && guarantee.basis !== "exact" && "estimated",
  ];
  const { statement, eps, delta, basis } = guarantee ?? {};
  const promise = `${statement}; eps ${number(eps, 2)}, delta ${number(delta, 2)}, ${basis}`;
  return el("span", { title: guarantee ? promise : "" }, facts.filter(Boolean).join(" · "));
}

function offer(select, values, chosen, label) {
  select.hidden = !values.length;
  redraw(select, [values, chosen], () =>
    values.map((value) => new Option(label(value), value, false, value === chosen)));
}

// Each button holds the time that it chooses, as a plot's points do. An empty one is the latest.
function offerSteps(card, shown) {
  const times = shown?.series[0]?.points.map(([at]) => at) ?? [];
  const i = times.indexOf(shown?.at);
  const steps = { earlier: times[i - 1], later: times[i + 1], latest: shown?.is_latest ? null : "" };
  card.querySelector(".steps").hidden = !shown?.window?.final && shown?.is_latest !== false;
  for (const [name, at] of Object.entries(steps)) {
    const button = card.querySelector(`[name=${name}]`);
    button.disabled = at == null;
    button.dataset.at = at === times.at(-1) ? "" : (at ?? "");
  }
}

// `choose` is given what the reader picks: a `group`, a `window` or an `at`.
export function newCard(name, choose) {
  const card = document.getElementById("sketch").content.firstElementChild.cloneNode(true);
  card.querySelector("h2").textContent = name;
  card.addEventListener("change", ({ target }) => choose(target.name, target.value));
  // A plot may be redrawn between press and release, so it does not wait for a click.
  for (const [type, tag] of [["pointerup", "rect"], ["click", "BUTTON"]])
    card.addEventListener(type, ({ target }) => {
      if (target.tagName === tag && "at" in target.dataset) choose("at", target.dataset.at);
    });
  return card;
}

export function drawCard(card, sketch, data) {
  const part = (selector) => card.querySelector(selector);
  const rules = data.rules.filter((rule) => rule.sketch === sketch.name);
  const { group, window } = sketch.shown ?? {};
  const width = part(".body").clientWidth;
  card.classList.toggle("alarmed", rules.some((rule) => rule.state === "firing"));
  part(".method").textContent = sketch.method;
  offer(part("[name=group]"), sketch.groups, group, printable);
  offer(part("[name=window]"), sketch.windows, window?.final ? "final" : "open",
    (kind) => (kind === "final" ? "finished windows" : "window in progress"));
  offerSteps(card, sketch.shown);
  redraw(part(".body"), [sketch.shown, rules, width], () => body(sketch, rules, width, data.role));
  fill(part("footer"), footer(sketch));
}

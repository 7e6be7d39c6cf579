// Asks the engine for page.json once a second, and draws it.

import { bars, clock, el, number, sparkline, spectrum, timeChart } from "./charts.js";

// The group and window chosen for each sketch. They live in the address, so a view can be shared.
const choices = new URLSearchParams(location.search);
const cards = new Map();
const byId = (id) => document.getElementById(id);

// Control characters and direction marks in a key are spelled out.
function printable(text) {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);
}

const key = (text) => el("span.key", { title: printable(text) }, printable(text) || '""');
const dim = (text) => el("span.dim", {}, text);
const note = (tone, text) => el(`p.note.${tone}`, {}, printable(text));
const figure = (text, aside) => el("p", {}, el("span.figure", {}, text), aside && dim(aside));
const fill = (node, ...children) => node.replaceChildren(...children.flat(Infinity).filter(Boolean));

// Leaves the node alone while its data stands, so that scrolling and tooltips do too.
function redraw(node, data, draw) {
  const stamp = JSON.stringify(data);
  if (node.stamp !== stamp) fill(node, draw());
  node.stamp = stamp;
}

function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  return `${number(count / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function limits(rule) {
  return [["above", rule.above], ["below", rule.below]].filter(([, limit]) => limit != null);
}

function drawPulse({ pulse, snapshot_age: age }) {
  const [, rate, lag] = pulse.at(-1) ?? [];
  const saved = age != null && `snapshot ${Math.round(age)} s ago`;
  fill(byId("rate"), el("h3", {}, "Updates a second"), figure(number(rate, 3)),
    sparkline(pulse.map(([time, rate]) => [time, rate])));
  fill(byId("lag"), el("h3", {}, "Lag, in offsets"), figure(number(lag), saved),
    sparkline(pulse.map(([time, , lag]) => [time, lag ?? 0])));
}

function alertList({ rules, events, role }) {
  const condition = (rule) => [
    `${rule.sketch} ${rule.field}`,
    limits(rule).map(([word, limit]) => `${word} ${number(limit)}`).join(" or "),
    rule.hold && `for ${number(rule.hold)} s`,
    rule.groups.length && `in ${rule.groups.map(printable).join(", ")}`,
  ].filter(Boolean).join(" ");
  const line = (text) => el("span.clip.dim", { title: text }, text);
  const none = role === "worker" ? "The reducer judges alerts." : "The config has no [alerts].";
  return [
    el("h3", {}, "Alerts"),
    !rules.length && dim(none),
    el("div.rows.rules", {}, rules.map((rule) =>
      [el(`span.badge.${rule.state}`, {}, rule.state), key(rule.name), line(condition(rule))])),
    events.length && el("div.rows.events", {}, events.map((event) => [
      dim(clock(event.time)),
      el(`b.${event.state}`, {}, `${event.alert} ${event.state}`),
      line(printable(event.reason)),
    ])),
  ];
}

function series({ field, points }, rules, width, height) {
  const [, value, low, high] = points.at(-1);
  const hasWidth = low != null && high != null && number(low) !== number(high);
  const bounds = hasWidth && `between ${number(low)} and ${number(high)}`;
  const thresholds = rules.filter((rule) => rule.field === field).flatMap(limits);
  return el("div.series", {}, el("h3", {}, field), figure(number(value), bounds),
    timeChart(points, thresholds, width, height));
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
        Object.entries(sides).map(([side, keys], j) =>
          [el("b", {}, j === 0 && i + 1), dim(side), el("span.clip", {}, keys.map(key))])))),
  facts: ({ rows }) =>
    rows.length && el("div.facts", {}, rows.map(([name, value]) =>
      el("span", {}, dim(printable(name)), " ", number(value)))),
};

function body({ shown }, rules, width, role) {
  if (!shown) return dim(role === "worker" ? "The reducer has the estimates." : "No estimate yet.");
  // Narrow panels stand two to a row, where there is room and each has a partner.
  const narrow = shown.panels.filter(({ kind }) => kind === "spectrum" || kind === "keys");
  const isPaired = (panel) => width >= 464 && (narrow.length % 2 === 0 || panel !== narrow.at(-1));
  const height = shown.panels.length + shown.series.length > 2 ? 140 : 240;
  return [
    shown.error && note("error", shown.error),
    shown.series.map((one) => series(one, rules, width, height)),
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
  const { window, guarantee } = shown ?? {};
  const facts = [
    window && `${clock(window.start)} to ${clock(window.end)}`,
    `${number(sketch.updates)} updates in ${bytes(sketch.memory_bytes)}`,
    sketch.rejected && `${number(sketch.rejected)} messages rejected`,
    sketch.catching_up && "catching up",
    sketch.replay_progress != null && `replay ${Math.round(100 * sketch.replay_progress)}%`,
    guarantee?.eps && `eps ${number(guarantee.eps, 2)}, delta ${number(guarantee.delta, 2)}`,
    guarantee?.basis,
  ];
  return el("span", { title: guarantee?.statement ?? "" }, facts.filter(Boolean).join(" · "));
}

function newCard(name) {
  const card = byId("sketch").content.firstElementChild.cloneNode(true);
  card.querySelector("h2").textContent = name;
  card.addEventListener("change", ({ target }) => {
    choices.set(`${target.name}.${name}`, target.value);
    history.replaceState(null, "", `?${choices}`);
    refresh();
  });
  cards.set(name, card);
  byId("sketches").append(card);
}

function offer(select, values, chosen, label) {
  select.hidden = !values.length;
  redraw(select, [values, chosen], () =>
    values.map((value) => new Option(label(value), value, false, value === chosen)));
}

function drawSketch(sketch, data) {
  const card = cards.get(sketch.name);
  const part = (selector) => card.querySelector(selector);
  const rules = data.rules.filter((rule) => rule.sketch === sketch.name);
  const { group, window } = sketch.shown ?? {};
  const width = part(".body").clientWidth;
  card.classList.toggle("alarmed", rules.some((rule) => rule.state === "firing"));
  part(".method").textContent = sketch.method;
  offer(part("[name=group]"), sketch.groups, group, printable);
  offer(part("[name=window]"), sketch.windows, window?.final ? "final" : "open",
    (kind) => `${kind} window`);
  redraw(part(".body"), [sketch.shown, rules, width], () => body(sketch, rules, width, data.role));
  fill(part("footer"), footer(sketch));
}

function showPhase(text, tone) {
  byId("phase").textContent = text;
  byId("phase").className = `badge ${tone}`;
  document.body.classList.toggle("stale", tone === "error");
}

function draw(data) {
  const firing = data.rules.filter((rule) => rule.state === "firing").length;
  document.title = `${firing ? `(${firing} firing) ` : ""}${data.job} · sketchd`;
  byId("job").textContent = data.role === "engine" ? data.job : `${data.job}, ${data.role}`;
  showPhase(data.phase, data.phase);
  fill(byId("problems"), data.problems.map((text) => note("error", text)));
  drawPulse(data);
  redraw(byId("alerts"), [data.rules, data.events], () => alertList(data));
  // All the cards first, since their number sets the width of each.
  const names = data.sketches.map((sketch) => sketch.name);
  if (JSON.stringify(names) !== JSON.stringify([...cards.keys()])) {
    cards.clear();
    fill(byId("sketches"));
    names.forEach(newCard);
  }
  for (const sketch of data.sketches) drawSketch(sketch, data);
}

async function refresh() {
  const data = await fetch(`page.json?${choices}`, { signal: AbortSignal.timeout(10_000) })
    .then((reply) => reply.json())
    .catch(() => showPhase("not answering", "error"));
  if (data) draw(data);
}

async function follow() {
  await refresh().catch(reportError);
  setTimeout(follow, document.hidden ? 10_000 : 1000);
}

document.addEventListener("visibilitychange", refresh);
follow();

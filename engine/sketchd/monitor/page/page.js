// Asks the engine for page.json once a second, and draws it.

import { drawCard, limits, newCard } from "./card.js";
import { sparkline } from "./charts.js";
import { dim, el, figure, fill, key, note, number, printable, redraw } from "./elements.js";
import { banner, linkTo, verdict } from "./verdict.js";

// What is chosen for each sketch. It lives in the address, so a view can be shared.
const choices = new URLSearchParams(location.search);
const cards = new Map();
const byId = (id) => document.getElementById(id);
let [asked, answered] = [0, 0];

function choose(changes) {
  for (const [name, value] of changes) {
    if (value === "" && name.startsWith("at.")) choices.delete(name);
    else choices.set(name, value);
  }
  history.replaceState(null, "", `?${choices}`);
  refresh();
}

function drawPulse({ pulse, snapshot_age: age }) {
  const [, rate, lag] = pulse.at(-1) ?? [];
  const saved = age != null && `state saved ${Math.round(age)} s ago`;
  fill(byId("rate"), el("h3", {}, "Updates a second"), figure(number(rate, 3)),
    sparkline(pulse.map(([at, value]) => ({ at, value }))));
  fill(byId("lag"), el("h3", {}, "Messages not yet read"), figure(number(lag), saved),
    sparkline(pulse.map(([at, , lag]) => ({ at, value: lag ?? 0 }))));
}

function alertList({ rules, events, role }) {
  const condition = (rule) => [
    `${rule.sketch}: ${rule.label},`,
    rule.unusual && "outside its expected range",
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
      el(`b.${event.state}`, {}, event.state),
      key(event.alert),
      linkTo(event, printable(event.summary)),
    ])),
  ];
}

function showPhase(text, tone) {
  byId("phase").textContent = text;
  byId("phase").className = `badge ${tone}`;
  document.body.classList.toggle("stale", tone === "error");
}

function draw(data) {
  const { firing_count: firing, firing: incidents, phase, problems, rules, events } = data;
  document.title = `${firing ? `(${firing} firing) ` : ""}${data.job} · sketchd`;
  byId("job").textContent = data.role === "engine" ? data.job : `${data.job}, ${data.role}`;
  if (firing) showPhase(`${firing} firing`, "firing");
  else if (problems.length) showPhase("needs attention", "warning");
  else showPhase(phase, phase);
  redraw(byId("verdict"), [firing, incidents, phase, problems, rules, events], () => verdict(data));
  fill(byId("problems"), problems.map((text) => note("error", text)));
  drawPulse(data);
  redraw(byId("alerts"), [rules, events], () => alertList(data));
  // All the cards first, since their number sets the width of each.
  const names = data.sketches.map((sketch) => sketch.name);
  if (JSON.stringify(names) !== JSON.stringify([...cards.keys()])) {
    cards.clear();
    for (const name of names)
      cards.set(name, newCard(name, (what, value) => choose([[`${what}.${name}`, value]])));
    fill(byId("sketches"), [...cards.values()]);
  }
  for (const sketch of data.sketches) drawCard(cards.get(sketch.name), sketch, data);
}

function drawSilence() {
  showPhase("not answering", "error");
  redraw(byId("verdict"), null, () =>
    banner("error", "sketchd is not answering", dim("What is shown below is out of date.")));
}

async function refresh() {
  const [query, turn] = [new URLSearchParams(choices), ++asked];
  query.set("zone", Intl.DateTimeFormat().resolvedOptions().timeZone);
  const data = await fetch(`page.json?${query}`, { signal: AbortSignal.timeout(10_000) })
    .then((reply) => reply.json())
    .catch(() => null);
  if (turn < answered) return; // The answer to a later choice came first.
  answered = turn;
  data ? draw(data) : drawSilence();
}

async function follow() {
  await refresh().catch(reportError);
  setTimeout(follow, document.hidden ? 10_000 : 1000);
}

document.addEventListener("click", (event) => {
  const { sketch } = event.target.dataset;
  if (!cards.has(sketch)) return;
  event.preventDefault();
  choose([[`window.${sketch}`, "final"], ...new URLSearchParams(event.target.search)]);
  cards.get(sketch).scrollIntoView({ block: "nearest" });
});
document.addEventListener("visibilitychange", refresh);
follow();

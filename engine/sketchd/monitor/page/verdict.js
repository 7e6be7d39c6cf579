// The top of the page: what is wrong, in a sentence, or that nothing is.

import { dim, el, printable } from "./elements.js";

const SHOWN = 5;

export const banner = (tone, title, ...more) =>
  el(`section.verdict.${tone}`, {}, el("h2", {}, title), more);

// A link that chooses the event's group and window in its sketch's card.
export function linkTo(event, text) {
  if (event.at == null) return el("span", {}, text);
  const choices = new URLSearchParams({ [`at.${event.sketch}`]: event.at });
  if (event.group != null) choices.set(`group.${event.sketch}`, event.group);
  return el("a", { href: `?${choices}`, "data-sketch": event.sketch }, text);
}

function runbook(text) {
  if (!/^https?:\/\/\S+$/i.test(text)) return el("span", {}, `Runbook: ${text}`);
  return el("a", { href: text, rel: "noreferrer" }, "Runbook");
}

function incident(event, rules) {
  const rule = rules.find(({ name }) => name === event.alert) ?? event;
  return banner("firing", printable(event.summary),
    rule.description && el("p", {}, rule.description),
    el("p.links", {},
      dim(`The alert ${event.alert} is firing.`),
      event.at != null && linkTo(event, "Show that window"),
      rule.runbook && runbook(rule.runbook)));
}

// "Nothing is wrong" is said only when every rule is able to tell.
function calm({ role, phase, problems, rules, events }) {
  const named = (state) => rules.filter((r) => r.state === state).map((r) => r.name).join(", ");
  const last = events.find((event) => event.state === "firing");
  const past = last && el("p", {}, "Last alert: ", linkTo(last, printable(last.summary)));
  if (problems.length) return banner("warning", "sketchd needs attention, and may miss alerts", past);
  if (role === "worker") return banner("idle", "This is a worker. The reducer's page has the alerts");
  if (phase === "standing by")
    return banner("idle", "This is a standby. The active engine's page has the alerts");
  if (phase === "starting") return banner("starting", "sketchd is starting", past);
  if (!rules.length) return banner("idle", "No alerts are set", dim("Add [alerts] to the config."));
  if (named("pending"))
    return banner("pending", `${named("pending")} will fire if this lasts`, past);
  if (named("learning"))
    return banner("learning", "Still learning what is usual",
      dim(`Until it has seen enough windows, this cannot fire: ${named("learning")}.`), past);
  if (events[0]?.lasting)
    return banner("ok", "No alert is firing", past, el("p", {}, printable(events[0].summary)));
  return banner("ok", "Nothing is wrong", past);
}

export function verdict(data) {
  if (!data.firing.length) return calm(data);
  const more = data.firing_count - SHOWN;
  return [
    data.firing.slice(0, SHOWN).map((event) => incident(event, data.rules)),
    more > 0 && el("p.note.error", {}, `${more} more are firing.`),
  ];
}

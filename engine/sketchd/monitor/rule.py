"""One alert rule: from a run of values to firing and resolved events."""

import hashlib
from datetime import datetime

import msgspec

from sketchd.config import Alert, SketchSpec
from sketchd.event_time.clock import is_future
from sketchd.event_time.steps import steps_of
from sketchd.monitor.alert_store import VERSION, Breach, RuleState
from sketchd.monitor.delivery.outbox import Event
from sketchd.output.estimate import Estimate, encode, timestamp

#: An `unusual` alert resolves after this many usual windows, or after six hours of them.
CALM_WINDOWS, _LONGEST_CALM = 6, 6 * 3_600_000


def epoch_ms(text: str) -> int:
    return round(datetime.fromisoformat(text).timestamp() * 1000)


def moment(estimate: Estimate) -> int:
    """A window is dated by its end, so that a backlog is judged as it would have been live."""
    return epoch_ms(estimate["window"]["end"] if estimate["window"] else estimate["time"])


class Rule:
    """A group is fine, or in breach; a breach that lasts for the hold time fires."""

    def __init__(self, name: str, alert: Alert, spec: SketchSpec, saved: RuleState | None) -> None:
        self.name, self.alert, self.spec = name, alert, spec
        subject = (alert.sketch, alert.field, bool(spec.window), list(spec.views[0].group_by))
        is_same = saved and (saved.sketch, saved.field, saved.windowed, saved.group_by) == subject
        self.state = saved if saved and is_same else RuleState(*subject)
        #: Why the rule's field cannot be read.
        self.complaint: str | None = None

    def judge(self, estimate: Estimate, value: float | None) -> list[Event]:
        at, window, events = moment(estimate), estimate["window"], []
        if window and window["final"]:
            if is_future(self.state.judged) and not is_future(at):
                self._rewind()
            if at < self.state.judged:
                return []
            if at > self.state.judged:
                events += self._turn_to(at, estimate)
        group, breaches = estimate.get("group"), self.state.breaches
        breach = next((known for known in breaches if known.group == group), None)

        verdict = estimate.get("unusual", {}).get(self.name)
        if self.alert.unusual and (verdict is None or verdict["high"] is None):
            value = None
        if value is not None and (verdict["firing"] if verdict else self._is_breach(value)):
            if breach is None:
                breaches.append(breach := Breach(group, since=at))
            breach.last = at if verdict else 0
            if not breach.firing and at - breach.since >= 1000 * self.alert.hold:
                breach.firing = True
                events.append(self._event("firing", breach, value, estimate))
        # A null is no evidence: it breaks a hold, and leaves a firing alert as it is.
        elif breach and (not breach.firing or (value is not None and self._is_calm(breach, at))):
            breaches.remove(breach)
            events += [self._event("resolved", breach, value, estimate)] * breach.firing
        if breach and window:
            breach.seen = at
        return events

    def _rewind(self) -> None:
        """Forget the windows that a fast clock closed. An alert that is firing stays so."""
        self.state.judged = 0
        self.state.breaches = [breach for breach in self.state.breaches if breach.firing]
        for breach in self.state.breaches:
            breach.seen = breach.last = 0

    def _turn_to(self, end: int, estimate: Estimate) -> list[Event]:
        """Windows without data are not published, so absence shows only when the next one comes."""
        assert self.spec.window is not None
        rule_state, events = self.state, []
        steps = steps_of(self.spec.window)
        previous_end = steps.start(steps.index(end - 1))
        for breach in list(rule_state.breaches):
            has_left = breach.seen < rule_state.judged
            if has_left or (not breach.firing and breach.seen < previous_end):
                rule_state.breaches.remove(breach)
                events += [self._event("resolved", breach, None, estimate)] * breach.firing
        rule_state.judged = end
        return events

    def _is_breach(self, value: float) -> bool:
        above, below = self.alert.above, self.alert.below
        return (above is not None and value > above) or (below is not None and value < below)

    def _is_calm(self, breach: Breach, at: int) -> bool:
        """An incident seldom stays unusual in every window, and should still be one alert."""
        if not (self.alert.unusual and self.spec.window):
            return True
        return at - breach.last >= min(CALM_WINDOWS * self.spec.window.step_ms, _LONGEST_CALM)

    def _event(self, state: str, breach: Breach, value: float | None, estimate: Estimate) -> Event:
        verdict = estimate.get("unusual", {}).get(self.name) if value is not None else None
        causes = (estimate.get("result") or {}).get("causes") if state == "firing" else None
        return new_event(self.name, self.state, breach, state, estimate["time"]) | {
            "value": value,
            "above": self.alert.above,
            "below": self.alert.below,
            "expected": verdict and {"low": verdict["low"], "high": verdict["high"]},
            "causes": msgspec.json.decode(encode(causes)) if isinstance(causes, list) else None,
            "updates": estimate.get("updates") if value is not None else None,
            "window": estimate["window"],
            "offsets": estimate["offsets"],
        }


def new_event(name: str, rule_state: RuleState, breach: Breach, state: str, time: str) -> Event:
    identity = encode(
        [name, rule_state.sketch, rule_state.field, breach.group, breach.since, state]
    )
    return {
        "version": VERSION,
        "id": hashlib.sha256(identity).hexdigest()[:32],
        "alert": name,
        "state": state,
        "sketch": rule_state.sketch,
        "group": breach.group,
        "field": rule_state.field,
        "since": timestamp(breach.since),
        "time": time,
        **dict.fromkeys(["value", "above", "below", "expected", "causes"]),
        **dict.fromkeys(["updates", "window", "offsets"]),
    }


def describe(event: Event) -> str:
    """The event's reason, for a person."""
    subject = event["sketch"] + ("" if event["group"] is None else f" [{event['group']}]")
    value, above, below = event["value"], event["above"], event["below"]
    if value is None:
        return f"{subject} " + ("has no more data" if event["window"] else "is no longer watched")
    said = f"{subject} {event['field']} is {_figure(value)}"
    if event["state"] == "firing":
        if expected := event.get("expected"):
            above, below = expected["high"], expected["low"]
        is_over = above is not None and value > above
        said += f", above {_figure(above)}" if is_over else f", below {_figure(below)}"
    return said + (f", in the window to {event['window']['end']}" if event["window"] else "")


def _figure(number: float) -> str:
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:,.6g}"

"""Judges estimates by the config's rules, and sends each event at least once.

1. The new state and its event are saved together.
2. The event is sent: to the topic at once, and to each receiver by its own thread.
3. The event is removed from that outbox.

A crash before 1 loses nothing, since the engine forgets a window only once it is published.
After a crash before 3, the next start sends the same event again, with the same `id`.
"""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from threading import Lock

from sketchd.api.sketch import Sketch
from sketchd.config import Alert, SketchSpec
from sketchd.errors import Stopped
from sketchd.monitor.alert_store import AlertStore
from sketchd.monitor.delivery.outbox import Event, subject
from sketchd.monitor.delivery.receivers import Receivers
from sketchd.monitor.rule import Rule, describe, moment, new_event
from sketchd.monitor.wording import summary
from sketchd.output.estimate import Estimate, encode, timestamp
from sketchd.output.fields import FieldError, number_at
from sketchd.run.status import Status

log = logging.getLogger(__name__)


class Alerts:
    """A sink. Other threads may read `rules` and `store`, also while it waits for the broker."""

    def __init__(
        self,
        alerts: Mapping[str, Alert],
        specs: Mapping[str, SketchSpec],
        status: Status,
        store: AlertStore,
        receivers: Receivers,
    ) -> None:
        self.rules = [Rule(n, a, specs[a.sketch], store.rules.get(n)) for n, a in alerts.items()]
        self.store, self.receivers = store, receivers
        self._alerts, self._specs, self._status, self._lock = alerts, specs, status, Lock()
        self._send: Callable[[Event], None] | None = None
        #: Sketches whose plugin scores an empty window once it is final, and not before.
        self._scores_silence = {name for name, spec in specs.items() if spec.recipe.baseline()}
        self._empty: dict[str, tuple[Estimate, int]] = {}
        self._save_error: str | None = None
        self._is_open = True
        self._complete_firing()

    def start(self, send: Callable[[Event], None] | None) -> None:
        """Send what the last run left, and resolve what fired under rules that have since gone."""
        rule_states, now = {r.name: r.state for r in self.rules}, timestamp(1000 * time.time())
        orphans = [
            new_event(name, rule_state, breach, "resolved", now)
            for name, rule_state in self.store.rules.items()
            for breach in rule_state.breaches
            if breach.firing and rule_states.get(name) is not rule_state
        ]
        with self._lock:
            self._send, self.store.rules = send, rule_states
            if orphans or self.store.outbox:
                self._commit(orphans)

    def close(self) -> None:
        self._is_open = False
        self.receivers.close()
        self.store.close()
        for rule in self.rules:  # Or a run on files would end in silence, and seem all clear.
            if any(not breach.firing for breach in list(rule.state.breaches)):
                log.info("alert %s is past its threshold, but not yet for its `hold`", rule.name)

    def publish(self, estimate: Estimate) -> None:
        self.publish_all([estimate])

    def publish_all(self, estimates: Sequence[Estimate]) -> None:
        """They are of one sketch, and share one save."""
        rules = [rule for rule in self.rules if rule.alert.sketch == estimates[0]["sketch"]]
        if not rules:
            return
        with self._lock:
            if not self._is_open:  # The state folder may have a new owner.
                raise Stopped
            before = encode([rule.state.breaches for rule in rules])
            events = [event for estimate in estimates for event in self._judge(rules, estimate)]
            if events or encode([rule.state.breaches for rule in rules]) != before:
                self._commit(events)

    def problems(self) -> list[str]:
        found = [self._save_error, *(rule.complaint for rule in self.rules)]
        return [problem for problem in found if problem] + self.receivers.problems()

    def _judge(self, rules: list[Rule], estimate: Estimate) -> Iterator[Event]:
        judged = self._window_to_judge(estimate) if rules[0].spec.window else estimate
        for rule in rules:
            value = self._read(rule, judged or estimate)
            # An `unusual` rule waits for an empty window to be final, which it then will be.
            if judged is estimate or (judged and not rule.alert.unusual):
                yield from rule.judge(judged, value)

    def _window_to_judge(self, estimate: Estimate) -> Estimate | None:
        """An open window is only partly filled, so it would pass for a fall or a change.

        But a window that stays empty is never published as final, and silence must be able to
        raise an alert. So it is judged once the next has opened and still nothing has come.
        """
        name, window = estimate["sketch"], estimate["window"]
        if window is None:  # Word that the sketch is in trouble.
            return None
        if window["final"]:
            return estimate
        if name in self._scores_silence:
            return None
        earlier, updates_then = self._empty.pop(name, (estimate, -1))
        # Until a sketch has read its first update, its windows follow the wall clock.
        if estimate["updates"] or self._status.backlog(name):
            return None
        self._empty[name] = estimate, (updates := self._status.sketches[name].updates)
        return earlier if updates == updates_then and moment(earlier) < moment(estimate) else None

    def _read(self, rule: Rule, estimate: Estimate) -> float | None:
        result, spec = estimate["result"], rule.spec
        if result is not None and spec.window and spec.recipe.type.change is not Sketch.change:
            result = {"change": None, **result}  # The first window has none to compare with.
        try:
            value = number_at(result, rule.alert.field)
        except FieldError as error:
            # An empty sketch may lack fields that data will bring.
            if estimate["updates"] and not rule.complaint:
                rule.complaint = f"alerts.{rule.name}.field: in {spec.name}, {error}"
                log.error("%s", rule.complaint)
            return None
        if value is not None:
            rule.complaint = None
        return value

    def _commit(self, events: list[Event]) -> None:
        events, outbox = self._annotate(events), self.store.outbox
        self.store.record(events)
        self.receivers.submit(events)
        self._save()
        while outbox:
            event = outbox[0]
            if self._send:
                self._send(event)
            level = logging.WARNING if event["state"] == "firing" else logging.INFO
            # Under a threshold, the field and its exact value are what the rule's author looks for.
            reason = event["summary"] if event.get("expected") else describe(event)
            log.log(level, "alert %s %s: %s", event["alert"], event["state"], reason)
            outbox.pop(0)
            self._save()  # So that a crash repeats one event at most.

    def _annotate(self, events: list[Event]) -> list[Event]:
        """Add what a person needs."""
        latest = {subject(event): event for event in self.store.firing} if events else {}
        for event in events:
            alert, fired = self._alerts.get(event["alert"]), latest.get(subject(event))
            event["lasting"] = _is_lasting(event, fired) if event["state"] == "resolved" else None
            event["summary"] = summary(event, self._specs.get(event["sketch"]))
            event["description"] = alert and alert.description
            event["runbook"] = alert and alert.runbook
            latest[subject(event)] = event
        return events

    def _complete_firing(self) -> None:
        """The first release kept no event for an alert that is firing."""
        known, now = set(map(subject, self.store.firing)), timestamp(1000 * time.time())
        missing = [
            new_event(rule.name, rule.state, breach, "firing", now)
            for rule in self.rules
            for breach in rule.state.breaches
            if breach.firing and (rule.name, breach.group) not in known
        ]
        self.store.firing = self.store.firing + self._annotate(missing)

    def _save(self) -> None:
        """A full disk is no reason to keep an alert back."""
        try:
            self.store.save()
            self._save_error = None
        except OSError as error:
            problem = f"cannot save alerts in the state folder: {error.strerror}"
            if problem != self._save_error:
                log.error("%s; a crash may lose or repeat an event", problem)
            self._save_error = problem


def _is_lasting(resolved: Event, fired: Event | None) -> bool | None:
    """Whether the value has come less than halfway back, so that it was the range that moved."""
    if fired is None or not fired.get("expected") or resolved["value"] is None:
        return None
    then, low, high = fired["value"], fired["expected"]["low"], fired["expected"]["high"]
    bound = high if then > high else low
    return bool((resolved["value"] - (then + bound) / 2) * (then - bound) > 0)

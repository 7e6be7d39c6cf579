"""Metrics for Prometheus, read from the engine at each scrape. docs/monitoring.md lists them."""

import time
from collections.abc import Callable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sketchd.monitor.alerts import Alerts
from sketchd.monitor.delivery.sender import Sender
from sketchd.monitor.estimate_cache import EstimateCache
from sketchd.run.status import SketchStatus, Status

_COUNTERS = {
    "updates": "Updates applied by this process.",
    "rejected": "Messages refused by this process.",
    "late": "Updates that came to this process after their window was final.",
}
_OF_SKETCHES: dict[str, tuple[str, Callable[[SketchStatus], float | None]]] = {
    "state_updates": ("Updates that the sketch has taken in all its runs.", lambda s: s.updates),
    "memory_bytes": ("Size of the sketch's state.", lambda s: s.memory_bytes),
    "sketch_up": ("1 if it gives results.", lambda s: not (s.failure or s.estimate_error)),
    "replay_progress_ratio": ("Share done of the pass under way.", lambda s: s.replay_progress),
}
_OF_RECEIVERS: dict[str, tuple[str, Callable[[Sender], float]]] = {
    "up": ("0 if the last attempt to deliver failed.", lambda s: not s.error),
    "pending_events": ("Alert events waiting in its outbox.", lambda s: len(s.outbox.events)),
    "delivered_total": ("Alert events that it accepted.", lambda s: s.delivered),
    "failures_total": ("Attempts that failed.", lambda s: s.failures),
    "dropped_total": ("Alert events that it will never get.", lambda s: s.dropped),
}


class Metrics(Collector):
    """A number that is not known is left out, never given as 0."""

    def __init__(self, status: Status, cache: EstimateCache, alerts: Alerts) -> None:
        self._status, self._cache, self._alerts = status, cache, alerts

    def collect(self) -> Iterator[Metric]:
        yield from self._estimates()
        yield from self._counters()
        yield from self._sketches()
        yield from self._engine()
        yield self._bounds()
        yield from self._receivers()

    def _estimates(self) -> Iterator[Metric]:
        labels = ["sketch", "group", "window"]
        numbers = _gauge("estimate", "A number in the latest result.", *labels, "field")
        times = _gauge(
            "estimate_timestamp_seconds", "When published, or the window's end.", *labels
        )
        warnings = _gauge("estimate_warnings", "Warnings on the latest estimate.", *labels)
        for name in self._status.sketches:
            for place, track in self._cache.tracks(name).items():
                where = [name, place.group or "", place.window or ""]
                times.add_metric(where, track.end / 1000)
                warnings.add_metric(where, len(track.estimate["warnings"]))
                for field, value in track.numbers.items():
                    numbers.add_metric([*where, field], value)
        yield from (numbers, times, warnings)

    def _counters(self) -> Iterator[Metric]:
        """Prometheus reads any fall as a restart from 0, so they do not go on from a snapshot."""
        for counter, meaning in _COUNTERS.items():
            family = CounterMetricFamily(f"sketchd_{counter}_total", meaning, labels=["sketch"])
            for name, sketch in self._status.sketches.items():
                family.add_metric([name], sketch.counted[counter])
            yield family

    def _sketches(self) -> Iterator[Metric]:
        status = self._status
        for metric, (meaning, read) in _OF_SKETCHES.items():
            family = _gauge(metric, meaning, "sketch")
            for name, sketch in status.sketches.items() if status.has_state else ():
                if (value := read(sketch)) is not None:
                    family.add_metric([name], value)
            yield family
        lag = _gauge("lag_offsets", "Offsets that the sketch has yet to read.", "sketch")
        for name in status.sketches if status.ends_time else ():
            lag.add_metric([name], status.lag(name))
        yield lag

    def _engine(self) -> Iterator[Metric]:
        age = _gauge("snapshot_age_seconds", "Time since all state was last on disk.")
        if saved := self._status.snapshot_time:
            age.add_metric([], time.time() - saved)
        problems = _gauge("problems", "Things that a person should look into; the page names them.")
        problems.add_metric([], len(self._status.problems() + self._alerts.problems()))
        firing = _gauge("alerts_firing", "Groups for which the rule is firing.", "alert")
        for rule in self._alerts.rules:
            firing.add_metric([rule.name], sum(b.firing for b in list(rule.state.breaches)))
        active = _gauge("active", "0 while it starts or stands by.")
        active.add_metric([], self._status.has_state)
        yield from (age, problems, firing, active)

    def _bounds(self) -> Metric:
        labels = ("alert", "sketch", "group", "field", "bound")
        bounds = _gauge("alert_bound", "A rule's threshold, or an end of its range.", *labels)
        for rule in self._alerts.rules:
            alert = rule.alert
            found = {("", "above"): alert.above, ("", "below"): alert.below}
            for place, track in self._cache.tracks(alert.sketch).items():
                point, group = track.samples[-1].points[alert.field], place.group or ""
                if place.window == "final":
                    found |= {
                        (group, "low"): point.expected_low,
                        (group, "high"): point.expected_high,
                    }
            for (group, bound), value in found.items():
                if value is not None:
                    bounds.add_metric([rule.name, alert.sketch, group, alert.field, bound], value)
        return bounds

    def _receivers(self) -> Iterator[Metric]:
        for metric, (meaning, read) in _OF_RECEIVERS.items():
            kind = CounterMetricFamily if metric.endswith("_total") else GaugeMetricFamily
            family = kind(f"sketchd_receiver_{metric}", meaning, labels=["receiver"])
            for sender in self._alerts.receivers.senders:
                family.add_metric([sender.name], read(sender))
            yield family


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"sketchd_{name}", meaning, labels=labels)

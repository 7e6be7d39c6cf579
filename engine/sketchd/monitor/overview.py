"""The data behind the page. Its size does not depend on the size of any result."""

import time
from collections import deque
from collections.abc import Mapping
from datetime import tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from sketchd.config import Config, SketchSpec
from sketchd.monitor.alerts import Alerts
from sketchd.monitor.delivery.outbox import Event
from sketchd.monitor.estimate_cache import HISTORY, EstimateCache, Track
from sketchd.monitor.history import Place, Point, Sample, SavedTrack
from sketchd.monitor.rule import Rule, describe
from sketchd.monitor.wording import cause_sentence, label, shown_time, summary
from sketchd.run.status import Status

_RATE_SECONDS, _EVENTS, _BREACHES = 5, 8, 20


class Overview:
    def __init__(
        self, config: Config, role: str, status: Status, cache: EstimateCache, alerts: Alerts
    ):
        self._config, self._role, self._status = config, role, status
        self._cache, self._alerts = cache, alerts
        self._counts: deque[tuple[float, list[int]]] = deque(maxlen=_RATE_SECONDS + 1)
        self._pulse: deque[tuple[int, float, int | None]] = deque(maxlen=HISTORY)

    def sample(self) -> None:
        """Note the busiest sketch's rate and the worst lag, once a second at most."""
        status, now = self._status, time.monotonic()
        if not status.has_state or (self._counts and now - self._counts[-1][0] < 1):
            return
        self._counts.append((now, [sketch.updates for sketch in status.sketches.values()]))
        (then, before), (_, after) = self._counts[0], self._counts[-1]
        if then < now:
            rate = max(b - a for a, b in zip(before, after, strict=True)) / (now - then)
            lag = max(map(status.lag, status.sketches)) if status.ends_time else None
            self._pulse.append((round(1000 * time.time()), rate, lag))

    def data(self, choices: Mapping[str, str]) -> dict[str, Any]:
        """`choices` may hold the reader's time `zone`, and what to show of each sketch.

        `group.SKETCH` and `window.SKETCH` choose a track, and `at.SKETCH` one of its samples.
        """
        status, store, zone = self._status, self._alerts.store, _zone(choices.get("zone", ""))
        return {
            "job": self._config.path.name,
            "role": self._role,
            "phase": status.phase,
            "problems": status.problems() + self._alerts.problems(),
            "pulse": list(self._pulse),
            "snapshot_age": status.snapshot_time and time.time() - status.snapshot_time,
            "rules": [self._rule(rule) for rule in self._alerts.rules],
            "firing": [self._event(event, zone) for event in store.firing[::-1][:_BREACHES]],
            "firing_count": len(store.firing),
            "events": [self._event(event, zone) for event in store.recent[::-1][:_EVENTS]],
            "sketches": [self._sketch(name, choices) for name in status.sketches],
        }

    def _event(self, event: Event, zone: tzinfo | None) -> dict[str, Any]:
        spec = self._config.sketches.get(event["sketch"])
        return event | {
            "summary": summary(event, spec, zone),
            "reason": describe(event),
            "at": spec and event["window"] and shown_time(event["window"], event["time"], spec),
        }

    def _rule(self, rule: Rule) -> dict[str, Any]:
        breaches = sorted(rule.state.breaches, key=lambda breach: not breach.firing)
        if breaches:
            state = "firing" if breaches[0].firing else "pending"
        else:
            state = "broken" if rule.complaint else "learning" if self._is_learning(rule) else "ok"
        return {
            "name": rule.name,
            **rule.alert.model_dump(),
            "label": label(rule.spec.recipe.type.labels, rule.alert.field),
            "state": state,
            "groups": [breach.group for breach in breaches[:_BREACHES] if breach.group is not None],
        }

    def _is_learning(self, rule: Rule) -> bool:
        """Whether it has no threshold, and as yet no expected range for any group."""
        points = (
            sample.points.get(rule.alert.field, Point(None))
            for track in self._cache.histories(rule.alert.sketch).values()
            for sample in reversed(track.samples)
        )
        return (rule.alert.above, rule.alert.below) == (None, None) and all(
            point.expected_low is None and point.expected_high is None for point in points
        )

    def _sketch(self, name: str, choices: Mapping[str, str]) -> dict[str, Any]:
        status, spec = self._status.sketches[name], self._config.sketches[name]
        tracks = self._cache.histories(name)
        firing = {event["group"] for event in self._alerts.store.firing if event["sketch"] == name}

        def preference(place: Place) -> tuple[bool, ...]:
            return (
                place.group == choices.get(f"group.{name}"),
                place.group in firing,
                place.window == choices.get(f"window.{name}", "final"),
            )

        place = max(tracks, key=preference, default=None)
        return {
            "name": name,
            "method": f"{spec.recipe.type.plugin} / {spec.recipe.type.method}",
            "updates": status.updates,
            "rejected": status.rejected,
            "memory_bytes": status.memory_bytes,
            "catching_up": status.catching_up,
            "replay_progress": status.replay_progress,
            "groups": list(dict.fromkeys(p.group for p in tracks if p.group is not None)),
            "windows": [p.window for p in tracks if place and p.group == place.group and p.window],
            "shown": place and _shown(place, tracks[place], spec, choices.get(f"at.{name}")),
        }


def _shown(
    place: Place, track: Track | SavedTrack, spec: SketchSpec, at: str | None
) -> dict[str, Any]:
    """A track's plots, and one of its samples. Only the latest has its details kept."""
    samples = track.samples
    chosen = next((sample for sample in samples if str(sample.at) == at), samples[-1])
    fields = next((list(sample.points) for sample in reversed(samples) if sample.points), [])
    span = chosen.span
    return {
        "group": place.group,
        "at": chosen.at,
        "is_latest": chosen is samples[-1],
        "window": span and {"start": span[0], "end": span[1], "final": place.window == "final"},
        "updates": chosen.updates,
        "causes": [cause_sentence(cause, spec.streams[0]) for cause in chosen.causes],
        "series": [
            {
                "field": field,
                "label": label(spec.recipe.type.labels, field),
                "points": [_point(sample, field) for sample in samples],
            }
            for field in fields
        ],
        "guarantee": None,
        "warnings": [],
        "error": None,
        "panels": [],
        **(track.details if chosen is samples[-1] else {}),
    }


def _point(sample: Sample, field: str) -> list[Any]:
    point = [sample.at, *sample.points.get(field, ())]
    while point[-1] is None:
        point.pop()
    return point


def _zone(name: str) -> tzinfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        return None

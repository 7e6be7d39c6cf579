"""The data behind the page. Its size does not depend on the size of any result."""

import time
from collections import deque
from collections.abc import Mapping
from typing import Any

from sketchd.config import Config
from sketchd.monitor.alerts import Alerts
from sketchd.monitor.estimate_cache import HISTORY, EstimateCache, Place, Track
from sketchd.monitor.rule import Rule, describe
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
        if status.phase == "starting" or (self._counts and now - self._counts[-1][0] < 1):
            return
        self._counts.append((now, [sketch.updates for sketch in status.sketches.values()]))
        (then, before), (_, after) = self._counts[0], self._counts[-1]
        if then < now:
            rate = max(b - a for a, b in zip(before, after, strict=True)) / (now - then)
            lag = max(map(status.lag, status.sketches)) if status.ends_time else None
            self._pulse.append((round(1000 * time.time()), rate, lag))

    def data(self, choices: Mapping[str, str]) -> dict[str, Any]:
        """`choices` may hold `group.SKETCH` and `window.SKETCH`: which track to show."""
        status, events = self._status, self._alerts.store.recent[-_EVENTS:]
        return {
            "job": self._config.path.name,
            "role": self._role,
            "phase": status.phase,
            "problems": status.problems() + self._alerts.problems(),
            "pulse": list(self._pulse),
            "snapshot_age": status.snapshot_time and time.time() - status.snapshot_time,
            "rules": [_rule(rule) for rule in self._alerts.rules],
            "events": [{**e, "offsets": None, "reason": describe(e)} for e in reversed(events)],
            "sketches": [self._sketch(name, choices) for name in status.sketches],
        }

    def _sketch(self, name: str, choices: Mapping[str, str]) -> dict[str, Any]:
        status, kind = self._status.sketches[name], self._config.sketches[name].recipe.type
        tracks = self._cache.tracks(name)
        breaches = [
            breach
            for rule in self._alerts.rules
            for breach in list(rule.state.breaches)
            if rule.alert.sketch == name and breach.firing
        ]

        def preference(place: Place) -> tuple[bool, ...]:
            return (
                place.group == choices.get(f"group.{name}"),
                any(breach.group == place.group for breach in breaches),
                place.window == choices.get(f"window.{name}", "final"),
            )

        place = max(tracks, key=preference, default=None)
        return {
            "name": name,
            "method": f"{kind.plugin} / {kind.method}",
            "updates": status.updates,
            "rejected": status.rejected,
            "memory_bytes": status.memory_bytes,
            "catching_up": status.catching_up,
            "replay_progress": status.replay_progress,
            "groups": list(dict.fromkeys(p.group for p in tracks if p.group is not None)),
            "windows": [p.window for p in tracks if place and p.group == place.group and p.window],
            "shown": place and {"group": place.group, **_track(tracks[place])},
        }


def _track(track: Track) -> dict[str, Any]:
    estimate = track.estimate
    newest = next((point for _, point in reversed(track.history) if point), {})
    return {
        "window": estimate["window"],
        "guarantee": estimate["guarantee"],
        "warnings": estimate["warnings"],
        "error": estimate.get("error"),
        "series": [
            {"field": field, "points": [(at, *p.get(field, [None])) for at, p in track.history]}
            for field in newest
        ],
        "panels": track.panels,
    }


def _rule(rule: Rule) -> dict[str, Any]:
    breaches = sorted(rule.state.breaches, key=lambda breach: not breach.firing)
    state = "firing" if breaches and breaches[0].firing else "pending" if breaches else "ok"
    return {
        "name": rule.name,
        **rule.alert.model_dump(),
        "state": "broken" if rule.complaint and not breaches else state,
        "groups": [breach.group for breach in breaches[:_BREACHES] if breach.group is not None],
    }

"""The latest estimates, each with a short history."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, Literal, NamedTuple

from sketchd.config import Config
from sketchd.monitor.fields import FieldError, number_at, scalars
from sketchd.monitor.panels import Point, headline, panels, point_of
from sketchd.monitor.rule import moment
from sketchd.output.estimate import Estimate

#: Points of history for each track, and numbers of one estimate that become metrics.
HISTORY, MAX_NUMBERS = 360, 200


class Place(NamedTuple):
    """Open and final windows are followed apart, since only like compares with like."""

    group: str | None
    window: Literal["open", "final"] | None


@dataclass(frozen=True)
class Track:
    """Never changed once made. What only a visitor needs is worked out when one asks."""

    estimate: Estimate
    watched: list[str]
    history: deque[tuple[int, dict[str, Point]]]

    @cached_property
    def numbers(self) -> dict[str, float]:
        result = self.estimate["result"] or {}
        found = dict(islice(scalars(result), MAX_NUMBERS))
        for field in self.watched:
            with suppress(FieldError):
                if (value := number_at(result, field)) is not None:
                    found[field] = value
        return found

    @cached_property
    def panels(self) -> list[dict[str, Any]]:
        return panels(self.estimate["result"] or {})


class EstimateCache:
    """A sink. Each sketch's emitter replaces that sketch's dict whole, so readers need no lock."""

    def __init__(self, config: Config) -> None:
        self._specs = config.sketches
        self._tracks: dict[str, dict[Place, Track]] = {name: {} for name in config.sketches}
        self._final_until = dict.fromkeys(config.sketches, 0)
        self._watched = {
            name: [alert.field for alert in config.alerts.values() if alert.sketch == name]
            for name in config.sketches
        }

    def publish(self, estimate: Estimate) -> None:
        name, window, at = estimate["sketch"], estimate["window"], moment(estimate)
        result, watched = estimate["result"] or {}, self._watched[name]
        place = Place(estimate.get("group"), None)
        if window:
            place = Place(place.group, "final" if window["final"] else "open")
        point = {field: point_of(result, field) for field in [*watched, *headline(result)]}
        tracks = dict(self._tracks[name])
        if place.window == "final" and at != self._final_until[name]:
            if at < self._final_until[name]:  # Windows that a fast clock closed are open again.
                tracks = {p: track for p, track in tracks.items() if p.window != "final"}
            else:
                self._forget_absent(tracks, self._final_until[name])
            self._final_until[name] = at
        earlier = tracks.pop(place, None)
        history = earlier.history.copy() if earlier else deque(maxlen=HISTORY)
        if place.window == "open":  # It is followed as it fills.
            at = moment({**estimate, "window": None})
        history.append((at, point))
        tracks.pop(Place(None, None), None)  # An error estimate, which no longer holds.
        tracks[place] = Track(estimate, watched, history)
        if len(tracks) > 4 * self._specs[name].max_groups:
            del tracks[next(iter(tracks))]
        self._tracks[name] = tracks

    def tracks(self, sketch: str) -> dict[Place, Track]:
        found = self._tracks[sketch].items()
        return dict(sorted(found, key=lambda pair: (pair[0].group or "", pair[0].window or "")))

    def _forget_absent(self, tracks: dict[Place, Track], last: int) -> None:
        """Drop the groups that had no data in the last final window, and have had none since."""
        present = {place.group for place, track in tracks.items() if moment(track.estimate) >= last}
        for place in [place for place in tracks if place.group not in present]:
            del tracks[place]

"""The latest estimates, each with a short history."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from sketchd.config import Config, SketchSpec
from sketchd.monitor.history import History, Place, Sample, SavedTrack
from sketchd.monitor.panels import causes_of, headline, panels, point_of
from sketchd.monitor.rule import moment
from sketchd.monitor.wording import shown_time
from sketchd.output.estimate import Estimate
from sketchd.output.fields import FieldError, finite, number_at, scalars

#: Samples of history for each track, and numbers of one estimate that become metrics.
HISTORY, MAX_NUMBERS = 360, 200


@dataclass(frozen=True)
class Track:
    """Never changed once made. What only a visitor needs is worked out when one asks."""

    spec: SketchSpec
    estimate: Estimate
    #: The field that each rule on the sketch watches.
    watched: Mapping[str, str]
    #: The estimate's `moment`.
    end: int
    samples: list[Sample]

    @cached_property
    def numbers(self) -> dict[str, float]:
        result = self.estimate["result"] or {}
        found = dict(islice(scalars(result), MAX_NUMBERS))
        for field in self.watched.values():
            with suppress(FieldError):
                if (value := number_at(result, field)) is not None:
                    found[field] = value
        return found

    @cached_property
    def details(self) -> dict[str, Any]:
        estimate = self.estimate
        return {
            "guarantee": estimate["guarantee"],
            "warnings": estimate["warnings"],
            "error": estimate.get("error"),
            "panels": panels(estimate["result"] or {}, self.spec, self.samples[-1].points),
        }


Tracks = dict[Place, Track | SavedTrack]


class EstimateCache:
    """A sink. Each sketch's emitter replaces that sketch's dict whole, so readers need no lock.

    Args:
        config: The job.
        saved: An earlier run's tracks, by sketch. The page shows each until an estimate follows.
    """

    def __init__(self, config: Config, saved: History) -> None:
        self._specs = config.sketches
        self._tracks: dict[str, Tracks] = {
            name: {track.place: track for track in saved.get(name, ())} for name in config.sketches
        }
        self._final_until = {
            name: max((t.end for p, t in tracks.items() if p.window == "final"), default=0)
            for name, tracks in self._tracks.items()
        }
        self._watched = {
            name: {rule: a.field for rule, a in config.alerts.items() if a.sketch == name}
            for name in config.sketches
        }

    def publish(self, estimate: Estimate) -> None:
        name, window, end = estimate["sketch"], estimate["window"], moment(estimate)
        place = Place(estimate.get("group"), None)
        if window:
            place = Place(place.group, "final" if window["final"] else "open")
        sample, tracks = self._sample(estimate), dict(self._tracks[name])
        if place.window == "final" and end != self._final_until[name]:
            if end < self._final_until[name]:
                _rewind(tracks, sample.at, end)
            else:
                _forget_absent(tracks, self._final_until[name])
            self._final_until[name] = end
        earlier = tracks.pop(place, None)
        samples = earlier.samples[1 - HISTORY :] if earlier else []
        while samples and samples[-1].at >= sample.at:
            samples.pop()
        tracks.pop(Place(None, None), None)  # An error estimate, which no longer holds.
        spec = self._specs[name]
        tracks[place] = Track(spec, estimate, self._watched[name], end, [*samples, sample])
        if len(tracks) > 4 * spec.max_groups:
            del tracks[next(iter(tracks))]
        self._tracks[name] = tracks

    def histories(self, sketch: str) -> Tracks:
        found = self._tracks[sketch].items()
        return dict(sorted(found, key=lambda pair: (pair[0].group or "", pair[0].window or "")))

    def tracks(self, sketch: str) -> dict[Place, Track]:
        """Those that have an estimate from this run."""
        return {p: track for p, track in self.histories(sketch).items() if isinstance(track, Track)}

    def saved(self) -> History:
        return {
            name: [
                SavedTrack(place, track.end, track.details, track.samples)
                for place, track in tracks.items()
                if place.window != "open"
            ]
            for name, tracks in self._tracks.items()
        }

    def _sample(self, estimate: Estimate) -> Sample:
        name, window, result = estimate["sketch"], estimate["window"], estimate["result"] or {}
        spec, watched = self._specs[name], self._watched[name]
        fields = [*watched.values(), *headline(result, spec.recipe.type.labels)]
        points = {field: point_of(result, field) for field in fields}
        for rule, verdict in estimate.get("unusual", {}).items():
            points[watched[rule]] = points[watched[rule]]._replace(
                expected_low=finite(verdict["low"]),
                expected_high=finite(verdict["high"]),
                is_unusual=bool(verdict["firing"]),
            )
        # An open window is followed as it fills.
        at = shown_time(window if window and window["final"] else None, estimate["time"], spec)
        span = (window["start"], window["end"]) if window else None
        return Sample(at, span, estimate["updates"], points, causes_of(result))


def _rewind(tracks: Tracks, at: int, end: int) -> None:
    """Windows come again after a crash, or after a fast clock closed them. Keep those before."""
    for place, track in list(tracks.items()):
        if place.window == "final" and track.samples[-1].at >= at:
            del tracks[place]
            if samples := [sample for sample in track.samples if sample.at < at]:
                tracks[place] = SavedTrack(place, end, {}, samples)


def _forget_absent(tracks: Tracks, last: int) -> None:
    """Drop the groups that had no data in the last final window, and have had none since."""
    present = {place.group for place, track in tracks.items() if track.end >= last}
    for place in [place for place in tracks if place.group not in present]:
        del tracks[place]

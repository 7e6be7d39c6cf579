"""What the page remembers of each estimate, and the file that keeps it through a restart."""

import logging
from collections.abc import Callable, Mapping
from threading import Event, Thread
from typing import Any, Literal, NamedTuple

import msgspec

from sketchd.checkpoint.storage import Storage
from sketchd.config import SketchSpec
from sketchd.output.estimate import encode
from sketchd.run.threads import Schedule

log = logging.getLogger(__name__)

#: A history that would take more is saved without its older samples.
MAX_BYTES = 8 * 2**20
_LAST_WRITE_SECONDS = 5


class Place(NamedTuple):
    """Open and final windows are followed apart, since only like compares with like."""

    group: str | None
    window: Literal["open", "final"] | None


class Point(NamedTuple):
    """A plotted number, its error bounds, and what an `unusual` rule expected of it."""

    value: float | None
    low: float | None = None
    high: float | None = None
    expected_low: float | None = None
    expected_high: float | None = None
    is_unusual: bool | None = None


class Sample(NamedTuple):
    """One estimate. `at` is its place on the time axis, in epoch milliseconds."""

    at: int
    span: tuple[str, str] | None
    updates: int
    points: dict[str, Point]
    causes: list[dict[str, Any]]


class SavedTrack(NamedTuple):
    place: Place
    end: int
    details: dict[str, Any]
    samples: list[Sample]


#: By the name of their sketch.
History = Mapping[str, list[SavedTrack]]


class _SavedSketch(msgspec.Struct):
    definition: Any
    tracks: list[SavedTrack]


class HistoryFile:
    """Plots are no reason to stop an engine, so a file that cannot be used is only logged."""

    def __init__(self, storage: Storage, name: str, specs: Mapping[str, SketchSpec]) -> None:
        self._storage, self._name = storage, name
        self._definitions = {n: msgspec.json.decode(encode(s.definition)) for n, s in specs.items()}
        self._is_failing = False

    def load(self) -> History:
        """The tracks of each sketch that is still defined as it was."""
        try:
            saved = msgspec.json.decode(
                self._storage.read(self._name), type=dict[str, _SavedSketch]
            )
        except FileNotFoundError:
            return {}
        except (OSError, UnicodeDecodeError, msgspec.DecodeError) as error:
            place = self._storage.locate(self._name)
            log.warning("cannot read %s, so the page's plots start empty: %s", place, error)
            return {}
        return {n: s.tracks for n, s in saved.items() if s.definition == self._definitions.get(n)}

    def save(self, sketches: History) -> bool:
        """Returns whether it was written."""
        while len(data := self._encode(sketches)) > MAX_BYTES:
            sketches = {name: _halved(tracks) for name, tracks in sketches.items()}
        try:
            self._storage.replace(self._name, [data])
        except OSError as error:
            if not self._is_failing:
                log.warning("cannot save the page's history: %s", error.strerror)
            self._is_failing = True
        else:
            self._is_failing = False
        return not self._is_failing

    def _encode(self, sketches: History) -> bytes:
        return encode({n: _SavedSketch(self._definitions[n], t) for n, t in sketches.items()})


class HistorySaver:
    """A thread that writes the history whenever it has changed, and once more at the end.

    Args:
        file: Where to write it.
        current: Gives the history as it stands.
        every: The least seconds between writes.
    """

    def __init__(self, file: HistoryFile, current: Callable[[], History], every: float) -> None:
        self._file, self._current, self._saved = file, current, current()
        self._schedule, self._closed = Schedule(max(every, 1), rest=20), Event()
        self._thread = Thread(target=self._run, name="sketchd-history", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join(_LAST_WRITE_SECONDS)

    def _run(self) -> None:
        while not self._closed.wait(self._schedule.remaining):
            self._schedule.run_if_due(self._save)
        self._save()

    def _save(self) -> None:
        if (history := self._current()) != self._saved and self._file.save(history):
            self._saved = history


def _halved(tracks: list[SavedTrack]) -> list[SavedTrack]:
    """The newer half of the samples or, once each track is down to one, of the tracks."""
    if all(len(track.samples) == 1 for track in tracks):
        return tracks[(len(tracks) + 1) // 2 :]
    return [track._replace(samples=track.samples[len(track.samples) // 2 :]) for track in tracks]

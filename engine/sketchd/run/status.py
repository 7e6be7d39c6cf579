"""What the engine is doing, for logs, health checks and metrics.

Each field has one thread that writes it, by replacing its value whole. Any thread may read it.
"""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from sketchd.log import Offsets, TopicInfo

#: Seconds without an answer, from the broker or from a sketch, that count as trouble.
BROKER_SILENCE, SKETCH_SILENCE = 10, 30
#: The same for a sketch with input to read that reads none, as a reducer without workers.
STALL = 120
COUNTERS = ("updates", "rejected", "late")

Phase = Literal["starting", "standing by", "running", "finishing", "stopping"]


@dataclass
class SketchStatus:
    """The sketch's task writes all but the last two fields, which are its emitter's."""

    offsets: Offsets = field(default_factory=dict)
    updates: int = 0
    rejected: int = 0
    late: int = 0
    #: This process's share of those three counts. They step back with the state; it never does.
    counted: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTERS, 0))
    memory_bytes: int = 0
    #: Reading on its own, because it is new or has fallen behind the others.
    catching_up: bool = False
    #: The `time.monotonic()` at which the update that it is now in began.
    busy_since: float | None = None
    #: Why it has stopped, until the engine restarts.
    failure: str | None = None
    #: Why its last estimate has no result.
    estimate_error: str | None = None
    #: The share done of a pass over replayed data, while one is under way.
    replay_progress: float | None = None

    def count(self, after: Mapping[str, int], before: Mapping[str, int]) -> None:
        """Add what a state's counts have grown by."""
        self.counted = {n: self.counted[n] + after[n] - before.get(n, 0) for n in COUNTERS}

    @property
    def busy_for(self) -> float:
        since = self.busy_since
        return 0 if since is None else time.monotonic() - since


@dataclass
class Status:
    """The clock thread writes `ends`, the dead-letter thread its error, and main the rest."""

    sketches: dict[str, SketchStatus]
    phase: Phase = "starting"
    #: The input's end offsets, as the broker last gave them, and the `time.time()` when it did.
    ends: Offsets = field(default_factory=dict)
    ends_time: float | None = None
    snapshot_time: float | None = None
    snapshot_error: str | None = None
    dead_letter_error: str | None = None
    standby_error: str | None = None
    #: The live page's address, if it is served.
    monitor_url: str | None = None
    _first_ends: Offsets = field(default_factory=dict)
    #: Each sketch's offsets, and when it was last seen to move or to have nothing to read.
    _last_moved: dict[str, tuple[Offsets, float]] = field(default_factory=dict)

    @property
    def has_state(self) -> bool:
        """Whether the sketches' fields are those of a loaded state."""
        return self.phase not in ("starting", "standing by")

    def reset(self, phase: Phase) -> None:
        """Forget a term as the active engine. Its threads, if any linger, keep the old objects."""
        fresh = Status({name: SketchStatus() for name in self.sketches}, phase)
        vars(self).update(vars(fresh), monitor_url=self.monitor_url)

    def note_ends(self, topics: Iterable[TopicInfo]) -> None:
        self.ends = {partition: end for topic in topics for partition, end in topic.end.items()}
        self.ends_time, self._first_ends = time.time(), self._first_ends or self.ends
        for name, sketch in self.sketches.items():
            if not self.lag(name) or self._last_moved.get(name, (None,))[0] != sketch.offsets:
                self._last_moved[name] = sketch.offsets, self.ends_time

    def lag(self, sketch: str) -> int:
        """Offsets that the sketch has yet to read."""
        return self._unread(sketch, self.ends)

    def backlog(self, sketch: str) -> int:
        """Those of them that were there when the engine started."""
        return self._unread(sketch, self._first_ends)

    def problems(self) -> list[str]:
        """All that a person should look into, a sentence each."""
        errors = self.snapshot_error, self.dead_letter_error, self.standby_error
        found = [error for error in errors if error]
        if self.ends_time is not None and time.time() - self.ends_time > BROKER_SILENCE:
            found.append("Kafka is not answering")
        for name, sketch in self.sketches.items():
            if trouble := sketch.failure or sketch.estimate_error:
                found.append(f"{name}: {trouble}")
            elif sketch.busy_for > SKETCH_SILENCE:
                found.append(f"{name}: one update has taken {sketch.busy_for:.0f} s so far")
            elif (
                name in self._last_moved
                and (self.ends_time or 0) - self._last_moved[name][1] > STALL
            ):
                found.append(f"{name}: input is waiting, and none has been read for {STALL} s")
        return found

    def _unread(self, sketch: str, ends: Offsets) -> int:
        offsets = self.sketches[sketch].offsets
        topics = {partition.topic for partition in offsets}
        return sum(max(0, end - offsets.get(p, 0)) for p, end in ends.items() if p.topic in topics)

"""Answers from frozen sketches, reading their offset ranges again for those that ask."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import pairwise
from threading import Event

from sketchd.api.answer import Answer
from sketchd.api.batch import UpdateBatch
from sketchd.api.fingerprint import checksum
from sketchd.api.sketch import Passes
from sketchd.decode import Updates
from sketchd.decode.decoded import DecodedRange
from sketchd.decode.differences.change_log import ChangeLog
from sketchd.decode.differences.latest import LatestDifferencer
from sketchd.errors import LogChangedError, Stopped
from sketchd.log import Messages, Offsets, Partition
from sketchd.progress import Progress
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SketchStatus
from sketchd.state.frozen import FrozenSketch

#: For each frozen sketch, its answer or the reason why it has none.
Outcomes = dict[FrozenSketch, Answer | Exception]

_ADVICE = (
    "A multi-pass method must read all its input again: give the topic cleanup.policy=delete and "
    "a retention.ms that covers it (-1 for ever), use a `window` within the retention, or choose "
    "a one-pass method."
)


class _Solver:
    """Takes one frozen sketch through its passes."""

    def __init__(self, frozen: FrozenSketch) -> None:
        self.frozen = frozen
        self.outcome: Answer | Exception | None = None
        self._passes: Passes
        self._read: Callable[[UpdateBatch], None]
        self._updates = self._checksum = 0
        self._guarded(self._begin)

    def covers(self, messages: Messages) -> bool:
        partition, frozen = messages.partition, self.frozen
        first = frozen.pane.origin.get(partition)
        return (
            self.outcome is None
            and first is not None
            and first <= messages.start < frozen.offsets[partition]
        )

    def read(self, decoded: DecodedRange) -> None:
        for input, view in enumerate(self.frozen.spec.views):
            if self.outcome is None and view in decoded.updates:
                updates = decoded.updates[view]
                if isinstance(change_log := self.frozen.differencers.get(view), ChangeLog):
                    updates = change_log.without_dropped(updates)
                sent = self._give(updates, input)
                self._updates += len(sent)
                self._checksum = checksum(sent, self._checksum)

    def read_kept_rows(self, stop: Event) -> None:
        """With `latest`, the kept rows are the data. So every pass reads those, and not the log."""
        tables = [self.frozen.differencers.get(view) for view in self.frozen.spec.views]
        while self.outcome is None and isinstance(tables[0], LatestDifferencer):
            for input, table in enumerate(tables):
                assert isinstance(table, LatestDifferencer)
                for updates in table.scan():
                    if stop.is_set():
                        raise Stopped
                    self._give(updates, input)
            if self.outcome is None:
                self._guarded(self._resume)

    def end_pass(self) -> None:
        pane = self.frozen.pane
        if (self._updates, self._checksum) != (pane.updates, pane.checksum):
            self.give_up(
                f"the replay's {self._updates:,} updates are not the {pane.updates:,} first read; "
                "compaction does that"
            )
        self._updates = self._checksum = 0
        if self.outcome is None:
            self._guarded(self._resume)

    def give_up(self, why: object) -> None:
        self.outcome = self.outcome or LogChangedError(f"no result: {why}. {_ADVICE}")

    def _give(self, updates: Updates, input: int) -> UpdateBatch:
        """Give the sketch its share of the updates. Returns that share as it was sent."""
        sent, weighted = self.frozen.select(updates, input)
        if len(weighted) and self.outcome is None:
            self._guarded(self._read, weighted)
        return sent

    def _begin(self) -> None:
        self._passes = self.frozen.pane.sketch.replay()
        self._resume()

    def _resume(self) -> None:
        try:
            self._read = next(self._passes)
        except StopIteration as done:
            self.outcome = done.value or TypeError("replay() returned no Answer")

    def _guarded(self, step: Callable[..., None], *arguments: object) -> None:
        try:
            step(*arguments)
        except Exception as error:  # A plugin's error costs this estimate, and no other.
            self.outcome = error


def solve(
    sketches: Sequence[FrozenSketch], reader: StreamReader, statuses: Mapping[str, SketchStatus]
) -> Outcomes:
    """Each sketch's answer, or why it has none. Those that need a pass share one read."""
    solvers = [_Solver(frozen) for frozen in sketches]
    for solver in solvers:
        solver.read_kept_rows(reader.stop)
    number = 1
    while waiting := [solver for solver in solvers if solver.outcome is None]:
        number += 1
        try:
            _drop_expired(waiting, reader)
            _read_pass(waiting, reader, statuses, number)
        except LogChangedError as error:
            for solver in waiting:
                solver.give_up(error)
        finally:
            for solver in waiting:
                statuses[solver.frozen.spec.name].replay_progress = None
        for solver in waiting:
            solver.end_pass()
    return {solver.frozen: solver.outcome for solver in solvers if solver.outcome is not None}


def _drop_expired(solvers: list[_Solver], reader: StreamReader) -> None:
    """Give up on sketches whose data is gone, or the read that all share would fail."""
    topics = reader.log.describe({t for solver in solvers for t in solver.frozen.spec.topics})
    for solver in solvers:
        for partition, offset in solver.frozen.pane.origin.items():
            if offset < (first := topics[partition.topic].first.get(partition, 0)):
                solver.give_up(f"retention has removed {partition} offsets {offset} to {first - 1}")


def _read_pass(
    solvers: list[_Solver], reader: StreamReader, statuses: Mapping[str, SketchStatus], number: int
) -> None:
    bounds: dict[Partition, set[int]] = {}
    start: Offsets = {}
    end: Offsets = {}
    for frozen in (solver.frozen for solver in solvers if solver.outcome is None):
        for partition, first in frozen.pane.origin.items():
            bounds.setdefault(partition, set()).update((first, frozen.offsets[partition]))
            start[partition], end[partition] = min(bounds[partition]), max(bounds[partition])
    names = sorted({solver.frozen.spec.name for solver in solvers})
    progress = Progress(f"{', '.join(names)}: pass {number}")
    done, total = 0, sum(end[p] - start[p] for p in end)
    with closing(reader.log.read(start, end)) as pieces:
        for messages in pieces:
            for piece in _split(messages, bounds[messages.partition]):
                wanting = [solver for solver in solvers if solver.covers(piece)]
                decoded = reader.decode(
                    piece, (v for solver in wanting for v in solver.frozen.spec.views)
                )
                for solver in wanting:
                    solver.read(decoded)
            progress.report(done := done + messages.end - messages.start, total)
            for name in names:
                statuses[name].replay_progress = done / total


def _split(messages: Messages, bounds: set[int]) -> Iterator[Messages]:
    """In pieces that each lie wholly inside or outside every sketch's range."""
    inner = sorted(bound for bound in bounds if messages.start < bound < messages.end)
    return (messages.between(*ends) for ends in pairwise([messages.start, *inner, messages.end]))

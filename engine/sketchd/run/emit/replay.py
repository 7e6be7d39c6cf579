"""Answers from frozen sketches, reading their offset ranges again for those that ask."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import pairwise

from sketchd.api.answer import Answer
from sketchd.api.batch import UpdateBatch
from sketchd.api.fingerprint import checksum
from sketchd.api.sketch import Passes
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import LogChangedError
from sketchd.log import Messages, Offsets, Partition
from sketchd.progress import Progress
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import Status
from sketchd.state.frozen import FrozenSketch

_ADVICE = (
    "A multi-pass method must read all its input again: give the topic cleanup.policy=delete and "
    "a retention.ms that covers it (-1 for ever), use a `window` within the retention, or choose "
    "a one-pass method."
)


class _Solver:
    """Walks one cut through its passes."""

    def __init__(self, cut: FrozenSketch) -> None:
        self.cut = cut
        self.outcome: Answer | Exception | None = None
        self._passes: Passes
        self._read: Callable[[UpdateBatch], None]
        self._updates = self._checksum = 0
        self._guarded(self._begin)

    def covers(self, messages: Messages) -> bool:
        partition, cut = messages.partition, self.cut
        first = cut.pane.origin.get(partition)
        return (
            self.outcome is None
            and first is not None
            and first <= messages.start < cut.offsets[partition]
        )

    def read(self, chunk: DecodedRange) -> None:
        for input, view in enumerate(self.cut.spec.views):
            if self.outcome is None and view in chunk.updates:
                sent, weighed = self.cut.select(chunk.updates[view], input)
                self._updates += len(sent)
                self._checksum = checksum(sent, self._checksum)
                if len(weighed):
                    self._guarded(self._read, weighed)

    def end_pass(self) -> None:
        pane = self.cut.pane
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

    def _begin(self) -> None:
        self._passes = self.cut.pane.sketch.replay()
        self._resume()

    def _resume(self) -> None:
        try:
            self._read = next(self._passes)
        except StopIteration as done:
            self.outcome = done.value or TypeError("replay() returned no Answer")

    def _guarded(self, step: Callable[..., None], *arguments: object) -> None:
        try:
            step(*arguments)
        except Exception as error:  # It costs this estimate, and no other.
            self.outcome = error


def solve(
    cuts: Sequence[FrozenSketch], source: StreamReader, status: Status
) -> dict[FrozenSketch, Answer | Exception]:
    """Each cut's answer, or why it has none. Cuts that need a pass share one read."""
    solvers = [_Solver(cut) for cut in cuts]
    number = 1
    while waiting := [solver for solver in solvers if solver.outcome is None]:
        number += 1
        try:
            _drop_expired(waiting, source)
            _read_pass(waiting, source, status, number)
        except LogChangedError as error:
            for solver in waiting:
                solver.give_up(error)
        finally:
            for solver in waiting:
                status.sketches[solver.cut.spec.name].replay_progress = None
        for solver in waiting:
            solver.end_pass()
    return {solver.cut: solver.outcome for solver in solvers if solver.outcome is not None}


def _drop_expired(solvers: list[_Solver], source: StreamReader) -> None:
    """So that one cut whose data is gone does not spoil the read that others share."""
    topics = source.log.describe({t for solver in solvers for t in solver.cut.spec.topics})
    for solver in solvers:
        for partition, offset in solver.cut.pane.origin.items():
            if offset < (first := topics[partition.topic].first.get(partition, 0)):
                solver.give_up(f"retention has removed {partition} offsets {offset} to {first - 1}")


def _read_pass(solvers: list[_Solver], source: StreamReader, status: Status, number: int) -> None:
    bounds: dict[Partition, set[int]] = {}
    start: Offsets = {}
    end: Offsets = {}
    for cut in (solver.cut for solver in solvers if solver.outcome is None):
        for partition, first in cut.pane.origin.items():
            bounds.setdefault(partition, set()).update((first, cut.offsets[partition]))
            start[partition], end[partition] = min(bounds[partition]), max(bounds[partition])
    names = sorted({solver.cut.spec.name for solver in solvers})
    progress = Progress(f"{', '.join(names)}: pass {number}")
    done, total = 0, sum(end[p] - start[p] for p in end)
    with closing(source.log.read(start, end)) as pieces:
        for messages in pieces:
            for piece in _split(messages, bounds[messages.partition]):
                readers = [solver for solver in solvers if solver.covers(piece)]
                chunk = source.decode(
                    piece, (v for reader in readers for v in reader.cut.spec.views)
                )
                for reader in readers:
                    reader.read(chunk)
            progress.report(done := done + messages.end - messages.start, total)
            for name in names:
                status.sketches[name].replay_progress = done / total


def _split(messages: Messages, bounds: set[int]) -> Iterator[Messages]:
    """In pieces that each lie wholly inside or outside every cut's range."""
    inner = sorted(bound for bound in bounds if messages.start < bound < messages.end)
    return (messages.between(*ends) for ends in pairwise([messages.start, *inner, messages.end]))

"""The reducer's source: workers' committed deltas, in place of messages."""

import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import cache

from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.upgrade import needs_first_pass_again
from sketchd.config import Config, SketchSpec
from sketchd.errors import TruncationError
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.parts import Assembler
from sketchd.kafka.sink import KafkaSink
from sketchd.log import LastReads, Messages, Offsets, Partition, TopicInfo, describe
from sketchd.log.last_read import advance
from sketchd.log.messages import OFFSET
from sketchd.log.protocol import require_intact
from sketchd.run.ingest.dead_letters import DeadLetterQueue
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.ingest.sources import KafkaSource
from sketchd.run.tasks.mailbox import Increment
from sketchd.scale_out.delta import Delta, GroupRegistration
from sketchd.state.factory import new_state
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)


class DeltaSource(KafkaSource):
    """A task adds a delta only where its ranges join the sketch's own offsets exactly.

    Across a gap or an overlap, the task reads the input itself. So deltas only ever save work.
    """

    gives_deltas = True
    #: The delta topic's identity, and the offset to go on from after a restart.
    position: tuple[str, int]

    def __init__(self, config: Config, log: KafkaLog, sink: KafkaSink) -> None:
        super().__init__(config, log, sink)
        self._registration = GroupRegistration(config, log)

    def open(self, snapshot: Snapshot, until_end: bool) -> dict[str, TopicInfo]:
        topics = super().open(snapshot, until_end)
        self._identities = {name: topic.identity for name, topic in topics.items()}
        # Read in this order, so that every delta behind `_committed` lies below `_written`.
        committed = self.log.committed(self.config.group)
        # After a truncation, the group's offsets may lie beyond the end.
        ends = self.log.written_ends([p for topic in topics.values() for p in topic.end])
        self._committed = {p: min(at, ends[p]) for p, (at, _) in committed.items() if p in ends}
        partition = self._registration.partition
        deltas = self.log.describe([partition.topic])[partition.topic]
        self._written = self.log.written_ends([partition])
        identity, offset = snapshot.deltas or ("", 0)
        self.position = deltas.identity, 0
        if identity == deltas.identity:
            self.position, self.last_delta = (identity, offset), snapshot.last_delta
        self._seek(self.position[1])
        self._registration.announce_until_done(self._offset)
        return topics

    def read(
        self, reader: StreamReader, start: Offsets, end: Offsets | None, letters: DeadLetterQueue
    ) -> Iterator[dict[str, Increment]]:
        partition, self._reached = self._registration.partition, dict(start)
        epoch_end = cache(self.log.epoch_end)
        for messages in self.log.read({partition: self._offset}, self._written):
            for delta in self._deltas_in(messages):
                if not _is_of_lost_data(delta, epoch_end):
                    yield self._increments(delta)
        require_intact(self.log, self._last_read)
        # Where retention removed deltas, or they predate this config, the tasks read the input.
        yield self._increments(Delta("", self._identities, {}, self._committed, {}))
        if end is not None and (left := describe(self._reached, end)):
            log.info("waiting for workers to read %s", left)
        with closing(self._follow()) as pieces:
            while end is None or describe(self._reached, end):
                yield from map(self._increments, self._deltas_in(next(pieces)))

    def commit(self, covered: Offsets) -> bool:
        return self._registration.announce(self.position[1])

    @property
    def _last_in_deltas(self) -> LastReads:
        return {self._registration.partition: self.last_delta} if self.last_delta else {}

    def _seek(self, offset: int) -> None:
        """Go to an offset of the delta topic, or as near as retention and truncation allow."""
        partition = self._registration.partition
        deltas = self.log.describe([partition.topic])[partition.topic]
        offset = min(offset, self.log.truncations(self._last_in_deltas).get(partition, offset))
        self._offset = min(max(offset, deltas.first[partition]), deltas.end[partition])
        self.position, self._assembler = (self.position[0], self._offset), Assembler()
        self.last_delta = self.log.last_before({partition: self._offset}).get(partition)

    def _follow(self) -> Generator[Messages, None, None]:
        """Losing deltas loses nothing, so long as the input is whole."""
        while True:
            start = {self._registration.partition: self._offset}
            try:
                yield from self.log.follow(start, self._last_in_deltas, eager=True)
            except TruncationError as error:
                require_intact(self.log, self._last_read)
                log.warning("%s; reading the deltas from there", error)
                self._seek(self._offset)

    def _check_input(self, delta: Delta) -> None:
        """A worker that meets a truncation goes back to it, so its next delta does not join."""
        in_doubt = {
            p: read
            for p, read in self._last_read.items()
            if delta.start.get(p, self._reached.get(p)) != self._reached.get(p)
            or delta.last_read.get(p, read).epoch != read.epoch
        }
        require_intact(self.log, in_doubt)
        later = {p: r for p, r in delta.last_read.items() if r.end > self._reached.get(p, 0)}
        advance(self._last_read, later)

    def _deltas_in(self, messages: Messages) -> Iterator[Delta]:
        for index, offset in enumerate(messages.table[:, OFFSET].tolist()):
            try:
                whole = self._assembler.add(messages.value(index) or b"", offset)
            except ValueError as error:
                log.warning("%s: skipped a message: %s", messages.partition, error)
                continue
            if whole and (delta := Delta.unpack(whole[1])):
                if delta.job != self.config.fingerprint:
                    log.warning("refused a delta from a worker with another config")
                if all(
                    self._identities.get(t, known) == known for t, known in delta.topics.items()
                ):
                    yield delta
        self._offset, incomplete = messages.end, self._assembler.oldest_offset
        self.position = self.position[0], self._offset if incomplete is None else incomplete
        advance(last_read := self._last_in_deltas, messages.last_read)
        self.last_delta = last_read.get(messages.partition)

    def _increments(self, delta: Delta) -> dict[str, Increment]:
        self._check_input(delta)
        for partition, offset in delta.end.items():
            self._reached[partition] = max(offset, self._reached.get(partition, 0))
        return {spec.name: self._state(spec, delta) for spec in self.config.sketches.values()}

    def _state(self, spec: SketchSpec, delta: Delta) -> SketchState:
        end = {p: offset for p, offset in delta.end.items() if p.topic in spec.topics}
        if delta.job == self.config.fingerprint and spec.name in delta.tallies:
            try:
                state = new_state(spec, {}).restore(delta.tallies[spec.name])
            except Exception:
                log.exception("%s: its plugin cannot open a worker's delta", spec.name)
            else:
                state.origin = {partition: delta.start[partition] for partition in end}
                if not needs_first_pass_again(state):
                    return state
        return new_state(spec, end)  # An empty range at the end, so the task reads up to it.


def _is_of_lost_data(delta: Delta, epoch_end: Callable[[Partition, int], int | None]) -> bool:
    """Whether the input was truncated while the delta waited. It is then read afresh."""
    return any(
        (end := epoch_end(partition, read.epoch)) is not None and end < read.end
        for partition, read in delta.last_read.items()
    )

"""The reducer's source: workers' committed deltas, in place of messages."""

import logging
from collections.abc import Iterator
from contextlib import closing

from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.upgrade import needs_first_pass_again
from sketchd.config import Config, SketchSpec
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.parts import Assembler
from sketchd.kafka.sink import KafkaSink
from sketchd.log import Messages, Offsets, TopicInfo, describe
from sketchd.log.messages import OFFSET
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
        self._registration, self._assembler = GroupRegistration(config, log), Assembler()

    def open(self, snapshot: Snapshot, until_end: bool) -> dict[str, TopicInfo]:
        topics = super().open(snapshot, until_end)
        self._identities = {name: topic.identity for name, topic in topics.items()}
        # Read in this order, so that every delta behind `_committed` lies below `_written`.
        committed = self.log.committed(self.config.group)
        self._committed = {p: offset for p, (offset, _) in committed.items() if p.topic in topics}
        partition = self._registration.partition
        deltas = self.log.describe([partition.topic])[partition.topic]
        self._written = self.log.written_ends([partition])
        identity, offset = snapshot.deltas or ("", 0)
        offset = offset if identity == deltas.identity else 0
        self._offset = min(max(offset, deltas.first[partition]), deltas.end[partition])
        self.position = deltas.identity, self._offset
        self._registration.announce_until_done(self._offset)
        return topics

    def read(
        self, reader: StreamReader, start: Offsets, end: Offsets | None, letters: DeadLetterQueue
    ) -> Iterator[dict[str, Increment]]:
        partition, self._reached = self._registration.partition, dict(start)
        for messages in self.log.read({partition: self._offset}, self._written):
            yield from self._deltas_in(messages)
        # Where retention removed deltas, or they predate this config, the tasks read the input.
        yield self._increments(Delta("", self._identities, {}, self._committed, {}))
        if end is not None and (left := describe(self._reached, end)):
            log.info("waiting for workers to read %s", left)
        with closing(self.log.follow({partition: self._offset}, eager=True)) as pieces:
            while end is None or describe(self._reached, end):
                yield from self._deltas_in(next(pieces))

    def commit(self, covered: Offsets) -> bool:
        return self._registration.announce(self.position[1])

    def _deltas_in(self, messages: Messages) -> Iterator[dict[str, Increment]]:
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
                    yield self._increments(delta)
        self._offset, incomplete = messages.end, self._assembler.oldest_offset
        self.position = self.position[0], self._offset if incomplete is None else incomplete

    def _increments(self, delta: Delta) -> dict[str, Increment]:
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

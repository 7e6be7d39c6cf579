"""Feeds an engine with workers' committed deltas in place of messages."""

import logging
from collections.abc import Iterator
from contextlib import closing

from sketchd.checkpoint.snapshot import Snapshot
from sketchd.config import Config, SketchSpec
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.parts import Assembler
from sketchd.kafka.sink import KafkaSink
from sketchd.log import Messages, Offsets, TopicInfo, describe
from sketchd.log.messages import OFFSET
from sketchd.run.ingest.dead_letters import DeadLetters
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.ingest.sources import KafkaSource, Steps
from sketchd.scale_out.delta import Delta, GroupRegistration
from sketchd.state.sketch_state import SketchState
from sketchd.state.timed import new_state

log = logging.getLogger(__name__)


class DeltaSource(KafkaSource):
    """A runner adds a delta only where its ranges join the sketch's own offsets exactly.

    Across a gap or an overlap, the runner reads the input itself. So deltas only ever save work.
    """

    def __init__(self, config: Config, log: KafkaLog, sink: KafkaSink) -> None:
        super().__init__(config, log, sink)
        self._roster, self._assembler = GroupRegistration(config, log), Assembler()

    def open(self, snapshot: Snapshot, until_end: bool) -> dict[str, TopicInfo]:
        topics = super().open(snapshot, until_end)
        self._identities = {name: topic.identity for name, topic in topics.items()}
        # In this order, so that every delta behind these offsets lies below `_written`.
        committed = self.log.committed(self.config.group)
        self._committed = {p: offset for p, (offset, _) in committed.items() if p.topic in topics}
        partition = self._roster.partition
        self._deltas = self.log.describe([partition.topic])[partition.topic]
        self._written = self.log.written_ends([partition])
        identity, offset = snapshot.deltas or ("", 0)
        offset = offset if identity == self._deltas.identity else 0
        self._offset = min(max(offset, self._deltas.first[partition]), self._deltas.end[partition])
        self._roster.insist(self._offset)
        return topics

    def steps(
        self, source: StreamReader, start: Offsets, end: Offsets | None, letters: DeadLetters
    ) -> Iterator[Steps]:
        partition, self._reached = self._roster.partition, dict(start)
        for messages in self.log.read({partition: self._offset}, self._written):
            yield from self._steps_in(messages)
        # Deltas that retention took, or that predate this config, leave work for the runners.
        yield self._steps(Delta("", self._identities, {}, self._committed, {}))
        if end is not None and (left := describe(self._reached, end)):
            log.info("waiting for workers to read %s", left)
        with closing(self.log.follow({partition: self._offset}, eager=True)) as pieces:
            while end is None or describe(self._reached, end):
                yield from self._steps_in(next(pieces))

    def position(self) -> tuple[str, int]:
        oldest = self._assembler.oldest_offset
        return self._deltas.identity, self._offset if oldest is None else min(oldest, self._offset)

    def saved(self, covered: Offsets) -> bool:
        return self._roster.announce(self.position()[1])

    def _steps_in(self, messages: Messages) -> Iterator[Steps]:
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
                    yield self._steps(delta)
        self._offset = messages.end

    def _steps(self, delta: Delta) -> Steps:
        for partition, offset in delta.end.items():
            self._reached[partition] = max(offset, self._reached.get(partition, 0))
        specs = self.config.sketches.values()
        return {spec.name: self._tally(spec, delta) for spec in specs}

    def _tally(self, spec: SketchSpec, delta: Delta) -> SketchState:
        end = {p: offset for p, offset in delta.end.items() if p.topic in spec.topics}
        if delta.job == self.config.fingerprint and spec.name in delta.tallies:
            try:
                tally = new_state(spec, {}).restore(delta.tallies[spec.name])
            except Exception:
                log.exception("%s: its plugin cannot open a worker's delta", spec.name)
            else:
                tally.origin = {partition: delta.start[partition] for partition in end}
                return tally
        return new_state(spec, end)  # An empty step at the end: the runner reads up to it.

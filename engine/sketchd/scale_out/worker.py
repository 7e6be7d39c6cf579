"""A worker keeps nothing: a crash or a rebalance drops only a delta that was not committed."""

import logging
import time
from contextlib import closing, suppress
from threading import Event

from sketchd.api.sketch import State
from sketchd.checkpoint.recovery import start_offsets
from sketchd.config import Config
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import Stopped
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.member import Member
from sketchd.log import Offsets
from sketchd.run.ingest.dead_letters import RejectionLog
from sketchd.run.ingest.reader import DeadLetter, StreamReader, letters_in
from sketchd.run.status import Status
from sketchd.run.tasks.task import explain
from sketchd.run.threads import ThreadSupervisor
from sketchd.scale_out.delta import Delta, GroupRegistration
from sketchd.state.sketch_state import SketchState
from sketchd.state.timed import new_state

log = logging.getLogger(__name__)

_MAX_LETTERS = 10_000


class Worker:
    def __init__(
        self, config: Config, kafka: KafkaLog, status: Status, stop: Event, *, until_end: bool
    ):
        self._config, self._kafka, self._status, self._stop = config, kafka, status, stop
        self._roster = GroupRegistration(config, kafka)
        self._roster.check()
        kafka.create(config.output.dead_letter_topic)
        kafka.wait_for(config.topics, for_ever=not until_end)
        self._topics = kafka.describe(config.topics)
        self._until_end = until_end
        self._source, self._rejections = StreamReader(config, kafka, stop), RejectionLog()
        self._begin()

    def run(self) -> None:
        chores = ThreadSupervisor(self._stop)
        working = chores.start("worker", self._work)
        chores.every("roster", 0.25 if self._until_end else 2, self._look_around)
        self._stop.wait()
        self._status.phase = "stopping"
        working.join(6)
        if chores.error:
            raise chores.error

    def _work(self) -> None:
        with closing(Member(self._config, self._kafka, self._first_offsets)) as member:
            self._status.phase = "running"
            with suppress(Stopped):
                while not self._stop.is_set():
                    if (pieces := member.poll()) is None:
                        # A reducer that began earlier must hear that no worker will read that far.
                        self._begin(member.skipped_to)
                    for messages in pieces or ():
                        self._take(self._source.decode(messages))
                    if self._is_due():
                        self._commit(member)
            self._commit(member)

    def _begin(self, at: Offsets | None = None) -> None:
        self._tallies: dict[str, SketchState] = {
            name: new_state(spec, {}, capped=False)
            for name, spec in self._config.sketches.items()
            if not self._status.sketches[name].failure
        }
        self._start = self._end = at or {}
        self._letters: list[DeadLetter] = []
        self._began = time.monotonic()

    def _take(self, chunk: DecodedRange) -> None:
        self._start, self._end = {**chunk.start, **self._start}, {**self._end, **chunk.end}
        self._letters += letters_in(chunk)
        for name, tally in list(self._tallies.items()):
            try:
                if chunk.partition.topic in tally.spec.topics:
                    tally.take(chunk)
            except Exception as error:
                log.exception("%s has stopped in this worker; the reducer will read for it", name)
                self._status.sketches[name].failure = explain(error)
                del self._tallies[name]

    def _is_due(self) -> bool:
        largest = max((tally.memory() for tally in self._tallies.values()), default=0)
        return (
            time.monotonic() - self._began >= self._config.scale_out.every
            or largest > self._config.limits.sketch_memory // 4
            or len(self._letters) > _MAX_LETTERS
        )

    def _commit(self, member: Member) -> None:
        states: dict[str, State] = {
            name: t.state() for name, t in self._tallies.items() if t.offsets
        }
        identities = {name: topic.identity for name, topic in self._topics.items()}
        delta = Delta(self._config.fingerprint, identities, self._start, self._end, states)
        if self._end and member.commit(delta.pack(), self._letters, self._end):
            self._rejections.note(self._letters)
            for name, tally in self._tallies.items():
                status = self._status.sketches[name]
                status.updates += tally.counts["updates"]
                status.rejected += tally.counts["rejected"]
                status.memory_bytes = tally.memory()
        self._begin()

    def _first_offsets(self) -> Offsets:
        offsets: Offsets = {}
        for spec in self._config.sketches.values():
            for stream in spec.streams:
                for p, offset in start_offsets(
                    stream, self._kafka, self._topics[stream.topic]
                ).items():
                    offsets[p] = min(offset, offsets.get(p, offset))
        return offsets

    def _look_around(self) -> None:
        """See that the config is still the group's, and how far the group has come."""
        self._roster.check()
        committed = {
            p: offset for p, (offset, _) in self._kafka.committed(self._config.group).items()
        }
        reached = {**self._first_offsets(), **committed}
        self._status.note_ends(self._kafka.describe(self._config.topics).values())
        for name, spec in self._config.sketches.items():
            self._status.sketches[name].offsets = {
                p: o for p, o in reached.items() if p.topic in spec.topics
            }
        ends = [pair for topic in self._topics.values() for pair in topic.end.items()]
        if self._until_end and all(reached.get(p, 0) >= end for p, end in ends):
            self._stop.set()

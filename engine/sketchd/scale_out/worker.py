"""A worker keeps nothing: a crash or a rebalance drops only a delta that was not committed."""

import logging
import time
from contextlib import closing, suppress
from threading import Event

from sketchd.api.sketch import State
from sketchd.checkpoint.recovery import start_offsets
from sketchd.config import Config
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import Stopped, explain
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.member import Member
from sketchd.log import Offsets
from sketchd.run.ingest.dead_letters import DeadLetter, RejectionLog, dead_letters_in
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import Status
from sketchd.run.threads import ThreadSupervisor
from sketchd.scale_out.delta import Delta, GroupRegistration
from sketchd.state.factory import new_state
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

_MAX_LETTERS = 10_000


class Worker:
    """Sketches the partitions that its consumer group assigns, and commits deltas.

    Args:
        config: The job, which must be the reducer's.
        kafka: The cluster.
        status: Where it reports what it is doing.
        stop: Ends the run when set.
        until_end: Stop once the group has committed the end offsets seen now.
    """

    def __init__(
        self, config: Config, kafka: KafkaLog, status: Status, stop: Event, *, until_end: bool
    ):
        self._config, self._kafka, self._status, self._stop = config, kafka, status, stop
        self._registration = GroupRegistration(config, kafka)
        self._registration.check()
        kafka.create(config.output.dead_letter_topic)
        kafka.wait_for(config.topics, for_ever=not until_end)
        self._topics = kafka.describe(config.topics)
        self._until_end = until_end
        self._reader, self._rejections = StreamReader(config, kafka, stop), RejectionLog()
        self._begin()

    def run(self) -> None:
        threads = ThreadSupervisor(self._stop)
        working = threads.start("worker", self._work)
        threads.every("clock", 0.25 if self._until_end else 2, self._poll_group)
        self._stop.wait()
        self._status.phase = "stopping"
        working.join(6)
        if threads.error:
            raise threads.error

    def _work(self) -> None:
        with closing(Member(self._config, self._kafka, self._first_offsets)) as member:
            self._status.phase = "running"
            with suppress(Stopped):
                while not self._stop.is_set():
                    if (pieces := member.poll()) is None:
                        # The reducer must hear that no delta will start where it stands.
                        self._begin(member.skipped_to)
                    for messages in pieces or ():
                        self._add(self._reader.decode(messages))
                    if self._is_due():
                        self._commit(member)
            self._commit(member)

    def _begin(self, at: Offsets | None = None) -> None:
        """Start a delta. The reducer reads for a stateful sketch, since a worker keeps nothing."""
        self._states: dict[str, SketchState] = {
            name: new_state(spec, {}, capped=False)
            for name, spec in self._config.sketches.items()
            if not (self._status.sketches[name].failure or spec.is_stateful)
        }
        self._start = self._end = at or {}
        self._letters: list[DeadLetter] = []
        self._began = time.monotonic()

    def _add(self, decoded: DecodedRange) -> None:
        self._start, self._end = {**decoded.start, **self._start}, {**self._end, **decoded.end}
        self._letters += dead_letters_in(decoded)
        for name, state in list(self._states.items()):
            try:
                if decoded.partition.topic in state.spec.topics:
                    state.add(decoded)
            except Exception as error:
                log.exception("%s has stopped in this worker; the reducer will read for it", name)
                self._status.sketches[name].failure = explain(error)
                del self._states[name]

    def _is_due(self) -> bool:
        largest = max((state.memory() for state in self._states.values()), default=0)
        return (
            time.monotonic() - self._began >= self._config.scale_out.every
            or largest > self._config.limits.sketch_memory // 4
            or len(self._letters) > _MAX_LETTERS
        )

    def _commit(self, member: Member) -> None:
        saved: dict[str, State] = {
            name: t.serialize() for name, t in self._states.items() if t.offsets
        }
        identities = {name: topic.identity for name, topic in self._topics.items()}
        last_read = member.last_read(self._end)
        delta = Delta(
            self._config.fingerprint, identities, self._start, self._end, saved, last_read
        )
        if self._end and member.commit(delta.pack(), self._letters, self._end):
            self._rejections.note(self._letters)
            for name, state in self._states.items():
                status = self._status.sketches[name]
                status.count(state.counts, {})
                status.updates += state.counts["updates"]
                status.rejected += state.counts["rejected"]
                status.memory_bytes = state.memory()
        self._begin()

    def _first_offsets(self) -> Offsets:
        offsets: Offsets = {}
        for spec in self._config.sketches.values():
            for stream in spec.streams:
                for p, offset in start_offsets(stream, self._kafka, self._topics).items():
                    offsets[p] = min(offset, offsets.get(p, offset))
        return offsets

    def _poll_group(self) -> None:
        """See that the config is still the group's, and how far the group has come."""
        self._registration.check()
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

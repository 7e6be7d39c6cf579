"""Kafka as a `Log`: what its topics hold, and any range of them."""

import logging
import math
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any, TypeVar

from kafka import OffsetAndMetadata, TopicPartition, errors
from kafka.admin import ConfigResource, ConfigResourceType, OffsetSpec

from sketchd.config import Limits
from sketchd.errors import LogChangedError, SketchdError, Stopped, suggest
from sketchd.kafka.acls import NO_LAG, Acl, find_missing, report
from sketchd.kafka.client import Connection
from sketchd.kafka.reader import Reader
from sketchd.kafka.truncation import TruncationCheck
from sketchd.log import LastReads, Messages, Offsets, Partition, TopicInfo, describe
from sketchd.log.protocol import require_intact

log = logging.getLogger(__name__)

T = TypeVar("T")
U = TypeVar("U")

#: Seconds for which a topic that was seen before may be missing.
_DOUBT = 3
#: Seconds between looks for new partitions while nothing arrives.
_QUIET_LOOK = 2


class MissingTopicError(LogChangedError):
    def __init__(self, topic: str) -> None:
        super().__init__(f"the topic {topic!r} does not exist")
        self.topic = topic


class KafkaLog:
    kind = "kafka"

    def __init__(self, connection: Connection, limits: Limits, *, compiled: bool = True) -> None:
        self.connection = connection
        self._limits, self._compiled = limits, compiled
        self._admin = connection.admin()
        self._truncation = TruncationCheck(self._admin, limits.decompressed_bytes)
        self._identities: dict[str, str] = {}
        self._doubted: dict[str, float] = {}
        self._reported: set[Acl] = set()

    def close(self) -> None:
        self._admin.close()

    def require(self, acls: Sequence[Acl]) -> None:
        """Name all that are missing, and raise unless they are optional."""
        self._report_once(*self.connection.retry(lambda: find_missing(self._admin, acls)))

    def describe(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        def attempt() -> dict[str, TopicInfo]:
            layout = self._layout(topics)
            partitions = [p for found in layout.values() for p in found]
            first = self._list_offsets(partitions, OffsetSpec.EARLIEST)
            end = self._list_offsets(partitions, OffsetSpec.LATEST)
            return {
                topic: TopicInfo(
                    self._identities[topic],
                    {p: first[p] for p in found},
                    {p: end[p] for p in found},
                )
                for topic, found in layout.items()
            }

        return self.connection.retry(attempt)

    def continues(self, topic: str, identity: str) -> bool:
        return self._identities[topic] == identity

    def compacted(self, topics: Iterable[str]) -> dict[str, int]:
        """A topic whose settings this client may not read is left out."""
        keys, found = ["cleanup.policy", "delete.retention.ms"], {}
        for topic in topics:
            wanted = [ConfigResource(ConfigResourceType.TOPIC, topic, keys)]
            try:
                answer = self._admin.describe_configs(wanted, config_filter="all")
                policy, retention = (answer["topic"][topic][key]["value"] for key in keys)
            except (errors.KafkaError, KeyError):
                log.info("cannot tell whether %s is compacted; that needs DescribeConfigs", topic)
                continue
            if "compact" in policy:
                found[topic] = int(retention)
        return found

    def truncations(self, last_reads: LastReads) -> Offsets:
        return self._ask_about(last_reads, self._truncation.find)

    def last_before(self, offsets: Offsets) -> LastReads:
        return self._ask_about(offsets, self._truncation.last_before)

    def epoch_end(self, partition: Partition, epoch: int) -> int | None:
        """The offset after the last that the log holds from a leader epoch, if the broker tells."""
        return self._ask_about({partition: epoch}, self._truncation.epoch_ends).get(partition)

    def written_ends(self, partitions: list[Partition]) -> Offsets:
        """The ends that `describe` will give once today's open transactions are settled."""
        return self.connection.retry(
            lambda: self._list_offsets(partitions, OffsetSpec.LATEST, "read_uncommitted")
        )

    def offsets_at(self, topic: str, time_ms: int) -> Offsets:
        end = self.describe([topic])[topic].end
        found = self.connection.retry(lambda: self._list_offsets(end, time_ms))
        return {p: end[p] if offset < 0 else offset for p, offset in found.items()}

    def read(
        self, start: Offsets, end: Offsets, after: LastReads | None = None
    ) -> Generator[Messages, None, None]:
        left = {p: start.get(p, 0) for p in end if start.get(p, 0) < end[p]}
        if not left:
            return
        topics = {p.topic for p in left}
        with closing(self.reader()) as reader:
            reader.assign(left)
            reader.last_read.update(after or {})
            while left:
                for messages in self._poll(reader, topics)[0]:
                    partition = messages.partition
                    if partition in left:
                        yield messages.between(messages.start, end[partition])
                        if messages.end >= end[partition]:
                            del left[partition]
                            if left:
                                reader.leave(partition)

    def follow(
        self, start: Offsets, after: LastReads | None = None, *, eager: bool = False
    ) -> Generator[Messages, None, None]:
        """All from `start` on, for ever, taking in partitions that are added."""
        topics = {p.topic for p in start}
        # Waiting for a fuller fetch keeps a trickle from costing as much as a flood.
        with closing(self.reader(fetch_min_bytes=1 if eager else 2**18)) as reader:
            reader.assign(start)
            reader.last_read.update(after or {})
            while True:
                pieces, partitions = self._poll(reader, topics)
                yield from pieces
                if added := [p for p in partitions if p not in reader.positions]:
                    log.info("reading new partitions: %s", ", ".join(map(str, added)))
                    reader.assign(dict.fromkeys(added, 0))

    def reader(self, **options: Any) -> Reader:
        consumer = self.connection.consumer(**options)
        return Reader(consumer, self._limits.decompressed_bytes, compiled=self._compiled)

    def confirm(self, topics: Iterable[str]) -> list[Partition]:
        """The topics' partitions. Raises if one is no longer the topic that was first seen."""
        layout = self.connection.retry(lambda: self._layout(topics))
        return [partition for partitions in layout.values() for partition in partitions]

    def wait_for(self, topics: Iterable[str], *, for_ever: bool = True) -> None:
        """Return once the topics exist."""
        reported = set()
        while True:
            try:
                self.confirm(topics)
                return
            except MissingTopicError as missing:
                if missing.topic not in reported:
                    known = [
                        t for t in self.connection.retry(self._admin.list_topics) if t[0] != "_"
                    ]
                    hint = suggest(missing.topic, known) if 0 < len(known) < 20 else ""
                    if not for_ever:
                        raise SketchdError(
                            f"{missing}; create it or produce to it. {hint}"
                        ) from None
                    log.warning("%s; waiting for it. %s", missing, hint)
                    reported.add(missing.topic)
            if self.connection.stop.wait(0.25):
                raise Stopped

    def create(self, topic: str, partitions: int = -1, configs: Mapping[str, str] = {}) -> None:
        """Make a topic unless it exists. The broker's defaults fill in the rest."""

        def attempt() -> None:
            try:
                self._layout([topic])
            except MissingTopicError:
                settings = {"num_partitions": partitions, "configs": configs}
                with self._new_admin() as admin:
                    with suppress(errors.TopicAlreadyExistsError):
                        admin.create_topics({topic: settings})
                    admin.wait_for_topics([topic])

        self.connection.retry(attempt)

    def commit(self, group: str, offsets: Offsets, note: str = "", *, must: bool = False) -> bool:
        """Set a group's offsets, once, and say whether it worked. With `must`, a denial raises."""
        marked = {TopicPartition(*p): OffsetAndMetadata(at, note, -1) for p, at in offsets.items()}
        try:
            with self._new_admin() as admin:
                self.connection.guard()
                outcome = admin.alter_group_offsets(group, marked)
            for partition, code in outcome.items():
                if code is not errors.NoError:
                    raise code(partition.topic)
        except errors.KafkaError as error:
            log.debug("offsets of %s were not committed: %s", group, error)
            if isinstance(error, errors.AuthorizationError):
                acl = Acl("Read", "group", group)
                if isinstance(error, errors.TopicAuthorizationFailedError):
                    acl = Acl("Read", "topic", error.args[0])
                self._report_once(acl if must else acl._replace(optional=NO_LAG))
            return False
        return True

    def committed(self, group: str) -> dict[Partition, tuple[int, str]]:
        """A group's offsets, each with its note."""

        def attempt() -> Any:
            with self._new_admin() as admin:
                return admin.list_group_offsets(group)[group]

        found = self.connection.retry(attempt)
        return {
            Partition(*p): (at.offset, at.metadata) for p, at in found.items() if at.offset >= 0
        }

    def _report_once(self, *missing: Acl) -> None:
        report([acl for acl in missing if acl not in self._reported])
        self._reported.update(missing)

    def _new_admin(self) -> "closing[Any]":
        """A client keeps its first controller and coordinators for life, even once they die."""
        return closing(self.connection.admin())

    def _poll(self, reader: Reader, topics: set[str]) -> tuple[Iterable[Messages], list[Partition]]:
        if self.connection.stop.is_set():
            raise Stopped
        try:
            polled = reader.poll()
        except LogChangedError as error:
            raise self._what_changed(reader) or error from None
        # Fetches name topics, so only a look afterwards proves that the data is this topic's.
        if not polled and time.monotonic() - reader.confirmed_at < _QUIET_LOOK:
            return (), []
        reader.confirmed_at = time.monotonic()
        partitions = self.confirm(topics)
        require_intact(self, reader.in_doubt(polled))
        return reader.unpack(polled), partitions

    def _ask_about(
        self, places: dict[Partition, T], ask: Callable[[dict[Partition, T]], dict[Partition, U]]
    ) -> dict[Partition, U]:
        def attempt() -> dict[Partition, U]:
            self._layout({p.topic for p in places})  # It raises if a topic is gone, or another.
            return ask(places)

        return self.connection.retry(attempt) if places else {}

    def _what_changed(self, reader: Reader) -> LogChangedError | None:
        require_intact(self, reader.last_read)
        positions = reader.positions
        infos = self.describe({p.topic for p in positions}).values()
        first = {p: at for info in infos for p, at in info.first.items() if p in positions}
        gone = describe(positions, first)
        return LogChangedError(f"retention has removed {gone}") if gone else None

    def _layout(self, topics: Iterable[str]) -> dict[str, list[Partition]]:
        layout = {}
        for found in self._admin.describe_topics(list(topics)):
            topic, problem = found["name"], errors.for_code(found["error_code"])
            # A broker that has just started may not have heard of a topic that was seen before.
            is_fresh_doubt = time.monotonic() - self._doubted.get(topic, math.inf) < _DOUBT
            if problem is errors.UnknownTopicOrPartitionError:
                if topic not in self._identities or not is_fresh_doubt:
                    raise MissingTopicError(topic)
                self._doubted.setdefault(topic, time.monotonic())
            if problem is not errors.NoError:
                raise problem(topic)
            self._doubted.pop(topic, None)
            identity = str(found.get("topic_id"))
            if self._identities.setdefault(topic, identity) != identity:
                raise LogChangedError(f"the topic {topic!r} was deleted and made again")
            layout[topic] = [Partition(topic, p["partition_index"]) for p in found["partitions"]]
        return layout

    def _list_offsets(
        self, partitions: Iterable[Partition], spec: int, isolation: str = "read_committed"
    ) -> Offsets:
        specs = {TopicPartition(*partition): spec for partition in partitions}
        found = self._admin.list_partition_offsets(specs, isolation)
        return {Partition(*partition): at.offset for partition, at in found.items()}

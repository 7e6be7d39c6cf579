"""A worker's place in its consumer group, and the transaction that commits what it read."""

import json
import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from kafka import OffsetAndMetadata, TopicPartition, errors

from sketchd.config import Config
from sketchd.errors import LogChangedError
from sketchd.kafka.client import abandon, explain
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.parts import OVERHEAD, split
from sketchd.kafka.sink import dead_letter
from sketchd.log import LastRead, LastReads, Messages, Offsets, Partition, Rejection
from sketchd.log.last_read import describe_truncation
from sketchd.log.protocol import require_intact

log = logging.getLogger(__name__)


class Member:
    """`first_offsets` says where to begin in partitions that the group has never committed."""

    def __init__(self, config: Config, kafka: KafkaLog, first_offsets: Callable[[], Offsets]):
        self._config, self._kafka, self._first_offsets = config, kafka, first_offsets
        self._timeout_ms = round(1000 * config.scale_out.session_timeout)
        self._transactional_id = f"{config.group}.{uuid.uuid4().hex}"
        self._producer = self._open_producer()
        self._reader = kafka.reader(
            group_id=config.group,
            session_timeout_ms=self._timeout_ms,
            max_poll_interval_ms=self._timeout_ms,
            heartbeat_interval_ms=min(1000, self._timeout_ms // 4),
            fetch_min_bytes=2**18,
        )
        self._consumer = self._reader.consumer
        self._consumer.subscribe(config.topics)
        kafka.connection.retry(self._learn_partitions)
        # The group as it was when reading began. An evicted consumer's own view of it has no
        # generation, and the broker would let a transaction that carries that one through.
        self._term: tuple[Any, set[Any]] | None = None
        #: After a poll gives None: where it begins, if that is not the group's offset.
        self.skipped_to: Offsets = {}

    def close(self) -> None:
        self._reader.close()
        abandon(self._producer)

    def poll(self) -> Iterator[Messages] | None:
        """More messages; or None if all read since the last commit must be forgotten."""
        try:
            polled = self._reader.poll(0.25)
            require_intact(self._kafka, self._reader.in_doubt(polled))
        except LogChangedError as error:
            log.warning("%s; going on from what is left, and the reducer will report it", error)
            polled, self._term = {}, None
        self._kafka.confirm(self._config.topics)
        term = self._consumer.group_metadata(), self._consumer.assignment()
        if term == self._term:
            return self._reader.unpack(polled)
        self._term, self._reader.positions, self.skipped_to = None, {}, {}
        self._reader.last_read = {}
        if term[0].generation_id >= 0 and term[0].state == "<stable>":
            self._rewind(term[1])
            self._term = term
        return None

    def last_read(self, end: Offsets) -> LastReads:
        """What was read just before these offsets, where that is known."""
        return {p: read for p, read in self._reader.last_read.items() if read.end == end.get(p)}

    def commit(self, delta: bytes, letters: Sequence[tuple[str, Rejection]], end: Offsets) -> bool:
        """Write the delta and the dead letters, and commit the offsets: all of it, or none."""
        if self._term is None:  # A stop came in the middle of a rebalance or of a failed commit.
            return False
        config, producer = self._config, self._producer
        room = config.output.max_message_bytes - OVERHEAD
        last_read = self.last_read(end)
        offsets = {TopicPartition(*p): _to_commit(at, last_read.get(p)) for p, at in end.items()}
        try:
            producer.begin_transaction()
            sent = [
                producer.send(config.delta_topic, part, partition=0)
                for part in split(delta, room)[1]
            ]
            for letter in letters:
                sent.append(
                    producer.send(config.output.dead_letter_topic, **dead_letter(*letter, room))
                )
            for future in sent:
                future.get()
            producer.send_offsets_to_transaction(offsets, self._term[0])
            producer.commit_transaction()
        except (errors.AuthorizationError, errors.MessageSizeTooLargeError) as error:
            raise explain(error) from None
        except errors.KafkaError as error:
            log.warning("a delta was not committed, so its input will be read again: %s", error)
            # A new producer with the same id settles the transaction, however far it got.
            abandon(producer, 0)
            self._term = None
            self._producer = self._open_producer()
            return False
        return True

    def _learn_partitions(self) -> None:
        # A leader that joins before its metadata arrives assigns nothing, and never thinks again.
        for topic in self._config.topics:
            if not self._consumer.partitions_for_topic(topic):
                raise errors.UnknownTopicOrPartitionError(topic)

    def _rewind(self, assigned: set[Any]) -> None:
        """Go to the group's offsets. The broker answers once no transaction has them in doubt."""
        kafka, first = self._kafka, self._first_offsets()
        ask = partial(self._consumer.committed, metadata=True, timeout_ms=2000)
        answers = {Partition(*p): kafka.connection.retry(partial(ask, p)) for p in assigned}
        committed = {p: at.offset for p, at in answers.items() if at}
        last_read = {p: read for p, at in answers.items() if at and (read := _last_read_in(at))}
        if truncated := kafka.truncations(last_read):
            loss = describe_truncation(truncated, committed)
            log.warning("%s; going on from there, and the reducer will report it", loss)
        offsets = {p: first.get(p, 0) for p in answers} | committed | truncated
        for topic in kafka.describe(self._config.topics).values():
            for p in offsets.keys() & topic.first.keys():
                offsets[p] = min(max(offsets[p], topic.first[p]), topic.end[p])
        self.skipped_to = {p: at for p, at in offsets.items() if at != committed.get(p, 0)}
        self._reader.last_read = {p: r for p, r in last_read.items() if p not in self.skipped_to}
        unknown = {p: at for p, at in offsets.items() if p not in self._reader.last_read}
        self._reader.last_read |= kafka.last_before(unknown)
        with suppress(ValueError, KeyError):  # The group has moved on again, as `poll` will see.
            self._reader.seek(offsets)
        log.info("reading %s", ", ".join(map(str, sorted(offsets))) or "no partition, on standby")

    def _open_producer(self) -> Any:
        connection = self._kafka.connection

        def attempt() -> Any:
            producer = connection.producer(
                transactional_id=self._transactional_id, transaction_timeout_ms=self._timeout_ms
            )
            try:
                producer.init_transactions()
            except errors.KafkaError:
                abandon(producer, 0)
                raise
            return producer

        return connection.retry(attempt)


def _to_commit(offset: int, read: LastRead | None) -> Any:
    """Kafka keeps the epoch beside the offset, and the offset's metadata has the rest."""
    if read is None:
        return OffsetAndMetadata(offset, "", -1)
    return OffsetAndMetadata(offset, json.dumps(read), read.epoch)


def _last_read_in(committed: Any) -> LastRead | None:
    """None for an offset that an earlier release or another tool has set."""
    with suppress(ValueError, TypeError):
        if (read := LastRead(*json.loads(committed.metadata))).end == committed.offset:
            return read
    return None

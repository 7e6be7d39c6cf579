"""A worker's place in its consumer group, and the transaction that commits what it read."""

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
from sketchd.log import Messages, Offsets, Partition, Rejection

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
        #: After a poll gives None: where it begins in partitions that the group never committed.
        self.skipped_to: Offsets = {}

    def close(self) -> None:
        self._reader.close()
        abandon(self._producer)

    def poll(self) -> Iterator[Messages] | None:
        """More messages; or None if all read since the last commit must be forgotten."""
        try:
            polled = self._reader.poll(0.25)
        except LogChangedError as error:
            log.warning("%s; going on from what is left, and the reducer will report it", error)
            polled, self._term = {}, None
        self._kafka.confirm(self._config.topics)
        term = self._consumer.group_metadata(), self._consumer.assignment()
        if term == self._term:
            return self._reader.unpack(polled)
        self._term, self._reader.positions, self.skipped_to = None, {}, {}
        if term[0].generation_id >= 0 and term[0].state == "<stable>":
            self._rewind(term[1])
            self._term = term
        return None

    def commit(self, delta: bytes, letters: Sequence[tuple[str, Rejection]], end: Offsets) -> bool:
        """Write the delta and the dead letters, and commit the offsets: all of it, or none."""
        if self._term is None:  # A stop came in the middle of a rebalance or of a failed commit.
            return False
        config, producer = self._config, self._producer
        room = config.output.max_message_bytes - OVERHEAD
        offsets = {
            TopicPartition(*p): OffsetAndMetadata(offset, "", -1) for p, offset in end.items()
        }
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
        retry, offsets = self._kafka.connection.retry, self._first_offsets()
        committed = {
            Partition(*p): retry(partial(self._consumer.committed, p, timeout_ms=2000))
            for p in assigned
        }
        offsets = {p: offsets.get(p, 0) if at is None else at for p, at in committed.items()}
        for topic in self._kafka.describe(self._config.topics).values():
            for partition in offsets.keys() & topic.first.keys():
                offsets[partition] = max(offsets[partition], topic.first[partition])
        self.skipped_to = {p: at for p, at in offsets.items() if at and committed[p] is None}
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

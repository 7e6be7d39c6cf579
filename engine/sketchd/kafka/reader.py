"""A consumer that yields `Messages` which join without gap."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from kafka import TopicPartition, errors

from sketchd.compiling import background
from sketchd.errors import LogChangedError
from sketchd.kafka import seam
from sketchd.kafka.client import disconnects, explain
from sketchd.kafka.fetch import Fetch
from sketchd.log import LastReads, Messages, Offsets, Partition
from sketchd.log.last_read import advance
from sketchd.log.messages import OFFSET, VALUE_SIZE
from sketchd.native import Ints, kernel
from sketchd.parallel import chain_ahead, new_pool

#: Messages are decoded together up to about this size.
_PIECE_BYTES = 16 * 2**20
#: Messages this long are likely blocks, whose updates can take 100 times as much, so fewer are.
_BLOCK_BYTES, _PIECE_OF_BLOCKS = 2**14, 8 * 2**20
#: And this many while a library stands in for the parser, so that estimates need not wait for it.
_WHILE_COMPILING = 10_000


class Reader:
    def __init__(self, consumer: Any, max_bytes: int, *, compiled: bool = True) -> None:
        self.consumer, self._max_bytes = consumer, max_bytes
        self.positions: Offsets = {}
        self.last_read: LastReads = {}
        self._disconnects: int | None = None
        #: The monotonic time at which its topics were last seen to be the same ones.
        self.confirmed_at = 0.0
        self._pool = new_pool("decompress")
        self._has_seam = compiled and seam.install(consumer)

    def assign(self, offsets: Offsets) -> None:
        """Read these partitions too."""
        self.consumer.assign([TopicPartition(*p) for p in {**self.positions, **offsets}])
        self.seek({**self.positions, **offsets})

    def seek(self, offsets: Offsets) -> None:
        """Go on from these offsets, which name every partition that is assigned."""
        self.positions = dict(offsets)
        for partition, offset in offsets.items():
            self.consumer.seek(TopicPartition(*partition), offset)

    def leave(self, partition: Partition) -> None:
        """Read it no further. A paused partition would keep a whole fetch in memory."""
        self.consumer.assign(self.consumer.assignment() - {TopicPartition(*partition)})

    def poll(self, timeout: float = 0.5) -> dict[Any, list[Any]]:
        """Fetch, and leave the unpacking for later: the next fetch is by then on its way."""
        try:
            polled: dict[Any, list[Any]] = self.consumer.poll(timeout * 1000)
        except (errors.OffsetOutOfRangeError, errors.LogTruncationError) as error:
            raise LogChangedError(f"the log no longer has the offset to read: {error}") from None
        except (errors.RetriableError, errors.NoOffsetForPartitionError):
            return {}
        except errors.KafkaError as error:
            raise explain(error) from None
        if not self._has_seam:
            # Transaction markers move the position, and bring no record.
            for partition in self.positions.keys() & self.consumer.assignment():
                if self._position(Partition(*partition)) > self.positions[partition]:
                    polled.setdefault(partition, [])
        return polled

    def in_doubt(self, polled: dict[Any, list[Any]]) -> LastReads:
        """The last reads to check before `polled` is unpacked.

        A log is truncated only by a broker that restarts, or by a new leader. So these are all of
        them after a connection has ended, and otherwise those whose leader epoch has changed.
        """
        before, self._disconnects = self._disconnects, disconnects(self.consumer)
        if before != self._disconnects:
            return dict(self.last_read)
        epochs = {p: records[-1].leader_epoch for p, records in polled.items() if records}
        return {p: r for p, r in self.last_read.items() if epochs.get(p, r.epoch) != r.epoch}

    def unpack(self, polled: dict[Any, list[Any]]) -> Iterator[Messages]:
        for fetched_from, records in polled.items():
            partition = Partition(*fetched_from)
            for messages in self._pieces(partition, records):
                for piece in _bounded(messages):
                    self.positions[partition] = piece.end
                    advance(self.last_read, piece.last_read)
                    yield piece

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self.consumer.close(autocommit=False, timeout_ms=1000)

    def _pieces(self, partition: Partition, records: list[Any]) -> Iterator[Messages]:
        if not records:
            yield self._piece(partition, self._position(partition), [])
        for is_raw, run in groupby(records, lambda record: isinstance(record, Fetch)):
            if is_raw:
                for fetch in run:
                    for messages in chain_ahead(self._pool, fetch.parts(self._max_bytes)):
                        # A rebalance may set the consumer back. Nothing is yielded twice.
                        if messages.end > self.positions[partition]:
                            yield messages.between(self.positions[partition], messages.end)
            else:
                ordinary = list(run)
                yield self._piece(partition, ordinary[-1].offset + 1, ordinary)

    def _piece(self, partition: Partition, end: int, records: list[Any]) -> Messages:
        """From the records of an ordinary `poll()`."""
        rows = [(r.offset, r.timestamp, r.value, r.key, r.headers) for r in records]
        ends = {r.leader_epoch: r.offset + 1 for r in records}
        epochs = np.array([(at, epoch) for epoch, at in ends.items()], np.int64).reshape(-1, 2)
        return replace(Messages.of(partition, self.positions[partition], end, rows), epochs=epochs)

    def _position(self, partition: Partition) -> int:
        return self.consumer.position(TopicPartition(*partition), timeout_ms=0) or 0


def _bounded(messages: Messages) -> Iterator[Messages]:
    size = len(messages.data)
    most = _PIECE_OF_BLOCKS if size > _BLOCK_BYTES * len(messages) else _PIECE_BYTES
    cuts = _cuts(messages.table, most) if size > most else []
    if background.is_busy():
        cuts = sorted({*cuts, *messages.table[_WHILE_COMPILING::_WHILE_COMPILING, OFFSET].tolist()})
    return (messages.between(*ends) for ends in pairwise([messages.start, *cuts, messages.end]))


@kernel
def _cuts(table: Ints, most: int) -> list[int]:
    """The offsets before which to cut, so that no run of several values exceeds `most` bytes."""
    cuts, size = [], 0
    for i in range(len(table)):
        more = max(table[i, VALUE_SIZE], 0)
        if size and size + more > most:
            cuts.append(table[i, OFFSET])
            size = 0
        size += more
    return cuts

"""Raw messages in columns, with no Python object for each."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import crc32c
import numpy as np

from sketchd.log.headers import Header, pack_headers, unpack_headers
from sketchd.log.last_read import LastRead, LastReads
from sketchd.log.offsets import Partition
from sketchd.native import Bytes, Ints

#: The columns of `Messages.table`. A missing value or key has size -1; times are epoch ms.
OFFSET, TIME, VALUE_AT, VALUE_SIZE, KEY_AT, KEY_SIZE = range(6)
WIDTH = 6
#: A message's offset, time, value and key, and optionally its headers.
Record = (
    tuple[int, int, bytes | None, bytes | None]
    | tuple[int, int, bytes | None, bytes | None, Sequence[Header]]
)


class Rejection(NamedTuple):
    """A message that touched no sketch. `messages` exceeds 1 for a batch that would not open."""

    partition: Partition
    offset: int
    reason: str
    value: bytes
    key: bytes | None = None
    messages: int = 1
    headers: Sequence[Header] = ()


@dataclass(frozen=True, eq=False)
class Messages:
    """All that a partition holds from offset `start` up to `end`, which may be nothing.

    `format` overrides the stream's, for files. `unreadable` is what the log itself refused.
    With `has_headers`, each value in `data` is followed by its message's headers, as in Kafka.
    Kafka also gives `epochs`: for each record batch, the offset after it and its leader epoch.
    """

    partition: Partition
    start: int
    end: int
    data: Bytes
    table: Ints
    format: str | None = None
    unreadable: tuple[Rejection, ...] = ()
    has_headers: bool = False
    epochs: Ints | None = None

    @classmethod
    def of(
        cls,
        partition: Partition,
        start: int,
        end: int,
        records: Iterable[Record],
        format: str | None = None,
        unreadable: Iterable[Rejection] = (),
    ) -> Messages:
        """From records in offset order."""
        records = list(records)
        has_headers = any(any(record[4:]) for record in records)
        data, rows = bytearray(), []
        for offset, time, value, key, *headers in records:
            key_at = len(data)
            data += key or b""
            value_at = len(data)
            data += value or b""
            if has_headers:
                data += pack_headers(headers[0] if headers else ())
            value_size = -1 if value is None else len(value)
            rows.append(
                (offset, time, value_at, value_size, key_at, -1 if key is None else len(key))
            )
        table = np.array(rows, np.int64).reshape(-1, WIDTH)
        refused = tuple(unreadable)
        return cls(partition, start, end, as_bytes(data), table, format, refused, has_headers)

    def __len__(self) -> int:
        return len(self.table)

    def value(self, index: int) -> bytes | None:
        return self._slice(*self.table[index, VALUE_AT : VALUE_SIZE + 1].tolist())

    def key(self, index: int) -> bytes | None:
        return self._slice(*self.table[index, KEY_AT : KEY_SIZE + 1].tolist())

    def headers(self, index: int) -> list[Header]:
        if not self.has_headers:
            return []
        at, size = self.table[index, VALUE_AT : VALUE_SIZE + 1].tolist()
        return unpack_headers(self.data, at + max(size, 0))

    def checksum(self, index: int) -> int:
        """Of a message's time, key and value, which compaction leaves as they are."""
        time = int(self.table[index, TIME]).to_bytes(8, signed=True)
        return crc32c.crc32c(
            self.value(index) or b"", crc32c.crc32c(time + (self.key(index) or b""))
        )

    @cached_property
    def last_read(self) -> LastReads:
        """Empty for a file, or for no offsets."""
        if self.epochs is None or self.start >= self.end:
            return {}
        batch = bisect_left(self.epochs[:, 0], self.end)
        epoch = int(self.epochs[batch, 1]) if batch < len(self.epochs) else -1
        if len(self):
            read = LastRead(int(self.table[-1, OFFSET]), self.end, epoch, self.checksum(-1))
        else:  # Higher limits may open an unreadable batch, so nothing is claimed of its offsets.
            read = LastRead(self.end if self.unreadable else self.start, self.end, epoch)
        return {self.partition: read}

    def reject(self, index: int, reason: str) -> Rejection:
        offset, value = int(self.table[index, OFFSET]), self.value(index) or b""
        headers = tuple(self.headers(index))
        return Rejection(self.partition, offset, reason, value, self.key(index), headers=headers)

    def between(self, start: int, end: int) -> Messages:
        """The part within a range of offsets."""
        start, end = max(start, self.start), min(end, self.end)
        if (start, end) == (self.start, self.end):
            return self
        # NumPy's search would copy the column first.
        first, last = (bisect_left(self.table[:, OFFSET], offset) for offset in (start, end))
        unreadable = tuple(r for r in self.unreadable if start <= r.offset < end)
        return replace(
            self, start=start, end=end, table=self.table[first:last], unreadable=unreadable
        )

    def _slice(self, at: int, size: int) -> bytes | None:
        return None if size < 0 else self.data[at : at + size].tobytes()


def as_bytes(buffer: bytes | bytearray | memoryview) -> Bytes:
    """A read-only view. Numba compiles anew for writable arrays, so all text is read-only."""
    array = np.frombuffer(buffer, np.uint8)
    array.flags.writeable = False
    return array

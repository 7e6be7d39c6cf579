"""Raw messages in columns, with no Python object for each."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketchd.log.offsets import Partition
from sketchd.native import Bytes, Ints

#: The columns of `Messages.table`. A missing value or key has size -1; times are epoch ms.
OFFSET, TIME, VALUE_AT, VALUE_SIZE, KEY_AT, KEY_SIZE = range(6)
WIDTH = 6


class Rejection(NamedTuple):
    """A message that touched no sketch. `messages` exceeds 1 for a batch that would not open."""

    partition: Partition
    offset: int
    reason: str
    value: bytes
    key: bytes | None = None
    messages: int = 1


@dataclass(frozen=True, eq=False)
class Messages:
    """All that a partition holds from offset `start` up to `end`, which may be nothing.

    `format` overrides the stream's, for files. `unreadable` is what the log itself refused.
    """

    partition: Partition
    start: int
    end: int
    data: Bytes
    table: Ints
    format: str | None = None
    unreadable: tuple[Rejection, ...] = ()

    @classmethod
    def of(
        cls,
        partition: Partition,
        start: int,
        end: int,
        records: Iterable[tuple[int, int, bytes | None, bytes | None]],
        format: str | None = None,
        unreadable: Iterable[Rejection] = (),
    ) -> Messages:
        """From (offset, time, value, key) records in offset order."""
        data, rows = bytearray(), []
        for offset, time, value, key in records:
            value_at = len(data)
            data += value or b""
            key_at = len(data)
            data += key or b""
            value_size = -1 if value is None else len(value)
            rows.append(
                (offset, time, value_at, value_size, key_at, -1 if key is None else len(key))
            )
        table = np.array(rows, np.int64).reshape(-1, WIDTH)
        return cls(partition, start, end, as_bytes(data), table, format, tuple(unreadable))

    def __len__(self) -> int:
        return len(self.table)

    def value(self, index: int) -> bytes | None:
        return self._slice(*self.table[index, VALUE_AT : VALUE_SIZE + 1].tolist())

    def key(self, index: int) -> bytes | None:
        return self._slice(*self.table[index, KEY_AT : KEY_SIZE + 1].tolist())

    def reject(self, index: int, reason: str) -> Rejection:
        offset = int(self.table[index, OFFSET])
        return Rejection(self.partition, offset, reason, self.value(index) or b"", self.key(index))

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

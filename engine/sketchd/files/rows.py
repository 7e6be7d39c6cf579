"""Rows of cells, and how they become msgpack messages."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sketchd.files.pieces import piece
from sketchd.log import Messages, Partition, Rejection
from sketchd.native import Ints


class BadRow(NamedTuple):
    offset: int
    reason: str
    text: str


@dataclass(frozen=True)
class Rows:
    """What the lines from `start` up to `end` hold. Rows that share an offset share a message."""

    start: int
    end: int
    offsets: Ints
    #: By field name. A blank cell is "".
    columns: dict[str, list[Any]]
    bad: list[BadRow]

    @staticmethod
    def join(parts: list[Rows]) -> Rows:
        offsets = np.concatenate([part.offsets for part in parts])
        columns = {name: [*chain(*(p.columns[name] for p in parts))] for name in parts[0].columns}
        bad = [row for part in parts for row in part.bad]
        return Rows(parts[0].start, parts[-1].end, offsets, columns, bad)

    def between(self, start: int, end: int) -> Rows:
        part = slice(*np.searchsorted(self.offsets, [start, end]))
        columns = {name: cells[part] for name, cells in self.columns.items()}
        bad = [row for row in self.bad if start <= row.offset < end]
        return Rows(start, end, self.offsets[part], columns, bad)


def pack(pieces: Iterable[Rows], partition: Partition) -> Iterator[Messages]:
    encode, record = msgspec.msgpack.Encoder().encode, None
    for rows in pieces:
        record = record or _record_type(list(rows.columns))
        values: list[Any] = list(map(record, *rows.columns.values()))
        firsts = np.flatnonzero(np.diff(rows.offsets, prepend=-1))
        if len(firsts) < len(values):
            bounds = pairwise([*firsts.tolist(), len(values)])
            values = [values[a:b] if b - a > 1 else values[a] for a, b in bounds]
        packed = list(map(encode, values))
        sizes = np.fromiter(map(len, packed), np.int64, len(packed))
        stops = np.cumsum(sizes)
        yield piece(
            partition,
            rows.start,
            rows.end,
            b"".join(packed),
            rows.offsets[firsts],
            stops - sizes,
            stops,
            "msgpack",
            [Rejection(partition, at, why, text.encode()) for at, why, text in sorted(rows.bad)],
        )


def _record_type(fields: list[str]) -> type[msgspec.Struct]:
    """Encodes as a map without its blank cells, several times faster than a dict a row."""
    names = {f"field_{number}": field for number, field in enumerate(fields)}
    blank = [(name, Any, "") for name in names]
    return msgspec.defstruct("Record", blank, rename=names, omit_defaults=True, gc=False)

"""Rows of cells, and how they become msgpack messages."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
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
    #: By field name. In text, a blank cell is "".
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


def pack(
    pieces: Iterable[Rows], partition: Partition, *, omit_blanks: bool = True
) -> Iterator[Messages]:
    encode, record = msgspec.msgpack.Encoder().encode, None
    for rows in pieces:
        record = record or _record_maker(list(rows.columns), omit_blanks)
        values: list[Any] = [{}] * len(rows.offsets)
        if rows.columns:
            values = list(map(record, *rows.columns.values()))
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
            [
                Rejection(partition, at, why, text.encode(errors="surrogateescape"))
                for at, why, text in sorted(rows.bad)
            ],
        )


def _record_maker(fields: list[str], omit_blanks: bool) -> Callable[..., Any]:
    """A struct encodes as a map, several times faster than a dict a row."""

    def as_dict(*cells: Any) -> dict[str, Any]:
        return {f: c for f, c in zip(fields, cells, strict=True) if not omit_blanks or c != ""}

    names = {f"field_{number}": field for number, field in enumerate(fields)}
    blank = [(name, Any, "") for name in names]
    try:
        return msgspec.defstruct("Record", blank, rename=names, omit_defaults=omit_blanks, gc=False)
    except ValueError:  # A struct's field cannot have a quote or a backslash in its name.
        return as_dict

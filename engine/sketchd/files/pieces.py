"""Pieces of messages, as the engine takes them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sketchd.log import Messages, Partition, Rejection
from sketchd.log.messages import KEY_AT, OFFSET, VALUE_AT, VALUE_SIZE, WIDTH, as_bytes
from sketchd.native import Ints

PIECE_LINES = 2**16
_PIECE_BYTES = 8 * 2**20


def piece(
    partition: Partition,
    start: int,
    end: int,
    data: bytes,
    offsets: Ints,
    starts: Ints,
    stops: Ints,
    format: str,
    unreadable: Sequence[Rejection] = (),
) -> Messages:
    """Messages with no key and no time, whose values lie in `data` from `starts` to `stops`."""
    table = np.full((len(offsets), WIDTH), -1, np.int64)
    table[:, OFFSET], table[:, VALUE_AT], table[:, VALUE_SIZE] = offsets, starts, stops - starts
    table[:, KEY_AT] = 0
    return Messages(partition, start, end, as_bytes(data), table, format, tuple(unreadable))


def enlarged(pieces: Iterable[Messages]) -> Iterator[Messages]:
    """Small pieces are quicker to read, and large ones to sketch."""
    held: list[Messages] = []
    size = 0
    for small in pieces:
        held.append(small)
        size += len(small.data) + sum(len(rejection.value) for rejection in small.unreadable)
        if small.end - held[0].start >= PIECE_LINES or size >= _PIECE_BYTES:
            yield _joined(held)
            held, size = [], 0
    if held:
        yield _joined(held)


def _joined(pieces: list[Messages]) -> Messages:
    table = np.concatenate([small.table for small in pieces])
    shifts = np.cumsum([0, *(len(small.data) for small in pieces[:-1])])
    table[:, VALUE_AT] += shifts.repeat([len(small) for small in pieces])
    return replace(
        pieces[0],
        end=pieces[-1].end,
        data=as_bytes(b"".join(small.data.data for small in pieces)),
        table=table,
        unreadable=tuple(rejection for small in pieces for rejection in small.unreadable),
    )

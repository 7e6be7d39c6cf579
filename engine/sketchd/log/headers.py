"""A message's headers as Kafka lays them out: a count, then each name and value with its size."""

from collections.abc import Sequence

import numpy as np

from sketchd.log.varints import read_varint, write_varint
from sketchd.native import Bytes, Ints, byte, kernel, leaf

#: A header's name and its value, which may be null.
Header = tuple[str, bytes | None]


def pack_headers(headers: Sequence[Header]) -> bytes:
    parts = [write_varint(len(headers))]
    for name, value in headers:
        for part in (name.encode(), value):
            parts += [write_varint(-1)] if part is None else [write_varint(len(part)), part]
    return b"".join(parts)


def unpack_headers(data: Bytes, at: int) -> list[Header]:
    """The headers that start at a position, up to the first malformed one."""
    if at >= len(data) or data[at] == 0:
        return []
    return [
        (
            data[name_at : name_at + name_size].tobytes().decode(errors="replace"),
            None if size < 0 else data[value_at : value_at + size].tobytes(),
        )
        for name_at, name_size, value_at, size in _spans(data, at)
    ]


@kernel
def find_header(data: Bytes, positions: Ints, name: Bytes) -> tuple[Ints, Ints]:
    """For the headers at each position, the start and size of the last value of a name, or -1."""
    starts, sizes = np.zeros(len(positions), np.int64), np.full(len(positions), -1, np.int64)
    for i in range(len(positions)):
        count, at = read_varint(data, positions[i], len(data))
        for _ in range(count):
            name_at, name_size, value_at, size = read_header(data, at)
            if name_size < 0:
                break
            if name_size == len(name):
                same = 0
                while same < name_size and byte(data, name_at + same) == name[same]:
                    same += 1
                if same == name_size:
                    starts[i], sizes[i] = value_at, size
            at = value_at + max(size, 0)
    return starts, sizes


@kernel
def _spans(data: Bytes, at: int) -> list[tuple[int, int, int, int]]:
    count, at = read_varint(data, at, len(data))
    spans = []
    for _ in range(count):
        span = read_header(data, at)
        if span[1] < 0:
            break
        spans.append(span)
        at = span[2] + max(span[3], 0)
    return spans


@leaf
def read_header(data: Bytes, at: int) -> tuple[int, int, int, int]:
    """The start and size of a header's name and of its value. A malformed one's name has -1."""
    name_size, name_at = read_varint(data, at, len(data))
    if not 0 <= name_size <= len(data) - name_at:
        return 0, -1, 0, -1
    size, at = read_varint(data, name_at + name_size, len(data))
    if at > len(data) or not -1 <= size <= len(data) - at:
        return 0, -1, 0, -1
    return name_at, name_size, at, size

"""JSON Lines, and files that are one JSON array. They are only split here; the decoder parses."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from sketchd.files.blocks import BLOCK_BYTES, Block, Fault, take, too_long
from sketchd.files.pieces import piece
from sketchd.log import Messages, Partition, Rejection
from sketchd.log.messages import as_bytes
from sketchd.native import Ints

_VISIBLE = re.compile(rb"\S")
_QUOTE, _COMMA = b'",'
_NESTING = np.zeros(256, np.int8)
_NESTING[list(b"[{")], _NESTING[list(b"]}")] = 1, -1
_STRUCTURE = bytes(byte in b'[{]}",' for byte in range(256))


def message_lines(blocks: Iterable[Block], partition: Partition, format: str) -> Iterator[Messages]:
    """Each line that is not blank is a message."""
    for start, end, data, refusal in blocks:
        text = as_bytes(data)
        stops = np.flatnonzero(text == ord("\n"))
        starts = np.concatenate([[0], stops[:-1] + 1])
        filled = (text[starts] > ord(" ")) | (text[stops - 1] > ord(" "))
        for line in np.flatnonzero(~filled & (stops > starts)):
            filled[line] = bool(_VISIBLE.search(data, starts[line], stops[line]))
        kept = np.flatnonzero(filled)
        lost = [Rejection(partition, start, refusal, refusal.encode())] if refusal else []
        places = start + kept, starts[kept], stops[kept]
        yield piece(partition, start, end, data, *places, format, lost)


def json_array(text: Iterator[bytes], partition: Partition, longest: int) -> Iterator[Messages]:
    """Each element is a message, and its offset is its index: all may share one line."""
    count = line = 0
    # Always begins with the bracket or comma before an element.
    data = b""
    while more := take(text, max(BLOCK_BYTES, min(len(data), longest - len(data)))):
        data += more
        marks, closed = _separators(data)
        starts, stops = marks[:-1] + 1, marks[1:]
        if closed and not _VISIBLE.search(data, starts[-1], stops[-1]):
            starts, stops = starts[:-1], stops[:-1]
        offsets = count + np.arange(len(starts))
        if len(starts) or closed:
            yield piece(partition, count, count + len(starts), data, offsets, starts, stops, "json")
        count, line = count + len(starts), line + data.count(b"\n", 0, marks[-1])
        data = data[marks[-1] :]
        if closed:
            if data[1:].strip() or any(chunk.strip() for chunk in text):
                raise Fault(line, "more follows the JSON array; write one JSON value on each line")
            return
        if len(data) > longest:
            raise Fault(line, too_long("array's element", longest))
        data = b"[" + data[1:]
    raise Fault(line, "the JSON array is never closed; the file is cut short or lacks a quote")


def _separators(data: bytes) -> tuple[Ints, bool]:
    """Where the array's own brackets and commas are, and whether the last of them closes it."""
    plain = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    places = np.flatnonzero(np.frombuffer(plain.translate(_STRUCTURE), np.bool_))
    signs = as_bytes(plain)[places]
    outside = ~np.logical_xor.accumulate(signs == _QUOTE)
    places, signs = places[outside], signs[outside]
    depth = np.cumsum(_NESTING[signs])
    own = (signs == _COMMA) & (depth == 1)
    own[0] = True
    if closed := bool((depth == 0).any()):
        last = np.argmax(depth == 0)
        own[last], own[last + 1 :] = True, False
    return places[own], closed

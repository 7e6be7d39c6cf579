"""A compiled scan that sorts the declared values of JSON objects, at any depth, into columns.

It accepts only plain, valid JSON. Any other message is left to the library, which decides.
"""

from typing import NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import ARRAY, BAD, ESCAPED, MAP, MISSING, TEXT
from sketchd.decode.formats.compiled.json_parser import (
    CLOSE_LIST,
    CLOSE_MAP,
    COLON,
    COMMA,
    OPEN_MAP,
    json_value,
    next_token,
    prefix_size,
)
from sketchd.decode.formats.compiled.json_strings import QUOTE, read_string, unescape
from sketchd.decode.formats.compiled.parsed import library_fallback
from sketchd.log.messages import VALUE_AT, VALUE_SIZE
from sketchd.native import Bytes, Ints, Mask, byte, leaf, prefetch, rarely, routine
from sketchd.simd import WIDTH, copy_text, differences

#: The columns of a plan. Each row is a declared value, a node; its children are consecutive rows.
SHAPE, FIRST_CHILD, CHILDREN, NAME_AT, NAME_SIZE = range(5)
#: A plan's shapes. A list has one child. A map has two: its keys and its values.
SCALAR, STRUCT, LIST, ENTRIES = range(4)
MAX_DEPTH = 32
#: The columns of `Values.names_seen`: where the bytes are, a bit for each, their count, and the
#: field that they name. A producer writes the same ones each time, so they need no second parse.
_START, _MASK, _SIZE, _CHILD = range(4)
NAMES_SEEN = 32, 4

U = np.uint64


class Values(NamedTuple):
    """A row for each node. A struct's fields have its position; items take the next free one."""

    kinds: Bytes
    cells: Ints
    #: For the root, its message; for the first child of a list or a map, its container's position.
    parents: Ints
    #: The positions taken in each of those nodes. One that reaches the rows' length means full.
    counts: Ints
    #: Room for a name that has escapes.
    scratch: Bytes
    #: By struct and place in it, the bytes that last led up to a value. Zeros at first.
    names_seen: Ints


@library_fallback
@routine
def scan(
    data: Bytes, table: Ints, plan: Ints, names: Bytes, stack: Ints, values: Values, missed: Mask
) -> None:
    """Fill `values`, skipping the messages that are `missed` on entry. `names` is padded.

    A message that turns out not to be plain keeps the values that it has given so far.
    """
    for message in range(len(table)):
        at, end = table[message, VALUE_AT], table[message, VALUE_AT] + table[message, VALUE_SIZE]
        if missed[message] or end < at:
            continue
        char, at = next_token(data, at + prefix_size(data, at, end), end)
        root = values.counts[0]
        values.parents[0, root], values.counts[0] = message, root + 1
        missed[message] = char != OPEN_MAP or not _object(
            data, at + 1, end, plan, names, stack, values, root
        )


@leaf
def _object(
    data: Bytes, at: int, end: int, plan: Ints, names: Bytes, stack: Ints,
    values: Values, position: int,
) -> bool:  # fmt: skip
    """Read what follows a message's opening brace."""
    kinds, cells, parents, counts, scratch, names_seen = values
    node, closer, depth, read = 0, CLOSE_MAP, 0, 0
    while True:
        seen = names_seen[U(max(node, 0)), U(min(read, NAMES_SEEN[0] - 1))]
        if node >= 0 and _repeats(data, at, end, seen):
            child, place, at = seen[_CHILD], position, next_token(data, at + seen[_SIZE], end)[1]
        else:
            start, (char, at) = at, next_token(data, at, end)
            if char == closer:
                if depth == 0:
                    return next_token(data, at + 1, end)[0] < 0
                at, depth = at + 1, depth - 1
                node, position = stack[depth, 0], stack[depth, 1]
                closer, read = stack[depth, 2], stack[depth, 3]
                continue
            if read:
                if char != COMMA:
                    return False
                char, at = next_token(data, at + 1, end)
            shape = plan[U(node), SHAPE] if node >= 0 else SCALAR
            child, place = plan[U(node), FIRST_CHILD] if node >= 0 else -1, position
            if shape >= LIST:
                place = counts[U(child)]
                if place == kinds.shape[1]:
                    return False
                parents[U(child), U(place)], counts[U(child)] = position, place + 1
            if closer == CLOSE_MAP:
                kind, name, at = read_string(data, at + 1, end)
                colon, at = next_token(data, at, end)
                if char != QUOTE or kind == BAD or colon != COLON:
                    return False
                if shape == ENTRIES:
                    kinds[child, place], cells[child, place], child = kind, name, child + 1
                elif shape == STRUCT and kind == ESCAPED:
                    if name & SPAN_MASK > len(scratch):
                        return False
                    child = _field(
                        plan, names, node, scratch, unescape(data, name, scratch, at * 0)
                    )
                elif shape == STRUCT:
                    child = _field(plan, names, node, data, name)
                at = next_token(data, at + 1, end)[1]
                if shape == STRUCT and at - start <= WIDTH <= len(data) - start:
                    seen[_START], seen[_MASK] = start, (1 << at - start) - 1
                    seen[_SIZE], seen[_CHILD] = at - start, child

        kind, cell, at = json_value(data, at, end, child >= 0)
        read += 1
        if kind == BAD or (child >= 0 and kinds[U(child), U(place)] != MISSING):
            return False
        if child >= 0:
            kinds[U(child), U(place)], cells[U(child), U(place)] = kind, cell
        if kind >= MAP:
            if depth == MAX_DEPTH:
                return False
            stack[depth, 0], stack[depth, 1] = node, position
            stack[depth, 2], stack[depth, 3] = closer, read
            shape = plan[U(child), SHAPE] if child >= 0 else SCALAR
            is_declared = shape != SCALAR and (shape == LIST) == (kind == ARRAY)
            node, position, depth, read = child if is_declared else -1, place, depth + 1, 0
            closer = CLOSE_MAP if kind == MAP else CLOSE_LIST


@leaf
def _repeats(data: Bytes, at: int, end: int, seen: Ints) -> bool:
    if not 0 < seen[_SIZE] <= end - at or rarely(at + WIDTH > len(data)):
        return False
    prefetch(data, at + 4096)
    return not differences(data, at, data, seen[_START]) & seen[_MASK]


@leaf
def _field(plan: Ints, names: Bytes, struct: int, data: Bytes, name: int) -> int:
    """The struct's child with this name, or -1."""
    start, size, first = name >> SPAN_BITS, name & SPAN_MASK, plan[U(struct), FIRST_CHILD]
    for child in range(first, first + plan[U(struct), CHILDREN]):
        if plan[U(child), NAME_SIZE] == size:
            same, name_at = 0, plan[U(child), NAME_AT]
            if size <= WIDTH and start + WIDTH <= len(data):
                same = -1 if differences(data, start, names, name_at) & (1 << size) - 1 else size
            while 0 <= same < size and byte(names, name_at + same) == byte(data, start + same):
                same += 1
            if same == size:
                return child
    return -1


@routine
def write_strings(data: Bytes, kinds: Bytes, cells: Ints, offsets: Ints, out: Bytes) -> None:
    """Lay out a column's strings as Arrow does. Any other value becomes an empty one.

    `out` needs `WIDTH` bytes to spare.
    """
    used = offsets[0] = len(kinds) * 0
    for i in range(len(kinds)):
        prefetch(data, cells[min(i + 32, len(cells) - 1)] >> SPAN_BITS)
        if kinds[i] == TEXT:
            copy_text(out, used, data, cells[i] >> SPAN_BITS, cells[i] & SPAN_MASK)
            used += cells[i] & SPAN_MASK
        elif kinds[i] == ESCAPED:
            used = unescape(data, cells[i], out, used)
        offsets[i + 1] = used

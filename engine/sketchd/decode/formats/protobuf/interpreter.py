"""The compiled Protobuf parser. It follows a plan, so a new schema needs no compiling.

As the library does, it checks the structure of every nested message, wanted or not.
"""

from typing import NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import FALSE, FLOAT, INT, MISSING, TEXT
from sketchd.decode.formats.compiled.binary import (
    float_cell,
    skip_varint,
    small_varint,
    unzigzag,
    varint,
    word_at,
)
from sketchd.decode.formats.compiled.parsed import library_fallback
from sketchd.decode.formats.compiled.rendering import GATHER_EVERY, Text, gather
from sketchd.decode.formats.compiled.trie import is_utf8
from sketchd.log.messages import VALUE_AT, VALUE_SIZE
from sketchd.native import Bytes, Ints, Mask, byte, leaf, routine

VARINT, FIXED64, LENGTH, GROUP, _, FIXED32, NO_WIRE = range(7)
#: The columns of a node. Its fields have a row for each number, and one for all higher numbers.
FIRST_FIELD, LAST_FIELD, FIRST_DEFAULT, DEFAULTS = range(4)
#: The columns of a field. BIT is set for fields of which at most one may come in a message.
#: TARGET is a message's node, or an enum's first constant; COUNT is the number of those.
ACTION, WIRE, IS_REPEATED, BIT, SLOT, TARGET, COUNT = range(7)
#: A constant is an enum's name, or what a field holds if it is absent.
CONSTANT_SLOT, KIND, CELL = range(3)
SKIP, UNKNOWN, FAIL, MESSAGE, STRING, INT64, UINT64, INT32, UINT32, SINT64, SINT32 = range(11)
DOUBLE, SINGLE, BOOL, ENUM, SECONDS, NANOS = range(11, 17)
MAX_DEPTH = 32
PLAIN_TAGS = 1024

U = np.uint64


class Tables(NamedTuple):
    nodes: Ints
    fields: Ints
    constants: Ints
    #: For each node and low tag, whether that is a known field of no interest.
    plain: Bytes


@library_fallback
@routine
def interpret(
    data: Bytes, table: Ints, plan: Tables, stack: Ints,
    kinds: Bytes, cells: Ints, text: Text, missed: Mask,
) -> None:  # fmt: skip
    """Read each message into the record of the same index."""
    for first in range(0, len(table), GATHER_EVERY):
        last = min(first + GATHER_EVERY, len(table))
        for i in range(first, last):
            at, end = table[i, VALUE_AT], table[i, VALUE_AT] + table[i, VALUE_SIZE]
            missed[i] = end <= at or not _message(data, at, end, plan, stack, kinds, cells, i)
        gather(data, kinds, cells, first, last, text)


@library_fallback
@routine
def mark_possible_series(data: Bytes, table: Ints, prefix_size: int, missed: Mask) -> None:
    """Leave to the library the messages that may also be a series of length-delimited ones."""
    for i in range(len(table)):
        if not missed[i]:
            at, end = table[i, VALUE_AT] - prefix_size, table[i, VALUE_AT] + table[i, VALUE_SIZE]
            while at < end:
                size, start = varint(data, at)
                if not (0 <= size <= end - start and _may_be_message(data, start, start + size)):
                    break
                at = start + size
            missed[i] = at == end


@leaf
def _may_be_message(data: Bytes, at: int, end: int) -> bool:
    while at < end:
        tag, at = varint(data, at)
        if tag & 7 == GROUP:
            return True
        at = _value(data, at, end, tag & 7)[1] if tag >> 3 else end + 1
    return at == end


@leaf
def _value(data: Bytes, at: int, end: int, wire: int) -> tuple[int, int]:
    """A value's bits, or the size of its bytes; and where it ends, past `end` if it is invalid."""
    if wire == VARINT:
        return varint(data, at)
    if wire == LENGTH:
        size, at = small_varint(data, at)
        return size, at + size if 0 <= size <= end - at else end + 1
    return word_at(data, at), at + 8 if wire == FIXED64 else at + 4 if wire == FIXED32 else end + 1


@leaf
def _message(
    data: Bytes, at: int, end: int, plan: Tables, stack: Ints,
    kinds: Bytes, cells: Ints, record: int,
) -> bool:  # fmt: skip
    nodes, fields, constants, plain = plan
    node = depth = seen = 0
    has_known_field, is_new = False, True
    while True:
        if is_new:
            for i in range(nodes[U(node), DEFAULTS]):
                row = U(nodes[U(node), FIRST_DEFAULT] + i)
                slot = U(constants[row, CONSTANT_SLOT])
                kinds[slot, U(record)] = constants[row, KIND]
                cells[slot, U(record)] = constants[row, CELL]
            is_new = False
        if at == end:
            if depth == 0:
                return has_known_field
            depth -= 1
            node, end = stack[depth, 0], stack[depth, 1]
            continue
        start, at = at, _skip_fields(data, at, end, plain, node)
        has_known_field |= at > start
        if at == end:
            continue
        tag, start = small_varint(data, at)
        if start - at > 3:
            return False
        wire, row = (
            tag & 7,
            U(min(nodes[U(node), FIRST_FIELD] + (tag >> 3), nodes[U(node), LAST_FIELD])),
        )
        value, at = _value(data, start, end, wire)
        if at > end or (wire == LENGTH and at - value - start > 4):
            return False
        action = fields[row, ACTION]
        if wire != fields[row, WIRE]:
            is_packed = wire == LENGTH and fields[row, IS_REPEATED] != 0
            if action == UNKNOWN or (is_packed and _fill(data, at - value, at, fields[row, WIRE])):
                continue
            return False
        if seen & fields[row, BIT]:
            return False
        has_known_field, seen = True, seen | fields[row, BIT]
        if action == SKIP:
            continue
        if action == MESSAGE and depth < MAX_DEPTH:
            stack[depth, 0], stack[depth, 1] = node, end
            node, at, end, depth, is_new = fields[row, TARGET], at - value, at, depth + 1, True
            continue
        slot = U(fields[row, SLOT])
        if action >= SECONDS:  # The parts of a timestamp add up in its cell, as microseconds.
            if not 0 <= value < (2**40 if action == SECONDS else 10**9):
                return False
            cells[slot, U(record)] += value * 10**6 if action == SECONDS else value // 1000
            continue
        kind, cell = _cell(action, value, data, at, plan, row)
        if kind == MISSING:
            return False
        kinds[slot, U(record)], cells[slot, U(record)] = kind, cell


@leaf
def _skip_fields(data: Bytes, at: int, end: int, plain: Bytes, node: int) -> int:
    """Pass over the fields that need no more than their size. Most fields are such."""
    while at < end and at + 10 <= len(data):
        tag, start = byte(data, at), at + 1
        if tag >= 0x80:
            tag, start = tag & 0x7F | byte(data, start) << 7, start + 1
        if tag >= PLAIN_TAGS or not plain[U(node), U(tag)]:
            break
        if tag & 7 == VARINT:
            after = skip_varint(data, start)
        elif tag & 7 == LENGTH:
            after = start + 1 + byte(data, start) if byte(data, start) < 0x80 else end + 1
        else:
            after = start + (8 if tag & 7 == FIXED64 else 4)
        if after > end:
            break
        at = after
    return at


@leaf
def _cell(
    action: int, value: int, data: Bytes, end: int, plan: Tables, row: np.uint64
) -> tuple[int, int]:
    """A wanted value's kind and cell; MISSING where the library must decide."""
    if action == STRING:
        span = end - value << SPAN_BITS | value
        return TEXT if value <= SPAN_MASK and is_utf8(data, span) else MISSING, span
    if action == INT64 or (action == UINT64 and value >= 0):
        return INT, value
    if action == INT32:
        return INT, value << 32 >> 32
    if action == UINT32:
        return INT, value & 0xFFFFFFFF
    if action in (SINT64, SINT32):
        return INT, unzigzag(value if action == SINT64 else value & 0xFFFFFFFF)
    if action in (DOUBLE, SINGLE):
        return FLOAT, value if action == DOUBLE else float_cell(value)
    if action == BOOL:
        return FALSE + int(value != 0), 0
    if action == ENUM and 0 <= value < plan.fields[row, COUNT]:
        name = plan.fields[row, TARGET] + value
        return plan.constants[name, KIND], plan.constants[name, CELL]
    return MISSING, 0


@leaf
def _fill(data: Bytes, at: int, end: int, wire: int) -> bool:
    """Whether packed values of this wire type fill the bytes exactly."""
    if wire != VARINT:
        return wire != GROUP and (end - at) % (8 if wire == FIXED64 else 4) == 0
    run = 0
    for position in range(at, end):
        run = (run + 1) * (byte(data, position) >> 7)
        if run == 10:
            return False
    return run == 0

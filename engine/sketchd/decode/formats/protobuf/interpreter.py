"""The compiled Protobuf parser. It follows a plan, so a new schema needs no compiling.

As the library does, it checks the structure of every nested message, wanted or not. Writers
send fields in ascending order, so the lanes stay together if the lowest tag is always read next.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import FALSE, FLOAT, INT, MISSING, TEXT
from sketchd.decode.formats.compiled.binary import (
    float_cell,
    skip_varint,
    small_varint,
    unzigzag,
    varint,
)
from sketchd.decode.formats.compiled.lanes import (
    LANES,
    Cursors,
    at_end,
    each,
    first_lanes,
    load,
    lowest,
)
from sketchd.decode.formats.compiled.parsed import library_fallback
from sketchd.decode.formats.compiled.schema_plan import Output, finish_lanes
from sketchd.decode.formats.compiled.trie import is_utf8
from sketchd.log.messages import VALUE_AT, VALUE_SIZE
from sketchd.native import Bytes, Ints, Mask, byte, leaf, rarely, routine, word_at
from sketchd.simd import copy_items

VARINT, FIXED64, LENGTH, GROUP, _, FIXED32, NO_WIRE = range(7)
#: The columns of a node. Its fields have a row for each number, and one for all higher numbers.
FIRST_FIELD, LAST_FIELD, FIRST_DEFAULT, DEFAULTS = range(4)
#: The columns of a field. Of those with one EXCLUSIVE other than 0, a message may have only one.
#: TARGET is a message's node, or an enum's first constant; COUNT is the number of those.
ACTION, WIRE, IS_REPEATED, EXCLUSIVE, SLOT, TARGET, COUNT = range(7)
#: A constant is an enum's name, or what a field holds if it is absent.
CONSTANT_SLOT, KIND, CELL = range(3)
SKIP, UNKNOWN, FAIL, MESSAGE, STRING, INT64, UINT64, INT32, UINT32, SINT64, SINT32 = range(11)
DOUBLE, SINGLE, BOOL, ENUM, PACKED, SECONDS, NANOS = range(11, 18)
MAX_DEPTH, MAX_GROUPS = 32, 62
#: The tag of a lane that has no more fields.
_DONE = 2**31 - 1
#: The position of a lane that is left to the library. It is past every end.
_FAILED = 2**60

Tags = NDArray[np.int32]


class Tables(NamedTuple):
    nodes: Ints
    fields: Ints
    constants: Ints


class Stack(NamedTuple):
    """A row for each message that is open, the outermost first."""

    nodes: Ints
    #: The lanes that are in it, and each one's next tag and end there.
    lanes: Ints
    tags: Tags
    ends: Ints
    #: For each EXCLUSIVE, at any depth, the lanes that have had a field of it.
    seen: Ints


def new_stack() -> Stack:
    nodes, lanes = np.empty((2, MAX_DEPTH + 1), np.int64)
    tags, ends = (np.empty((MAX_DEPTH + 1, LANES), kind) for kind in (np.int32, np.int64))
    return Stack(nodes, lanes, tags, ends, np.empty(MAX_GROUPS + 1, np.int64))


@library_fallback
@routine
def interpret(
    data: Bytes, table: Ints, plan: Tables, stack: Stack,
    cursors: Cursors, out: Output, missed: Mask,
) -> int:  # fmt: skip
    """As `SchemaPlan._interpret`."""
    message = first = 0 * len(table)  # A plain 0 would compile every callee twice, as Literal[0].
    while message < len(table):
        count, message = load(cursors, data, table, message)
        stack.nodes[0], stack.lanes[0], stack.seen[:] = 0, first_lanes(count), 0
        copy_items(stack.ends[0], 0, cursors.end, 0, LANES)
        read = _read_messages(data, cursors.at, plan, stack, out, first)
        finish_lanes(data, cursors, count, read, out, first, missed)
        first += count
    return first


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
def _read_messages(
    data: Bytes, at: Ints, plan: Tables, stack: Stack, out: Output, first: int
) -> int:
    """Returns the lanes that were read to their end, and had a field that the schema knows."""
    depth, known, is_new = 0, 0, True
    while depth >= 0:
        node, tags, ends = plan.nodes[stack.nodes[depth]], stack.tags[depth], stack.ends[depth]
        if is_new:
            _write_defaults(
                plan.constants[node[FIRST_DEFAULT] :][: node[DEFAULTS]],
                stack.lanes[depth],
                out,
                first,
            )
            tags[:], is_new = _DONE, False
            _read_tags(data, at, ends, tags, stack.lanes[depth])
        tag, lanes = lowest(tags)
        if tag == _DONE:
            if depth:
                _read_tags(
                    data, at, stack.ends[depth - 1], stack.tags[depth - 1], stack.lanes[depth]
                )
            depth -= 1
            continue

        field = plan.fields[min(node[FIRST_FIELD] + (tag >> 3), node[LAST_FIELD])]
        wire, action = tag & 7, field[ACTION]
        if wire == field[WIRE]:
            known |= lanes
            if field[EXCLUSIVE]:
                for lane in each(lanes & stack.seen[field[EXCLUSIVE]]):
                    at[lane] = _FAILED
                stack.seen[field[EXCLUSIVE]] |= lanes
        elif action != UNKNOWN:
            action = PACKED if wire == LENGTH and field[IS_REPEATED] else FAIL

        if action in (SKIP, UNKNOWN):
            _skip(data, at, ends, tags, lanes, wire)
        elif action == MESSAGE and depth < MAX_DEPTH:
            depth, is_new = depth + 1, True
            stack.nodes[depth], stack.lanes[depth] = field[TARGET], lanes
            for lane in each(lanes):
                size, after = _field_value(data, at[lane], ends[lane], wire)
                at[lane], stack.ends[depth, lane] = (
                    (after - size, after) if after <= ends[lane] else (_FAILED, 0)
                )
        else:
            _store(data, at, ends, lanes, wire, action, field, plan.constants, out, first)
            _read_tags(data, at, ends, tags, lanes)
    return known & at_end(at, stack.ends[0])


@leaf
def _write_defaults(defaults: Ints, lanes: int, out: Output, first: int) -> None:
    for i in range(len(defaults)):
        slot, kind, cell = defaults[i, CONSTANT_SLOT], defaults[i, KIND], defaults[i, CELL]
        kinds, cells = out.kinds[slot, first:], out.cells[slot, first:]
        for lane in each(lanes):
            kinds[lane], cells[lane] = kind, cell


@leaf
def _tag(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The tag that stands here, and where its value starts."""
    if rarely(at >= end):
        return _DONE, at if at == end else _FAILED
    tag, start = small_varint(data, at)
    return (_DONE, _FAILED) if rarely(start - at > 3) else (tag, start)


@routine
def _read_tags(data: Bytes, at: Ints, ends: Ints, tags: Tags, lanes: int) -> None:
    for lane in each(lanes):
        tags[lane], at[lane] = _tag(data, at[lane], ends[lane])


@leaf
def _field_value(data: Bytes, at: int, end: int, wire: int) -> tuple[int, int]:
    """As `_value`, but a size of over four bytes is for the library to judge."""
    size = word_at(data, at) & 0xFF
    if wire == LENGTH and not rarely(size >= 0x80):
        return size, at + 1 + size
    value, after = _value(data, at, end, wire)
    return value, end + 1 if wire == LENGTH and after - value - at > 4 else after


@routine
def _skip(data: Bytes, at: Ints, ends: Ints, tags: Tags, lanes: int, wire: int) -> None:
    """Pass over a value, and read the next tag. Most fields need no more."""
    if wire == VARINT:
        for lane in each(lanes):
            tags[lane], at[lane] = _tag(data, skip_varint(data, at[lane]), ends[lane])
    elif wire == LENGTH:  # The same loop again, so that it is compiled for this constant.
        for lane in each(lanes):
            after = _field_value(data, at[lane], ends[lane], LENGTH)[1]
            tags[lane], at[lane] = _tag(data, after, ends[lane])
    else:
        for lane in each(lanes):
            after = _field_value(data, at[lane], ends[lane], wire)[1]
            tags[lane], at[lane] = _tag(data, after, ends[lane])


@routine
def _store(
    data: Bytes, at: Ints, ends: Ints, lanes: int, wire: int,
    action: int, field: Ints, constants: Ints, out: Output, first: int,
) -> None:  # fmt: skip
    kinds, cells = out.kinds[field[SLOT], first:], out.cells[field[SLOT], first:]
    names = constants[field[TARGET] :][: field[COUNT]]
    if action == STRING:  # The commonest has a loop of its own, with none of the others' tests.
        for lane in each(lanes):
            size, after = _field_value(data, at[lane], ends[lane], LENGTH)
            span = after - size << SPAN_BITS | size
            if rarely(after > ends[lane]) or rarely(size > SPAN_MASK) or not is_utf8(data, span):
                at[lane] = _FAILED
            else:
                kinds[lane], cells[lane], at[lane] = TEXT, span, after
        return
    for lane in each(lanes):
        value, after = _field_value(data, at[lane], ends[lane], wire)
        if after > ends[lane]:
            is_sound = False
        elif action == PACKED:
            is_sound = _fill(data, after - value, after, field[WIRE])
        elif action >= SECONDS:  # The parts of a timestamp add up in its cell, as microseconds.
            is_sound = 0 <= value < (2**40 if action == SECONDS else 10**9)
            if is_sound:
                cells[lane] += value * 10**6 if action == SECONDS else value // 1000
        else:
            kind, cell = _cell(action, value, names)
            is_sound = kind != MISSING
            if is_sound:
                kinds[lane], cells[lane] = kind, cell
        at[lane] = after if is_sound else _FAILED


@leaf
def _cell(action: int, value: int, names: Ints) -> tuple[int, int]:
    """A wanted value's kind and cell; MISSING where the library must decide."""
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
    if action == ENUM and 0 <= value < len(names):
        return names[value, KIND], names[value, CELL]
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

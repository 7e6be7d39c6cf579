"""The compiled Avro parser. It follows a plan, so a new schema needs no compiling."""

from typing import NamedTuple

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import FALSE, FLOAT, TEXT
from sketchd.decode.formats.compiled.binary import (
    float_cell,
    skip_varint,
    small_varint,
    unzigzag,
    varint,
)
from sketchd.decode.formats.compiled.lanes import Cursors, at_end, each, first_lanes, load
from sketchd.decode.formats.compiled.parsed import library_fallback
from sketchd.decode.formats.compiled.schema_plan import Output, finish_lanes
from sketchd.decode.formats.compiled.trie import is_utf8
from sketchd.native import Bytes, Ints, Mask, leaf, rarely, routine, word_at

#: The columns of a step. One with a SLOT stores what it reads, as a cell of KIND.
OP, SLOT, KIND, ARGUMENT = range(4)
#: These read a value, whose size is ARGUMENT if it is fixed. SET reads nothing, and stores a null.
LONG, BYTES, FIXED, FLOAT32, FLOAT64, BOOLEAN, SET = range(7)
#: These read an index below ARGUMENT, and that many rows follow them. A union's rows give the
#: step at which each branch starts. Those of an enum that has a slot give its symbols' cells.
UNION, ENUM = range(7, 9)
#: BLOCK reads the count of an array's next items into counter KIND, and goes to step ARGUMENT if
#: there are none. REPEAT counts one off, and goes back to the BLOCK at ARGUMENT, or just after it.
BLOCK, REPEAT, JUMP, END, FAIL = range(9, 14)
MAX_COUNTERS = 32


class Control(NamedTuple):
    """Lanes part at a union or an array, and go on together at the step where they meet again."""

    #: For each step, the lanes that will join in there.
    waiting: Ints
    #: For each depth of array, the items that each lane has left.
    counters: Ints


@library_fallback
@routine
def interpret(
    data: Bytes, table: Ints, plan: Ints, control: Control,
    cursors: Cursors, out: Output, missed: Mask,
) -> int:  # fmt: skip
    """As `SchemaPlan._interpret`."""
    message = first = 0 * len(table)  # A plain 0 would compile every callee twice, as Literal[0].
    while message < len(table):
        count, message = load(cursors, data, table, message)
        read = _follow(data, plan, control, cursors, first_lanes(count), out, first)
        finish_lanes(data, cursors, count, read, out, first, missed)
        first += count
    return first


@leaf
def _follow(
    data: Bytes, plan: Ints, control: Control, cursors: Cursors, lanes: int, out: Output, first: int
) -> int:
    """Take the lanes through the plan, and return those that it read to their very end."""
    waiting, step = control.waiting, 0
    while plan[step, OP] != END:
        op, slot, kind, argument = (
            plan[step, OP],
            plan[step, SLOT],
            plan[step, KIND],
            plan[step, ARGUMENT],
        )
        lanes, waiting[step], step = lanes | waiting[step], 0, step + 1
        if not lanes:
            continue
        if op == UNION:
            _branch(data, cursors, lanes, plan[step : step + argument], waiting)
            lanes, step = 0, step + argument
        elif op == JUMP:
            lanes, waiting[argument] = 0, waiting[argument] | lanes
        elif op == BLOCK:
            lanes, empty = _count_items(data, cursors, lanes, control.counters[kind])
            waiting[argument] |= empty
        elif op == REPEAT:
            for lane in each(lanes):
                control.counters[kind, lane] -= 1
                waiting[argument + (control.counters[kind, lane] > 0)] |= 1 << lane
            lanes, step = 0, argument
        elif op == FAIL:
            lanes = 0
        elif slot < 0:
            lanes = _skip(data, cursors, lanes, op, argument)
        else:
            kinds, cells = out.kinds[slot, first:], out.cells[slot, first:]
            lanes = _store(data, cursors, lanes, plan[step - 1 :], kinds, cells)
            step += argument * (op == ENUM)
    lanes, waiting[step] = lanes | int(waiting[step]), 0
    return lanes & at_end(cursors.at, cursors.end)


@routine
def _branch(data: Bytes, cursors: Cursors, lanes: int, branches: Ints, waiting: Ints) -> None:
    """Have each lane wait at the start of its branch of a union."""
    second = others = 0
    for lane in each(lanes):  # Most unions have two branches, which one byte tells apart.
        index = word_at(data, cursors.at[lane]) & 0xFF
        if rarely(index & ~2 != 0):
            others |= 1 << lane
        else:
            second |= index >> 1 << lane
            cursors.at[lane] += 1
    for index in range(min(len(branches), 2)):
        waiting[branches[index, ARGUMENT]] |= second if index else lanes & ~second & ~others
    for lane in each(others):
        index, cursors.at[lane] = _count(data, cursors.at[lane])
        if 0 <= index < len(branches):
            waiting[branches[index, ARGUMENT]] |= 1 << lane


@routine
def _count_items(data: Bytes, cursors: Cursors, lanes: int, counters: Ints) -> tuple[int, int]:
    """Start a block of an array. Returns the lanes that have items, and those that have none."""
    some = none = 0
    for lane in each(lanes):
        count, at = _count(data, cursors.at[lane])
        counters[lane], cursors.at[lane] = count, at
        # The library takes a negative count, which a size follows, and items that have no bytes.
        if 0 <= count <= cursors.end[lane] - at:
            some, none = some | int(count > 0) << lane, none | int(count == 0) << lane
    return some, none


@routine
def _skip(data: Bytes, cursors: Cursors, lanes: int, op: int, argument: int) -> int:
    """Pass over a value. Returns the lanes in which it is sound."""
    at, end = cursors.at, cursors.end
    if op == LONG:
        for lane in each(lanes):
            at[lane] = skip_varint(data, at[lane])
    elif op == BYTES:
        for lane in each(lanes):
            size, start = _count(data, at[lane])
            at[lane] = start + size if size >= 0 else end[lane] + 1
    elif op == ENUM:
        for lane in each(lanes):
            index, at[lane] = _count(data, at[lane])
            lanes ^= int(not 0 <= index < argument) << lane
    else:
        for lane in each(lanes):
            at[lane] += argument
    return lanes


@routine
def _store(
    data: Bytes, cursors: Cursors, lanes: int, steps: Ints, kinds: Bytes, cells: Ints
) -> int:
    """Read the value of the first of `steps`. Returns the lanes in which it is sound."""
    # With a constant op, the commonest are each compiled into a loop of their own.
    if steps[0, OP] == BYTES:
        return _store_loop(data, cursors, lanes, BYTES, steps, kinds, cells)
    if steps[0, OP] == LONG:
        return _store_loop(data, cursors, lanes, LONG, steps, kinds, cells)
    return _store_loop(data, cursors, lanes, steps[0, OP], steps, kinds, cells)


@leaf
def _store_loop(
    data: Bytes, cursors: Cursors, lanes: int, op: int, steps: Ints, kinds: Bytes, cells: Ints
) -> int:
    kind, argument = steps[0, KIND], steps[0, ARGUMENT]
    for lane in each(lanes):
        at, end = cursors.at[lane], cursors.end[lane]
        found, cell, after = kind, 0, at + argument
        if op == BYTES:
            size, start = _count(data, at)
            cell, after = start << SPAN_BITS | size, start + size
            if rarely(not 0 <= size <= min(end - start, SPAN_MASK)) or (
                kind == TEXT and not is_utf8(data, cell)
            ):
                after = end + 1
        elif op == LONG:
            bits, after = varint(data, at)
            cell = unzigzag(bits)
            if rarely(after - at == 10) and word_at(data, at + 9) & 0xFE:  # It has over 64 bits.
                after = end + 1
        elif op == FLOAT64:
            found, cell = FLOAT, word_at(data, at)
        elif op == FLOAT32:
            found, cell = FLOAT, float_cell(word_at(data, at))
        elif op == BOOLEAN:
            found = FALSE + int(word_at(data, at) & 0xFF != 0)
        elif op == FIXED:
            cell = at << SPAN_BITS | argument
        elif op == ENUM:
            index, after = _count(data, at)
            cell, after = (
                (steps[1 + index, ARGUMENT], after) if 0 <= index < argument else (0, end + 1)
            )
        if rarely(after > end):
            lanes ^= 1 << lane
        else:
            kinds[lane], cells[lane], cursors.at[lane] = found, cell, after
    return lanes


@leaf
def _count(data: Bytes, at: int) -> tuple[int, int]:
    """A size or an index, and where it ends. One that is too long to be either is negative."""
    first = word_at(data, at) & 0xFF
    if not rarely(first & 0x81 != 0):
        return first >> 1, at + 1
    bits, after = small_varint(data, at)
    return unzigzag(bits) if after - at <= 5 else -1, after

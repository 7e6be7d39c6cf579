"""The compiled Avro parser. It follows a plan, so a new schema needs no compiling."""

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import FALSE, FLOAT, TEXT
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
from sketchd.native import Bytes, Ints, Mask, leaf, routine

#: The columns of a step. One with a SLOT stores what it reads, as a cell of KIND.
OP, SLOT, KIND, ARGUMENT = range(4)
#: These read a value. The ARGUMENT of FIXED is its size. SET reads nothing, and stores a null.
LONG, BYTES, FIXED, FLOAT32, FLOAT64, BOOLEAN, SET = range(7)
#: These read an index below ARGUMENT, and that many rows follow them. A union's rows give the
#: step at which each branch starts. Those of an enum that has a slot give its symbols' cells.
UNION, ENUM = range(7, 9)
#: BLOCK reads the count of an array's next items into counter KIND, and goes to step ARGUMENT if
#: there are none. REPEAT counts one off, and goes back to the BLOCK at ARGUMENT, or just after it.
BLOCK, REPEAT, JUMP, END, FAIL = range(9, 14)
#: Passes over a LONG, without working out its value.
SKIP_LONG = 14
MAX_COUNTERS = 32

U = np.uint64


@library_fallback
@routine
def interpret(
    data: Bytes, table: Ints, plan: Ints, counters: Ints,
    kinds: Bytes, cells: Ints, text: Text, missed: Mask,
) -> None:  # fmt: skip
    """Read each message into the record of the same index."""
    for first in range(0, len(table), GATHER_EVERY):
        last = min(first + GATHER_EVERY, len(table))
        for i in range(first, last):
            at, end = table[i, VALUE_AT], table[i, VALUE_AT] + table[i, VALUE_SIZE]
            missed[i] = end <= at or not _datum(data, at, end, plan, counters, kinds, cells, i)
        gather(data, kinds, cells, first, last, text)


@leaf
def _datum(
    data: Bytes, at: int, end: int, plan: Ints, counters: Ints,
    kinds: Bytes, cells: Ints, record: int,
) -> bool:  # fmt: skip
    step = 0
    while at <= end:
        op, slot, kind = plan[U(step), OP], plan[U(step), SLOT], plan[U(step), KIND]
        cell, step = plan[U(step), ARGUMENT], step + 1
        if op == SKIP_LONG:
            at = skip_varint(data, at)
        elif op == LONG:
            start = at
            cell, at = varint(data, at)
            cell = unzigzag(cell)
            if at - start == 10 and word_at(data, start + 9) & 0xFE:  # It has over 64 bits.
                return False
        elif op == BYTES:
            size, at = _count(data, at)
            if not 0 <= size <= min(end - at, SPAN_MASK):
                return False
            cell, at = at << SPAN_BITS | size, at + size
            if kind == TEXT and not is_utf8(data, cell):
                return False
        elif op == UNION or op == ENUM:  # noqa: SIM109  LLVM makes a jump table of plain tests.
            index, at = _count(data, at)
            if not 0 <= index < cell:
                return False
            if op == UNION:
                step = plan[U(step + index), ARGUMENT]
            elif slot >= 0:
                cell, step = plan[U(step + index), ARGUMENT], step + cell
        elif op == FLOAT64:
            kind, cell, at = FLOAT, word_at(data, at), at + 8
        elif op == FLOAT32:
            kind, cell, at = FLOAT, float_cell(word_at(data, at)), at + 4
        elif op == BOOLEAN:
            kind, at = FALSE + int(word_at(data, at) & 0xFF != 0), at + 1
        elif op == FIXED:
            cell, at = at << SPAN_BITS | cell, at + cell
        elif op == JUMP:
            step = cell
        elif op == BLOCK:
            count, at = _count(data, at)
            if count < 0:  # The block's size in bytes follows.
                return False
            counters[kind], step = count, step if count else cell
        elif op == REPEAT:
            counters[kind] -= 1
            step = cell + int(counters[kind] > 0)
        elif op != SET:
            return op == END and at == end
        if slot >= 0:
            kinds[U(slot), U(record)], cells[U(slot), U(record)] = kind, cell
    return False


@leaf
def _count(data: Bytes, at: int) -> tuple[int, int]:
    """A size or an index, and where it ends. One that is too long to be either is negative."""
    bits, after = small_varint(data, at)
    return unzigzag(bits) if after - at <= 5 else -1, after

"""The compiled loops of a `RowTable`."""

from typing import Any, NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import NULL, TEXT, UNCHANGED
from sketchd.native import Bytes, Ints, Mask, fallback, kernel, leaf, multiply_wide

#: The columns of `Rows.words`. The fields' cells follow.
ID, STAMP, CELLS = range(3)
#: `Rows.links` holds the next row of the same version, or one of these. A DELETED row holds only
#: its id and stamp, so that an older version from another partition cannot bring the id back.
LAST, DELETED, UNUSED = -1, -2, -3
#: The entries of the array of counts.
ROWS, TEXT_BYTES, IDS, OUTPUT, OUT_OF_ORDER, TIED, STALLED, UNKNOWN_VALUES = range(8)


class Rows(NamedTuple):
    """A table's arrays, which may have unused room at their ends."""

    words: Ints
    kinds: Bytes
    links: Any
    #: Which partition, and which database table, a row came from.
    sources: Any
    text: Bytes


class Batch(NamedTuple):
    """The records to apply; `kinds` and `cells` are shaped (fields, records)."""

    kinds: Bytes
    cells: Ints
    text: Bytes
    ids: Ints
    stamps: Ints
    sources: Ints
    starts: Mask
    is_kept: Mask


class Output(NamedTuple):
    """Rows that left (-1) or entered (1) the table, each with its version's first record."""

    kinds: Bytes
    cells: Ints
    signs: Any
    causes: Ints


@leaf
def _probe(index: Any, words: Ints, id: int) -> int:
    """The place in the hash index that holds the id's first row, or else an empty one."""
    at = np.int64(multiply_wide(np.uint64(id), np.uint64(len(index)))[0])  # Ids are hashes.
    while index[at] >= 0 and words[index[at], ID] != id:
        at = at + 1 if at + 1 < len(index) else 0  # type: ignore[assignment]
    return at  # type: ignore[return-value]


@fallback(lambda call: len(call.first_rows))
@kernel
def build_index(words: Ints, first_rows: Ints, size: int) -> Any:
    index = np.full(size, -1, np.int32)
    for row in first_rows:
        index[_probe(index, words, words[row, ID])] = row
    return index


@fallback(lambda call: len(call.ids))
@kernel
def count_rows(rows: Rows, index: Any, ids: Ints) -> int:
    """How many rows these ids have now."""
    total = 0
    for id in ids:
        row = np.int64(index[_probe(index, rows.words, id)])
        while row >= 0:
            total, row = total + 1, np.int64(rows.links[row])
    return total


@leaf
def _holds(rows: Rows, row: int, field: int, batch: Batch, i: int) -> bool:
    """Whether a row's field already has the record's value."""
    kind, old, new = batch.kinds[field, i], rows.words[row, CELLS + field], batch.cells[field, i]
    if kind != rows.kinds[row, field]:
        return bool(kind == UNCHANGED)
    if kind != TEXT:
        return bool(old == new)
    if old & SPAN_MASK != new & SPAN_MASK:
        return False
    for at in range(new & SPAN_MASK):
        if rows.text[(old >> SPAN_BITS) + at] != batch.text[(new >> SPAN_BITS) + at]:
            return False
    return True


@leaf
def _write(rows: Rows, row: int, has_old: bool, batch: Batch, i: int, counts: Ints) -> None:
    """Text is only ever appended, so spans that were handed out stay valid."""
    for field in range(len(batch.kinds)):
        if has_old and _holds(rows, row, field, batch, i):
            continue
        kind, cell = np.int64(batch.kinds[field, i]), batch.cells[field, i]
        if kind == UNCHANGED:
            kind = np.int64(NULL)
            counts[UNKNOWN_VALUES] += 1
        elif kind == TEXT:
            start, size = counts[TEXT_BYTES], cell & SPAN_MASK
            for at in range(size):
                rows.text[start + at] = batch.text[(cell >> SPAN_BITS) + at]
            cell, counts[TEXT_BYTES] = start << SPAN_BITS | size, start + size
        rows.kinds[row, field], rows.words[row, CELLS + field] = kind, cell


@leaf
def _emit(rows: Rows, row: int, sign: float, cause: int, out: Output, counts: Ints) -> None:
    at = counts[OUTPUT]
    for field in range(len(out.kinds)):
        out.kinds[field, at] = rows.kinds[row, field]
        out.cells[field, at] = rows.words[row, CELLS + field]
    out.signs[at], out.causes[at], counts[OUTPUT] = sign, cause, at + 1


@leaf
def _is_unchanged(rows: Rows, row: int, batch: Batch, i: int) -> bool:
    is_alone = i + 1 == len(batch.ids) or batch.starts[i + 1]
    is_same = bool(is_alone and batch.is_kept[i] and rows.links[row] == LAST)
    for field in range(len(batch.kinds)):
        is_same = is_same and _holds(rows, row, field, batch, i)
    return is_same


@leaf
def _is_higher(rows: Rows, row: int, batch: Batch, i: int) -> bool:
    """Whether a reading has a total above the row's. Floats of one sign order as their bits do."""
    is_higher = False
    for field in range(len(batch.kinds)):
        old, new = rows.words[row, CELLS + field], batch.cells[field, i]
        is_alike = rows.kinds[row, field] == batch.kinds[field, i] and (old < 0) == (new < 0)
        is_higher = is_higher or bool(is_alike and new > old)
    return is_higher and bool(batch.is_kept[i])


@fallback(lambda call: len(call.batch.ids) + call.batch.kinds.size)
@kernel
def upsert(
    rows: Rows, index: Any, counts: Ints, batch: Batch, out: Output, is_counter: bool
) -> None:
    """Replace each id's rows by its new version. The caller has made room for all of it.

    A partition's own order holds. Between partitions, the higher stamp wins. A counter's stamps
    decide within a partition too, and its readings are passed on even when they are equal.
    """
    first = last = cause = -1
    is_ignored = has_old = False
    for i in range(len(batch.ids)):
        if batch.starts[i]:
            at, cause, last = _probe(index, rows.words, batch.ids[i]), i, -1
            if index[at] < 0:
                first = index[at] = counts[ROWS]
                counts[ROWS], counts[IDS] = first + 1, counts[IDS] + 1
                rows.words[first, ID], rows.links[first], is_ignored = batch.ids[i], DELETED, False
            else:
                first = index[at]
                has_moved = rows.sources[first] != batch.sources[i]
                lead = batch.stamps[i] - rows.words[first, STAMP]
                is_ignored = lead < 0 and (has_moved or is_counter)
                counts[OUT_OF_ORDER] += has_moved and lead < 0
                counts[TIED] += has_moved and lead == 0
                if is_counter and is_ignored and not has_moved:
                    counts[STALLED] += _is_higher(rows, first, batch, i)
            if not is_ignored:
                rows.words[first, STAMP], rows.sources[first] = batch.stamps[i], batch.sources[i]
                is_ignored = not is_counter and _is_unchanged(rows, first, batch, i)
            if not is_ignored:
                has_old = rows.links[first] != DELETED
                row = first if has_old else LAST
                while row >= 0:
                    _emit(rows, row, -1.0, cause, out, counts)
                    following, rows.links[row] = rows.links[row], UNUSED
                    row = following
                rows.links[first] = DELETED
        if batch.is_kept[i] and not is_ignored:
            row = first
            if last >= 0:
                row = rows.links[last] = counts[ROWS]
                counts[ROWS] += 1
                rows.words[row, STAMP], rows.sources[row] = batch.stamps[i], batch.sources[i]
            _write(rows, row, has_old and row == first, batch, i, counts)
            rows.links[row], last = LAST, row
            _emit(rows, row, 1.0, cause, out, counts)

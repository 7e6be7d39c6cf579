"""Reads a column of `Columns` as keys, numbers or flags. Each reader also says which cells fit."""

import math
from collections.abc import Sequence

import numpy as np

from sketchd.api.batch import MAX_VALUE
from sketchd.api.key_ids import INTEGER, SPAN_BITS, SPAN_MASK, identify
from sketchd.api.keys import MAX_KEY_BYTES, Keys
from sketchd.decode.columns import BAD, FALSE, FLOAT, INT, MISSING, NULL, TEXT, TRUE, Columns
from sketchd.decode.literals import read_number
from sketchd.log.messages import as_bytes
from sketchd.native import Bytes, Floats, Ints, Mask, byte, kernel, leaf

# Shared by all columns of integer keys, which saves writing one for each.
_NO_SPANS = np.full(2**20, INTEGER)


def keys(items: Columns, slot: int) -> tuple[Keys, Mask]:
    kinds, cells = items.kinds[slot], items.cells[slot]
    fits = kinds == INT
    if fits.all():
        spans = (
            _NO_SPANS[: len(cells)]
            if len(cells) <= len(_NO_SPANS)
            else np.full(len(cells), INTEGER)
        )
        return Keys(cells, spans, items.text), fits
    is_text = (kinds == TEXT) & (cells & SPAN_MASK <= MAX_KEY_BYTES)
    ids, spans = cells.copy(), np.where(is_text, cells, INTEGER)
    identify(items.text, spans, ids)
    return Keys(ids, spans, items.text), fits | is_text


def joined(parts: Sequence[Keys], separator: str = "|") -> tuple[Keys, Mask]:
    """Several keys as one. A backslash goes before any separator or backslash within a part."""
    ids, spans = np.stack([part.ids for part in parts]), np.stack([part.spans for part in parts])
    source = max((part.text for part in parts), key=len)  # Parts share their text, or have none.
    text, spans = _join(as_bytes(source.data), ids, spans, ord(separator))
    text, ids = as_bytes(text.data), np.empty(len(spans), np.int64)
    fits = spans & SPAN_MASK <= MAX_KEY_BYTES
    identify(text, spans, ids)
    return Keys(ids, spans, text), fits


def numbers(items: Columns, slot: int) -> tuple[Floats, Mask]:
    values, fits = read_numbers(items.kinds[slot], items.cells[slot], items.text)
    if not fits.all():
        for item in np.flatnonzero(~fits & (items.kinds[slot] == TEXT)).tolist():
            values[item] = _float(items.value(slot, item))
        fits = np.abs(values) <= MAX_VALUE
    return values, fits


def equals(items: Columns, slot: int, wanted: str | int | bool) -> Mask:
    """Compares as text, the way keys do."""
    column, fits = keys(items, slot)
    text = str(wanted).lower() if isinstance(wanted, bool) else str(wanted)
    same: Mask = fits & (column.ids == Keys.of([text]).ids[0])
    if text in ("true", "false"):
        same |= items.kinds[slot] == (TRUE if text == "true" else FALSE)
    return same


def flags(items: Columns, slot: int) -> tuple[Mask, Mask]:
    """True or 1; or else false, 0, null or missing."""
    is_set = equals(items, slot, True) | equals(items, slot, 1)
    is_clear = equals(items, slot, False) | equals(items, slot, 0)
    return is_set, is_set | is_clear | np.isin(items.kinds[slot], (MISSING, NULL))


def _float(text: str) -> float:
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


@kernel
def read_numbers(kinds: Bytes, cells: Ints, text: Bytes) -> tuple[Floats, Mask]:
    values, fits = np.empty(len(kinds)), np.empty(len(kinds), np.bool_)
    for i in range(len(kinds)):
        kind, cell = np.int64(kinds[i]), cells[i]
        if kind == TEXT:
            end = (cell >> SPAN_BITS) + (cell & SPAN_MASK)
            kind, cell, stop = read_number(text, cell >> SPAN_BITS, end)  # type: ignore[assignment]
            kind = kind if stop == end else BAD  # type: ignore[assignment]
        bits = np.int64(cell).view(np.float64)
        values[i] = float(cell) if kind == INT else bits if kind == FLOAT else np.nan
        fits[i] = abs(values[i]) <= MAX_VALUE
    return values, fits


@leaf
def _write_integer(out: Bytes, at: int, value: int) -> int:
    out[at] = ord("-")
    at += int(value < 0)
    magnitude, ten = np.uint64(abs(value)), np.uint64(10)
    end, rest = at + 1, magnitude // ten
    while rest:
        end, rest = end + 1, rest // ten
    for position in range(end - 1, at - 1, -1):
        out[position] = np.uint64(ord("0")) + magnitude % ten
        magnitude //= ten
    return end


@kernel
def _join(text: Bytes, ids: Ints, spans: Ints, separator: int) -> tuple[Bytes, Ints]:
    room = 0
    for each in spans.flat:
        room += 21 if each == INTEGER else 2 * (int(each) & SPAN_MASK) + 1
    out, joined_spans, at = np.empty(room, np.uint8), np.empty(ids.shape[1], np.int64), 0
    for i in range(ids.shape[1]):
        start = at
        for part in range(len(ids)):
            span: int = spans[part, i]
            if span == INTEGER:
                at = _write_integer(out, at, ids[part, i])
            else:
                for position in range(span >> SPAN_BITS, (span >> SPAN_BITS) + (span & SPAN_MASK)):
                    char = byte(text, position)
                    out[at] = ord("\\")
                    at += char == separator or char == ord("\\")
                    out[at] = char
                    at += 1
            out[at] = separator
            at += 1
        joined_spans[i] = start << SPAN_BITS | at - 1 - start
    return out[:at], joined_spans

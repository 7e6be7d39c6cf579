"""Reads one of the `Columns` as keys, numbers or flags, with a mask of the cells that fit."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from sketchd.api.batch import MAX_VALUE
from sketchd.api.categories import Categories
from sketchd.api.key_ids import INTEGER, SPAN_BITS, SPAN_MASK, identify
from sketchd.api.keys import MAX_KEY_BYTES, Keys
from sketchd.decode.columns import BAD, FALSE, FLOAT, INT, TEXT, TRUE, Columns
from sketchd.decode.literals import read_number
from sketchd.log.messages import as_bytes
from sketchd.native import Bytes, Floats, Ints, Mask, byte, fallback, kernel, le32, leaf

# Columns of integer keys share these spans, so that none has to fill an array of its own.
_NO_SPANS = np.full(2**20, INTEGER)
#: Above this, a float may be another integer that was rounded.
MAX_FLOAT_KEY = 2**53
_TRUE, _FALS = (int.from_bytes(word, "little") for word in (b"true", b"fals"))


def keys(columns: Columns, slot: int) -> tuple[Keys, Mask]:
    """Integers and text as they are, 7.0 as 7, and booleans as "true" and "false"."""
    kinds, cells = columns.kinds[slot], columns.cells[slot]
    fits = kinds == INT
    if fits.all():
        spans = (
            _NO_SPANS[: len(cells)]
            if len(cells) <= len(_NO_SPANS)
            else np.full(len(cells), INTEGER)
        )
        return Keys(cells, spans, columns.text), fits
    ids, spans, fits = _plain_keys(kinds, cells)
    identify(columns.text, spans, ids)
    found = Keys(ids, spans, columns.text)
    if fits.all():
        return found, fits
    floats = np.flatnonzero(kinds == FLOAT)
    values = cells[floats].view(np.float64)
    with np.errstate(invalid="ignore"):  # A signalling NaN.
        is_whole = (np.abs(values) <= MAX_FLOAT_KEY) & (values == np.floor(values))
    ids[floats[is_whole]], fits[floats[is_whole]] = values[is_whole], True
    if (is_boolean := (kinds == TRUE) | (kinds == FALSE)).any():
        with_words = Keys.concatenate([found, Keys.of(["false", "true"])])
        found = with_words[np.where(is_boolean, len(ids) + (kinds == TRUE), np.arange(len(ids)))]
    return found, fits | is_boolean


@fallback(lambda call: len(call.kinds) // 3)
@kernel
def _plain_keys(kinds: Bytes, cells: Ints) -> tuple[Ints, Ints, Mask]:
    """The ids of integers, the spans of text, and which cells are either."""
    ids, spans = np.empty(len(kinds), np.int64), np.empty(len(kinds), np.int64)
    fits = np.empty(len(kinds), np.bool_)
    for i in range(len(kinds)):
        is_text = (kinds[i] == TEXT) & (cells[i] & SPAN_MASK <= MAX_KEY_BYTES)
        ids[i], spans[i] = cells[i], cells[i] if is_text else INTEGER
        fits[i] = is_text | (kinds[i] == INT)
    return ids, spans, fits


def category_columns(columns: Columns, slot: int, field: str) -> tuple[Keys, Mask]:
    """The key `field=value` for each value that can be a key."""
    values, fits = keys(columns, slot)
    # A misfit's id is arbitrary, and must not stand in for a value that has the same one.
    distinct, codes = values[fits].distinct
    names = [Categories.column(field, value) for value in distinct.names()]
    is_short = np.array([len(name.encode()) <= MAX_KEY_BYTES for name in names], np.bool_)
    places = np.zeros(len(fits), np.int64)
    places[fits] = (np.cumsum(is_short) * is_short)[codes]
    return Keys.of(["", *compress(names, is_short)])[places], places > 0


def joined(parts: Sequence[Keys], separator: str = "|") -> tuple[Keys, Mask]:
    """Several keys as one. A backslash goes before any separator or backslash within a part."""
    texts = {id(part.text): part.text for part in parts if (part.spans != INTEGER).any()}
    if len(texts) > 1:
        both = Keys.concatenate(parts)
        ids, spans = (column.reshape(len(parts), -1) for column in (both.ids, both.spans))
        source = both.text
    else:
        ids, spans = np.stack([p.ids for p in parts]), np.stack([p.spans for p in parts])
        source = next(iter(texts.values()), parts[0].text)
    text, spans = _join(as_bytes(source.data), ids, spans, ord(separator))
    text, joined_ids = as_bytes(text.data), np.empty(len(spans), np.int64)
    fits = spans & SPAN_MASK <= MAX_KEY_BYTES
    identify(text, spans, joined_ids)
    return Keys(joined_ids, spans, text), fits


def numbers(columns: Columns, slot: int) -> tuple[Floats, Mask]:
    """Numbers, text that spells one, and booleans as 1 and 0."""
    kinds, cells = columns.kinds[slot], columns.cells[slot]
    values, fits = read_numbers(kinds, cells, columns.text)
    if not fits.all():
        truth = truths(kinds, cells, columns.text)
        values = np.where(truth < 0, values, truth)
        for record in np.flatnonzero(~fits & (kinds == TEXT) & (truth < 0)).tolist():
            values[record] = _float(columns.value(slot, record))
        fits = np.abs(values) <= MAX_VALUE
    return values, fits


def flags(columns: Columns, slot: int) -> tuple[Mask, Mask]:
    """True or 1; or else false, 0, null or missing."""
    values, _ = numbers(columns, slot)
    return values == 1, (values == 1) | (values == 0) | columns.is_absent(slot)


def _float(text: str) -> float:
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


@fallback(lambda call: len(call.kinds) // 2)
@kernel
def truths(kinds: Bytes, cells: Ints, text: Bytes) -> Floats:
    """1 for true and 0 for false, as a boolean or as text in any case; -1 for anything else."""
    found = np.empty(len(kinds))
    for i in range(len(kinds)):
        is_true, is_false = kinds[i] == TRUE, kinds[i] == FALSE
        start, size = cells[i] >> SPAN_BITS, cells[i] & SPAN_MASK
        if kinds[i] == TEXT and size in (4, 5):
            word = le32(text, start) | 0x20202020  # In lower case.
            is_true = size == 4 and word == _TRUE
            is_false = size == 5 and word == _FALS and byte(text, start + 4) | 0x20 == ord("e")
        found[i] = 2 * is_true + is_false - 1
    return found


def read_numbers(kinds: Bytes, cells: Ints, text: Bytes) -> tuple[Floats, Mask]:
    """Numbers, and text that is a number in JSON's grammar. Anything else is NaN."""
    [values], [all_fit] = plain_numbers(kinds[None], cells[None], np.zeros(1, np.int64))
    if all_fit:
        return values, np.ones(len(kinds), np.bool_)
    # A kernel apart, since it is slow to compile and most jobs never need it.
    if (kinds == TEXT).any():
        _spelled_numbers(kinds, cells, text, values)
    return values, np.abs(values) <= MAX_VALUE


@leaf
def _as_float(kind: int, cell: int) -> float:
    bits = np.int64(cell).view(np.float64)
    return float(cell) if kind == INT else bits if kind == FLOAT else np.nan


@fallback(lambda call: call.kinds.shape[1] * len(call.slots) // 3)
@kernel
def plain_numbers(kinds: Bytes, cells: Ints, slots: Ints) -> tuple[Floats, Mask]:
    """A row for each slot, with NaN for what is no integer or float; and the rows that all fit."""
    table, fit = np.empty((len(slots), kinds.shape[1])), np.empty(len(slots), np.bool_)
    for row in range(len(slots)):
        some, bits, values, all_fit = kinds[slots[row]], cells[slots[row]], table[row], True
        for i in range(len(values)):
            values[i] = value = _as_float(some[i], bits[i])
            all_fit &= abs(value) <= MAX_VALUE
        fit[row] = all_fit
    return table, fit


@fallback(lambda call: 3 * len(call.kinds))
@kernel
def _spelled_numbers(kinds: Bytes, cells: Ints, text: Bytes, values: Floats) -> None:
    for i in range(len(kinds)):
        if kinds[i] == TEXT:
            start = cells[i] >> SPAN_BITS
            end = start + (cells[i] & SPAN_MASK)
            kind, cell, stop = read_number(text, start, end)
            values[i] = _as_float(kind if stop == end else BAD, cell)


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


@fallback(lambda call: call.ids.size)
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

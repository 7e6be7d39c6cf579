"""Reads a column as event times."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import INT, TEXT, Columns
from sketchd.decode.mapping.conversions import read_numbers
from sketchd.decode.times.iso import read_time
from sketchd.native import Bytes, Floats, Ints, Mask, kernel

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PER_MILLISECOND = {"s": 1e-3, "ms": 1.0, "us": 1e3, "ns": 1e6}
# The start of the year 9000 leaves room for a window's end to be written as a date.
LAST_TIME = 221_845_392_000_000


def times(items: Columns, slot: int, unit: str | None) -> tuple[Ints, Mask]:
    """Epoch milliseconds. Without a unit, a number's size tells: right from 1973 to 5138."""
    kinds, cells = items.kinds[slot], items.cells[slot]
    counts, _ = read_numbers(kinds, cells, items.text)
    sizes = [counts < 1e11, counts < 1e14, counts < 1e17]
    per = _PER_MILLISECOND[unit] if unit else np.select(sizes, [1e-3, 1.0, 1e3], 1e6)
    # The nudge keeps 1700000000.001 seconds, which a float holds slightly low, in its millisecond.
    values = np.floor(counts / per + 5e-4)
    if (is_fine := (kinds == INT) & (per > 1)).any():  # A float cannot hold nanoseconds.
        values = np.where(is_fine, cells // np.maximum(per, 1).astype(np.int64), values)
    if (kinds == TEXT).any():
        _read_times(kinds, cells, items.text, values)
        for item in np.flatnonzero(np.isnan(values) & (kinds == TEXT)).tolist():
            values[item] = _milliseconds(items.value(slot, item))
    fits = (values >= 0) & (values < LAST_TIME)
    return np.where(fits, values, 0).astype(np.int64), fits


def _milliseconds(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        return math.nan
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - EPOCH) // timedelta(
        0, 0, 1000
    )


@kernel
def _read_times(kinds: Bytes, cells: Ints, text: Bytes, out: Floats) -> None:
    for i in range(len(kinds)):
        if kinds[i] == TEXT:
            start = cells[i] >> SPAN_BITS
            is_time, value = read_time(text, start, start + (cells[i] & SPAN_MASK))
            if is_time:
                out[i] = value

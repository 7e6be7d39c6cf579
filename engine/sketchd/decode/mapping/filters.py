"""Compares a column with the values of a stream's `where`."""

import re
from collections.abc import Sequence

import numpy as np

from sketchd.api.keys import Keys
from sketchd.config.streams import Scalar
from sketchd.decode.columns import FLOAT, TEXT, Columns
from sketchd.decode.mapping import conversions
from sketchd.native import Mask

_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)\.[0-9]+")


class Filter:
    """Matches the cells that equal any of some values.

    Values are compared as keys are, so 7 equals "7". Besides, a number equals that number however
    it is written, and a boolean equals its word in any case.

    Args:
        values: The values to keep.
    """

    def __init__(self, values: Sequence[Scalar]) -> None:
        self._truths = [int(value) for value in values if isinstance(value, bool)]
        numbers = [value for value in values if not isinstance(value, bool | str)]
        texts = [value for value in values if isinstance(value, str)]
        whole = [int(number) for number in numbers if number == int(number)]
        self._ids = Keys.of([*texts, *whole]).ids
        # From 2**53 on, different integers round to one float.
        self._numbers = [n for n in numbers if isinstance(n, float) or abs(n) < 2**53]
        # "1.10" may be a version, so it equals the number 1.1 but not the text "1.1".
        self._spelled = [float(text) for text in texts if _DECIMAL.fullmatch(text)]
        # A producer's 32-bit float cannot hold 0.1, and sends the nearest that it can.
        self._rounded = [float(np.float32(n)) for n in self._numbers if n % 1 and abs(n) < 2**23]

    def matches(self, columns: Columns, slot: int) -> Mask:
        kinds, cells = columns.kinds[slot], columns.cells[slot]
        same = np.zeros(len(columns), np.bool_)
        if len(self._ids):
            keys, fits = conversions.keys(columns, slot)
            same |= fits & _is_among(keys.ids, self._ids.tolist())
        if self._truths:
            same |= _is_among(conversions.truths(kinds, cells, columns.text), self._truths)
        if self._numbers or self._spelled:
            numbers, _ = conversions.read_numbers(kinds, cells, columns.text)
            same |= _is_among(numbers, self._numbers)
            same |= _is_among(numbers, self._spelled) & (kinds != TEXT)
            same |= _is_among(numbers, self._rounded) & (kinds == FLOAT)
        return same


def _is_among(column: np.ndarray, values: Sequence[float]) -> Mask:
    """As `np.isin`, whose set-up costs more than a few comparisons do."""
    if len(values) > 8:
        return np.isin(column, values)
    found = np.zeros(len(column), np.bool_)
    for value in values:
        found |= column == value
    return found

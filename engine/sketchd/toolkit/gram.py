"""The inner products of all pairs of columns, summed without any rounding.

A product of two floats is an integer times a power of two, so each sum is one long integer (a
Kulisch accumulator). Only the range of digits that the data reaches is stored.
"""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.api.sketch import State
from sketchd.errors import InputError
from sketchd.native import Floats, Ints, fallback, kernel, leaf, multiply_wide
from sketchd.toolkit.exact_products import LEAST_POWER, MOST_SPREAD, exact_products
from sketchd.toolkit.tables import KeyIndex

U = np.uint64
#: Digits have 32 bits and are held in 64, so carries can wait for this many additions.
BITS, _CARRY_EVERY = 32, 1 << 24
#: Room for digits grows in steps of this many. One step holds data that spans about 8 decades.
ROOM = 8
_PRODUCT_DIGITS = 5
#: A table within these bounds is summed by matrix products, which is many times as fast.
_MANY_ROWS, _MOST_TABLE_COLUMNS = 1000, 128
# Decay would lengthen the sums for ever, so it keeps this many bits of each, and none of them
# below the least product of two floats.
_DECAYED_BITS, _LOWEST_DIGIT = 160, -71


class Gram:
    """MᵀM for whole rows, where column 0 of M is all ones: a `Part` of a linear sketch.

    More than `max_columns` columns raise an `InputError` that ends with `advice`.

    The pair of columns i ≥ j has row i(i + 1)/2 + j of `_digits`, so a new column only appends.
    Digit k of a row is worth 2 ** (32 * (`_low` + k)).
    """

    def __init__(self, max_columns: int, advice: str) -> None:
        self.max_columns, self.advice = max_columns, advice
        self._load(Keys.of([]), np.zeros((1, 0), np.int64), 0)

    def add(self, batch: UpdateBatch) -> None:
        bounds, marks = batch.lines
        if not len(marks):  # Decay has left these rows no weight.
            return
        if self._additions > _CARRY_EVERY:
            self.restore(self.state())
        if batch.table and len(marks) >= _MANY_ROWS and self._add_table(*batch.table, marks):
            return
        slots = np.insert(self._slots(batch.cols), bounds[:-1], 0)
        values = np.insert(batch.values, bounds[:-1], marks)
        self._reserve_for(values)
        starts = bounds + np.arange(len(bounds))
        _add_rows(self._digits, self._low * BITS, starts, marks, slots, values)
        self._additions += len(batch)

    def integers(self) -> tuple[list[str], Any, int]:
        """The names of columns 1, 2, ..., the matrix as Python integers, and their power of two."""
        keys, digits, low = self._canonical()
        every = np.arange(len(keys) + 1)
        return keys.names(), _to_integers(digits)[_pair(every[:, None], every)], low * BITS

    def columns(self) -> Keys:
        """The columns that have a nonzero sum."""
        return self._canonical()[0]

    def count_with(self, keys: Keys) -> int:
        """How many columns there would be with these, counting zeros not yet dropped."""
        return self._index.count_with(keys)

    def fits(self, keys: Keys) -> bool:
        """Whether there is room for these columns, once those with only zero sums are dropped."""
        if self.count_with(keys) > self.max_columns:
            self.restore(self.state())
        return self.count_with(keys) <= self.max_columns

    @property
    def nbytes(self) -> int:
        return self._digits.nbytes + self._index.nbytes

    @staticmethod
    def planned_bytes(columns: int) -> int:
        return _pair_count(columns) * ROOM * 8 + columns * 28

    def __iadd__(self, other: Self) -> Self:
        keys, digits, low = other._canonical()
        if digits.size:
            slots = np.append(0, self._slots(keys))
            self._reserve(low, low + digits.shape[1])
            start = low - self._low
            self._digits[_pairs(slots), start : start + digits.shape[1]] += digits
            self._additions += 1
        return self

    def __imul__(self, factor: float) -> Self:
        """Become the matrix of rows `factor` times as large. A negative factor retracts them."""
        keys, digits, low = self._canonical()
        top, bottom = float(factor).as_integer_ratio()
        spare = -(-2 * (bottom.bit_length() - 1) // BITS)
        sums = _to_integers(digits) * ((top * abs(top) << spare * BITS) // bottom**2)
        low -= spare
        sums = [_shortened(total, (_LOWEST_DIGIT - low) * BITS) for total in sums]
        self._load(keys, _to_digits(sums), low)
        self.restore(self.state())
        return self

    def state(self) -> State:
        keys, digits, low = self._canonical()
        names = {"ids": keys.ids, "spans": keys.spans, "text": keys.text}
        return {**names, "digits": digits.astype(np.int32), "low": low}

    def restore(self, state: State) -> None:
        keys = Keys(*(np.array(state[name]) for name in ("ids", "spans", "text")))
        self._load(keys, state["digits"], state["low"])

    def _add_table(self, keys: Keys, cells: Floats, marks: Floats) -> bool:
        """The same sums from matrix products. False if the table does not suit those."""
        if len(keys) > _MOST_TABLE_COLUMNS or len(keys.distinct[0]) < len(keys):
            return False
        slots, table = np.append(0, self._slots(keys)), np.vstack([marks, cells])
        least, most = self._reserve_for(table)
        if most - least > MOST_SPREAD or least < LEAST_POWER:
            return False
        sums = exact_products(table, np.sign(marks), least)[np.tril_indices(len(slots))]
        digits = _to_digits((sums << 2 * least - self._low * BITS).tolist())
        # The leading digit may lie past those that are reserved for a single product.
        self._reserve(self._low, self._low + digits.shape[1])
        self._digits[_pairs(slots), : digits.shape[1]] += digits
        self._additions += 1
        return True

    def _reserve_for(self, values: Floats) -> tuple[int, int]:
        """Make room for products of these. Returns the least and greatest power of a last bit."""
        sizes = np.abs(values)
        ends = sizes.min(where=sizes > 0, initial=np.inf), sizes.max()
        least, most = (math.frexp(size)[1] - 53 for size in ends)
        self._reserve(2 * least // BITS, 2 * most // BITS + _PRODUCT_DIGITS)
        return least, most

    def _load(self, keys: Keys, digits: Ints, low: int) -> None:
        self._index, self._digits, self._additions = KeyIndex(keys), digits.astype(np.int64, "C"), 0
        self._low, self._high = low, low + digits.shape[1]

    def _slots(self, keys: Keys) -> Ints:
        """Each key's column, making room for new ones."""
        slots = self._index.find(keys)
        if (slots >= 0).all():
            return slots + 1
        if not self.fits(keys):
            raise InputError(
                f"the rows have {self.count_with(keys):,} columns, and exact sums take memory "
                f"that grows as their square. {self.advice}"
            )
        slots = self._index.add(keys)
        new_pairs = _pair_count(len(self._index)) - len(self._digits)
        self._digits = np.pad(self._digits, ((0, new_pairs), (0, 0)))
        return slots + 1

    def _reserve(self, low: int, high: int) -> None:
        if self._low == self._high:
            self._low = self._high = low
        used = self._digits[:, : self._high - self._low]
        below = max(0, self._low - low)
        self._low, self._high = self._low - below, max(self._high, high)
        if below or self._high - self._low > self._digits.shape[1]:
            room = -(-(self._high - self._low) // ROOM) * ROOM
            self._digits = np.pad(used, ((0, 0), (below, room - below - used.shape[1])))

    def _canonical(self) -> tuple[Keys, Ints, int]:
        """One form for equal sums: digits carried, columns by id, and no zeros to spare."""
        digits = np.pad(self._digits, ((0, 0), (0, 2)))
        _carry(digits)
        keys, every = self._index.keys, np.arange(len(self._index) + 1)
        nonzero = np.count_nonzero(digits, axis=1)[_pair(every[1:, None], every)]
        live = np.flatnonzero(nonzero.any(axis=1))
        live = live[np.argsort(keys.ids[live])]
        used = np.flatnonzero(digits.any(axis=0))
        first, end = (used[0], used[-1] + 1) if len(used) else (0, 0)
        digits = digits[_pairs(np.append(0, live + 1)), first:end]
        return Keys.concatenate([keys[live]]), digits, self._low + int(first) if end else 0


def _pair_count(columns: int) -> int:
    """The sums that this many columns need, beside the column of ones."""
    return (columns + 1) * (columns + 2) // 2


def _pair(i: Ints, j: Ints) -> Ints:
    larger = np.maximum(i, j)
    return np.asarray(larger * (larger + 1) // 2 + np.minimum(i, j))


def _pairs(slots: Ints) -> Ints:
    i, j = np.tril_indices(len(slots))
    return _pair(slots[i], slots[j])


def _carry(digits: Ints) -> None:
    """Bring digits into [−2³¹, 2³¹), so that negative sums too begin with zeros."""
    for k in range(digits.shape[1] - 1):
        carried = (digits[:, k] + (1 << BITS - 1)) >> BITS
        digits[:, k] -= carried << BITS
        digits[:, k + 1] += carried


def _to_integers(digits: Ints) -> Any:
    sums = np.zeros(len(digits), object)
    for digit in digits.T[::-1]:
        sums = (sums << BITS) + digit.astype(object)
    return sums


def _to_digits(sums: list[int]) -> Ints:
    width = max(total.bit_length() for total in sums) // BITS + 1
    data = b"".join(abs(total).to_bytes(width * BITS // 8, "little") for total in sums)
    signs = np.array([[-1 if total < 0 else 1] for total in sums])
    return np.asarray(np.frombuffer(data, "<u4").reshape(-1, width) * signs)


def _shortened(total: int, lowest_bit: int) -> int:
    cut = max(total.bit_length() - _DECAYED_BITS, lowest_bit, 0)
    return (abs(total) >> cut << cut) * (-1 if total < 0 else 1)


@leaf
def _add_product(digits: Ints, at: np.uint64, shift: np.uint64, sign: int, a: Any, b: Any) -> None:
    """Add sign × ab × 2 ** shift to the five digits from `at`."""
    upper, lower = multiply_wide(a, b)
    first = lower << shift
    second = upper << shift | lower >> U(1) >> (U(63) - shift)
    digits[at] += sign * np.int64(first & U(0xFFFFFFFF))
    digits[at + U(1)] += sign * np.int64(first >> U(32))
    digits[at + U(2)] += sign * np.int64(second & U(0xFFFFFFFF))
    digits[at + U(3)] += sign * np.int64(second >> U(32))
    digits[at + U(4)] += sign * np.int64(upper >> U(1) >> (U(63) - shift))


@fallback(lambda call: np.square(np.diff(call.starts)).sum())
@kernel
def _add_rows(
    digits: Ints, low: int, starts: Ints, marks: Floats, slots: Ints, values: Floats
) -> None:
    flat, width, longest = digits.reshape(-1), digits.shape[1], np.diff(starts).max()
    # The nonzeros of a row so far, each as sign × mantissa × 2 ** power.
    columns, signs = np.empty(longest, np.int64), np.empty(longest, np.int64)
    mantissas, powers = np.empty(longest, np.uint64), np.empty(longest, np.int64)
    for row in range(len(marks)):
        count = 0
        for a in range(starts[row], starts[row + 1]):
            if values[a] == 0:
                continue
            fraction, power = math.frexp(values[a])
            column, mantissa = slots[a], U(abs(fraction) * 2.0**53)
            columns[count], mantissas[count] = column, mantissa
            signs[count], powers[count] = np.sign(fraction), power - 53
            sign, bit = np.int64(np.sign(marks[row])) * signs[count], power - 53 - low
            for b in range(count + 1):
                i, j = max(column, columns[b]), min(column, columns[b])
                # A column may be named twice in a row, and (x + y)² holds 2xy.
                times = sign * signs[b] << ((i == j) & (b != count))
                at = ((i * (i + 1) >> 1) + j) * width + (bit + powers[b] >> 5)
                _add_product(flat, U(at), U(bit + powers[b] & 31), times, mantissa, mantissas[b])
            count += 1

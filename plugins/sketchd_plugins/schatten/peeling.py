"""Exact recovery of a level that holds few entries: an invertible Bloom lookup table.

An entry is added to three cells, as its value times 1 and times each digit of its fingerprint.
A cell that holds one entry alone thus spells it out, and taking that entry away frees others.
"""

from dataclasses import dataclass

import numpy as np

from sketchd.toolkit import Floats, Ints, hash64, kernel, leaf
from sketchd_plugins.schatten.entries import COL_BITS, Entries

U = np.uint64
HASHES = 3
#: Entries per cell up to which peeling runs to its end.
LOAD = 0.8
DIGITS, DIGIT_BITS = 3, 21
BASE = 1 << DIGIT_BITS


@dataclass(frozen=True)
class PeelingTables:
    """A table for each level, end to end: level l has the cells `bounds[l]:bounds[l + 1]`."""

    seed: int
    bounds: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.bounds[-1]), 1 + DIGITS

    def add(self, cells: Floats, entries: Entries) -> None:
        _add(cells, self.bounds, self.seed, entries.levels, entries.codes, entries.values)

    def recover(self, cells: Floats, level: int, negligible: float) -> Entries | None:
        """All of a level's entries, or None where it holds too many."""
        table = cells[self.bounds[level] : self.bounds[level + 1]].copy()
        codes, values = _peel(table, self.seed, negligible * 1e-6)
        if np.abs(table).max() > negligible:
            return None
        # A crowded cell may spell an entry by chance. Peeling then finds its negative too.
        codes, same = np.unique(codes, return_inverse=True)
        values = np.bincount(same, values).astype(np.float64)
        entries = Entries(np.full_like(codes, level), *np.divmod(codes, 1 << COL_BITS), values)
        return entries[np.abs(values) > negligible]


@leaf
def _cell(seed: int, code: int, which: int, cells: int) -> int:
    third = cells // HASHES
    return which * third + int((hash64(seed + which, code) >> U(32)) * U(third) >> U(32))


@leaf
def _put(table: Floats, cell: int, code: int, value: float) -> None:
    table[cell, 0] += value
    for place in range(DIGITS):
        # Dividing by a power of two is exact, and keeps the four sums on one scale.
        table[cell, 1 + place] += value * (((code >> (place * DIGIT_BITS)) & (BASE - 1)) / BASE)


@leaf
def _spell(table: Floats, cell: int) -> int:
    """The fingerprint of a cell's only entry, or -1 if it is plain that there are several."""
    code = 0
    for place in range(DIGITS):
        digit = table[cell, 1 + place] / table[cell, 0] * BASE
        if not -0.5 < digit < BASE - 0.5 or abs(digit - round(digit)) > 0.1:
            return -1
        code |= round(digit) << (place * DIGIT_BITS)
    return code


@kernel
def _add(cells: Floats, bounds: Ints, seed: int, levels: Ints, codes: Ints, values: Floats) -> None:
    for i in range(len(codes)):
        start, end = bounds[levels[i]], bounds[levels[i] + 1]
        for which in range(HASHES):
            _put(cells, start + _cell(seed, codes[i], which, end - start), codes[i], values[i])


@kernel
def _peel(table: Floats, seed: int, rounding: float) -> tuple[Ints, Floats]:
    cells, found = len(table), 0
    codes, values = np.empty(2 * cells, np.int64), np.empty(2 * cells)
    pending = list(range(cells))
    while pending and found < len(codes):
        cell = pending.pop()
        value = table[cell, 0]
        code = _spell(table, cell) if abs(value) > rounding else -1
        if code < 0 or _cell(seed, code, cell // (cells // HASHES), cells) != cell:
            continue
        codes[found], values[found] = code, value
        found += 1
        for which in range(HASHES):
            pending.append(_cell(seed, code, which, cells))
            _put(table, pending[-1], code, -value)
    return codes[:found], values[:found]

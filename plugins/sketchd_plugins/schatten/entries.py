"""Entries under random fingerprints. A norm needs to know which keys are equal, not their names."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd import UpdateBatch
from sketchd.toolkit import Floats, Ints, derive, words

ROW_BITS, COL_BITS = 27, 36


@dataclass(frozen=True)
class Entries:
    """A row's fingerprint tells it from the other rows of its level; a column's, from all."""

    levels: Ints
    rows: Ints
    cols: Ints
    values: Floats

    @classmethod
    def of(cls, batch: UpdateBatch, seed: int, depth: int) -> Entries:
        """Level 0 gets half of the rows, level 1 a quarter, and the last one what is left."""
        rows = words(derive(seed, "rows"), batch.rows.ids)
        cols = words(derive(seed, "cols"), batch.cols.ids)
        coins = rows | np.uint64(1 << (depth - 1))
        levels = np.bitwise_count(~coins & (coins - np.uint64(1))).astype(np.int64)
        rows >>= np.uint64(64 - ROW_BITS)
        cols >>= np.uint64(64 - COL_BITS)
        return cls(levels, rows.view(np.int64), cols.view(np.int64), batch.values)

    @classmethod
    def concatenate(cls, pieces: Iterable[Entries]) -> Entries:
        nothing = (*np.zeros((3, 0), np.int64), np.zeros(0))
        columns = zip(nothing, *(piece.columns for piece in pieces), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def columns(self) -> tuple[Ints, Ints, Ints, Floats]:
        return self.levels, self.rows, self.cols, self.values

    @property
    def codes(self) -> Ints:
        """The row's fingerprint and the column's in one number."""
        return self.rows << COL_BITS | self.cols

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> Entries:
        return Entries(self.levels[which], self.rows[which], self.cols[which], self.values[which])

    def __neg__(self) -> Entries:
        return Entries(self.levels, self.rows, self.cols, -self.values)


def shares(depth: int) -> Floats:
    """The chance that a row is on each level."""
    return 0.5 ** np.minimum(np.arange(1, depth + 1), depth - 1)

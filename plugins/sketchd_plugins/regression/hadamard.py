"""Sketch and solve with the fast Johnson-Lindenstrauss transform. Sarlós 2006, Theorems 3, 12."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sketchd import Keys, UpdateBatch
from sketchd.toolkit import Floats, Ints, KeyedTable, Projection, derive, kernel, leaf, words
from sketchd_plugins.regression.one_pass import SketchAndSolve

U = np.uint64


class Hadamard(SketchAndSolve):
    """The promise of `sign`, at log(`size`) an update where row keys are consecutive integers.

    >>> import sketchd
    >>> rows = [[1, 3], [2, 6], [5, 15]]
    >>> result = sketchd.solve("regression", rows, method="hadamard", target=1).result
    >>> round(result["coefficients"]["0"], 6)
    3.0
    """

    method = "hadamard"

    def projection(self, seed: int) -> Projection:
        return SampledHadamard(seed, self.size)


@dataclass(frozen=True)
class SampledHadamard(Projection):
    """PHD: random signs D, the Hadamard matrix H of order 2⁶⁴, and a sample P of its rows.

    H[i, j] is −1 to the number of bits that i and j share. So H is a Kronecker product: a block
    of keys that differ only in their low bits takes one small fast transform, and each sampled
    row a sign from the high bits.
    """

    @property
    def block(self) -> int:
        return 1 << (self.size - 1).bit_length()

    @cached_property
    def _sample(self) -> Any:
        """Rows of H with distinct low bits, so that they are orthogonal within a block."""
        high = words(derive(self.seed, "sample"), np.arange(self.size)) & ~U(self.block - 1)
        return high | self._shuffled("sample order")[: self.size]

    @cached_property
    def _places(self) -> Any:
        # Consecutive columns of H would be a subgroup, on which sampled rows coincide.
        return self._shuffled("places")

    def _shuffled(self, label: str) -> Any:
        return np.argsort(words(derive(self.seed, label), np.arange(self.block))).astype(U)

    def _locate(self, keys: Keys) -> tuple[Any, Floats]:
        """Each key's column of H, and its sign in D."""
        low = self.block - 1
        high = words(derive(self.seed, "blocks"), keys.ids & ~low) & ~U(low)
        signs = 1.0 - 2.0 * (words(derive(self.seed, "signs"), keys.ids) & U(1))
        return high | self._places[keys.ids & low], signs

    def matrix(self, keys: Keys) -> Floats:
        columns, signs = self._locate(keys)
        shared = np.bitwise_count(columns[:, None] & self._sample)
        return np.asarray(signs[:, None] * (1.0 - 2.0 * (shared & 1)))

    def project_rows(self, batch: UpdateBatch, into: KeyedTable) -> None:
        out, slots = into.locate(batch.cols)
        columns, signs = self._locate(batch.rows)
        # Updates are grouped by their block and their column of the data.
        _, blocks = Keys.of(batch.rows.ids & ~(self.block - 1)).distinct
        _, groups = Keys.of(blocks * len(out) + slots).distinct
        order, ends = np.argsort(groups), np.cumsum(np.bincount(groups))
        values = (signs * batch.values)[order]
        _transform(out, slots[order], columns[order], values, ends, self._sample, self.block)


@leaf
def _entry(i: np.uint64, j: np.uint64) -> float:
    shared = i & j
    for shift in (32, 16, 8, 4, 2, 1):
        shared ^= shared >> U(shift)
    return -1.0 if shared & U(1) else 1.0


@leaf
def _walsh_hadamard(line: Floats) -> None:
    half = 1
    while half < len(line):
        for start in range(0, len(line), 2 * half):
            for i in range(start, start + half):
                a, b = line[U(i)], line[U(i + half)]
                line[U(i)], line[U(i + half)] = a + b, a - b
        half *= 2


@kernel
def _transform(
    out: Floats, slots: Ints, columns: Any, values: Floats, ends: Ints, sample: Any, block: int
) -> None:
    line, low, start = np.empty(block), U(block - 1), 0
    for end in ends:
        target = out[slots[start]]
        if end - start < 32:  # Too few to pay for a transform.
            for i in range(start, end):
                column, value = columns[i], values[i]
                for j in range(len(sample)):
                    target[j] += value * _entry(sample[j], column)
        else:
            line[:] = 0.0
            for i in range(start, end):
                line[columns[i] & low] += values[i]
            _walsh_hadamard(line)
            high = columns[start] & ~low
            for j in range(len(sample)):
                target[j] += line[sample[j] & low] * _entry(sample[j], high)
        start = end

"""Fingerprints of updates, which show whether a replay has the data that the first pass had."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.hashing import hash64, to_uniform
from sketchd.native import Floats, Ints, fallback, kernel

# A share of the values' total size. It leaves room for a caller's own long sums.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class InputFingerprint:
    """Some updates, in a few numbers that do not depend on their order.

    Args:
        checksum: The sum of a hash of each update.
        projection: The sum of the values, with a random weight for each entry. It is the same
            for all updates that add up to one matrix.
        magnitude: The sum of the values' absolute sizes, which bounds the rounding.
    """

    checksum: int = 0
    projection: float = 0.0
    magnitude: float = 0.0

    def including(self, batch: UpdateBatch) -> InputFingerprint:
        sums = _weighted_sum(batch.input, batch.rows.ids, batch.cols.ids, batch.values)
        return self + InputFingerprint(checksum(batch, 0), *sums)

    def __add__(self, other: InputFingerprint) -> InputFingerprint:
        return InputFingerprint(
            (self.checksum + other.checksum) % 2**64,
            self.projection + other.projection,
            self.magnitude + other.magnitude,
        )

    def matches(self, other: InputFingerprint) -> bool:
        """Whether these are the same updates, or else add up to the same, within rounding."""
        gap, magnitude = abs(self.projection - other.projection), self.magnitude + other.magnitude
        return self.checksum == other.checksum or gap <= _ROUNDING * magnitude


def checksum(batch: UpdateBatch, so_far: int) -> int:
    """Adds a hash of every update, so that order and batching leave the sum the same."""
    bits = batch.values.view(np.int64)
    return (so_far + int(_hash_sum(batch.input, batch.rows.ids, batch.cols.ids, bits))) % 2**64


@fallback(lambda call: len(call.rows))
@kernel
def _hash_sum(seed: int, rows: Ints, cols: Ints, values: Ints) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(rows)):
        total += hash64(hash64(hash64(seed, rows[i]), cols[i]), values[i])
    return total


@fallback(lambda call: len(call.rows))
@kernel
def _weighted_sum(seed: int, rows: Ints, cols: Ints, values: Floats) -> tuple[float, float]:
    total = magnitude = 0.0
    for i in range(len(rows)):
        total += values[i] * (2 * to_uniform(hash64(hash64(seed, rows[i]), cols[i])) - 1)
        magnitude += abs(values[i])
    return total, magnitude

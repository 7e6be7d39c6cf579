"""What shows whether a replay has the data that the first pass had."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.native import Floats, Ints, kernel
from sketchd.toolkit.hashing import hash64, to_uniform

# A share of the values' total size. It leaves room for a caller's own long sums.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class InputFingerprint:
    """Some updates, in a few numbers that do not depend on their order.

    `fingerprint` is the sum of the values with a random weight for each entry, so it is the same
    for all updates that add up to one matrix. `turnover` is the sum of their sizes.
    """

    checksum: int = 0
    fingerprint: float = 0.0
    turnover: float = 0.0

    def including(self, batch: UpdateBatch) -> InputFingerprint:
        sums = _weighted_sum(batch.input, batch.rows.ids, batch.cols.ids, batch.values)
        return self + InputFingerprint(checksum(batch, 0), *sums)

    def __add__(self, other: InputFingerprint) -> InputFingerprint:
        return InputFingerprint(
            (self.checksum + other.checksum) % 2**64,
            self.fingerprint + other.fingerprint,
            self.turnover + other.turnover,
        )

    def matches(self, other: InputFingerprint) -> bool:
        """Whether these are the same updates, or else add up to the same, within rounding."""
        gap, turnover = abs(self.fingerprint - other.fingerprint), self.turnover + other.turnover
        return self.checksum == other.checksum or gap <= _ROUNDING * turnover


def checksum(batch: UpdateBatch, so_far: int) -> int:
    """Adds a hash of every update, so that order and batching leave the sum the same."""
    bits = batch.values.view(np.int64)
    return (so_far + int(_hash_sum(batch.input, batch.rows.ids, batch.cols.ids, bits))) % 2**64


@kernel
def _hash_sum(seed: int, rows: Ints, cols: Ints, values: Ints) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(rows)):
        total += hash64(hash64(hash64(seed, rows[i]), cols[i]), values[i])
    return total


@kernel
def _weighted_sum(seed: int, rows: Ints, cols: Ints, values: Floats) -> tuple[float, float]:
    total = turnover = 0.0
    for i in range(len(rows)):
        total += values[i] * (2 * to_uniform(hash64(hash64(seed, rows[i]), cols[i])) - 1)
        turnover += abs(values[i])
    return total, turnover

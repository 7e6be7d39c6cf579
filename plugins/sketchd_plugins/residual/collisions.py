"""What a sparse projection may have hidden, where single keys carry whole directions.

Two such keys that share a bucket lose part of a singular value, or with all buckets shared, the
whole of one. The sketch cannot tell whether that happened, but it does show such keys.
"""

import numpy as np
from scipy.special import pdtrc

from sketchd import Keys
from sketchd.toolkit import DenseSigns, Floats, SparseSigns, derive


def hidden_residual(core: Floats, values: Floats, side: SparseSigns, k: int, delta: float) -> float:
    """The singular value to allow for, or 0 if collisions are too rare to count against delta.

    It is twice the one seen, since a collision on each side can take half of that.
    """
    rank, nonzeros = int(np.count_nonzero(values)), side.nonzeros
    if k == 0 or rank == 0:
        return 0.0
    lost = max(k + 1 - rank, 1)
    keys = np.array(_lone_buckets(core / values[0], min(k + 1, rank), side.seed)) / nonzeros
    pairs = np.maximum(keys * (keys - 1) / 2, 0).sum()
    meet = nonzeros / side.size
    # The expected numbers of pairs that share some bucket, and all buckets with like signs.
    partial, complete = pairs * meet * nonzeros, pairs * meet * (meet / 2) ** (nonzeros - 1)
    if pdtrc(lost - 1, complete) > delta / 4:
        return 2 * float(values[min(k, rank) - 1])
    return 2 * float(values[k]) if partial > delta / 4 else 0.0


def _lone_buckets(core: Floats, directions: int, seed: int) -> list[int]:
    """On each side, the buckets with far more leverage in the top directions than is usual."""
    right = DenseSigns(derive(seed, "start"), directions).matrix(Keys.of(range(len(core))))
    for _ in range(3):
        left = np.linalg.qr(core @ right)[0]
        right = np.linalg.qr(core.T @ left)[0]
    threshold = max(0.4, 2 * directions / len(core))
    return [int(np.sum((basis**2).sum(axis=1) > threshold)) for basis in (left, right)]

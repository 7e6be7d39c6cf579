"""How many cells of a row are not zero, for any row, in fixed memory and with deletions.

Each cell is hashed to a level, where level l gets a share of 2^-(l+1), and there to one of its
row's counters. Rows draw their counters from one shared table. A row with many cells has few
counters at zero, down to a level that tells their number. Columns are counted likewise.
"""

import numpy as np

from sketchd.toolkit import Floats, Ints, Mask, hash64, kernel, leaf

U = np.uint64
LEVELS = 16
#: A key's counters on each level. This many give an error of about a tenth.
_COUNTERS = 64
_SHARES = 2.0 ** -np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1)
_CANDIDATES = np.unique(np.geomspace(1, 1e7, 400).round()) - 1


def estimate(table: Floats, seed: int, keys: Ints) -> tuple[Floats, Floats]:
    """The posterior mean and variance of each key's number of cells."""
    sizes = np.abs(table)
    is_used = sizes > 1e-13 * sizes.max()  # Deleting fractions leaves their rounding.
    used = _count_used(is_used, seed, keys)
    # A counter is zero if the other keys missed it, and so did each of this key's cells.
    missed = np.maximum(1 - is_used.mean(axis=1), 0.5 / table.shape[1])
    log_zero = np.log(missed) - _CANDIDATES[:, None] * _SHARES / _COUNTERS - 1e-9
    likelihood = (_COUNTERS - used) @ log_zero.T + used @ np.log(-np.expm1(log_zero)).T
    weights = np.exp(likelihood - likelihood.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ _CANDIDATES
    return mean, np.maximum(weights @ _CANDIDATES**2 - mean**2, 0)


@leaf
def _column(key_seed: np.uint64, level: int, counter: int, width: int) -> int:
    bits = hash64(key_seed, level * _COUNTERS + counter)
    return int(((bits >> U(32)) * U(width)) >> U(32))


@kernel
def add(table: Floats, seed: int, keys: Ints, cells: Ints, values: Floats) -> None:
    """`cells` are hashes of the (row, col) pairs, and `keys` the ids of their rows."""
    for i in range(len(keys)):
        bits = cells[i]
        chosen = bits >> 16 | 1 << LEVELS - 1
        # The level is the count of trailing zeros, which is the exponent of the lowest bit.
        level = int(np.float64(chosen & -chosen).view(np.int64) >> 52) - 1023
        at = _column(hash64(seed, keys[i]), level, bits & (_COUNTERS - 1), table.shape[1])
        # A whole weight keeps +1 and −1 from cancelling, and integers exact.
        table[U(level), U(at)] += values[i] * (1 + ((bits >> 8) & 0xFF))


@kernel
def _count_used(is_used: Mask, seed: int, keys: Ints) -> Floats:
    used = np.zeros((len(keys), LEVELS))
    for i in range(len(keys)):
        key_seed = hash64(seed, keys[i])
        for level in range(LEVELS):
            for counter in range(_COUNTERS):
                used[i, level] += is_used[
                    level, _column(key_seed, level, counter, is_used.shape[1])
                ]
    return used

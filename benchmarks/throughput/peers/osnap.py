"""The sketch of `residual` in NumPy, with the same hashes, so that the states can be compared."""

from operator import attrgetter

import msgspec
import numpy as np

SIZE, HALF = 100, 50
U = np.uint64


class Update(msgspec.Struct, gc=False):
    row: int
    col: int
    value: float


class Osnap:
    def __init__(self, row_seed, col_seed):
        self.seeds, self.core = (row_seed, col_seed), np.zeros(SIZE * SIZE)

    def add_updates(self, updates):
        fields = {"row": np.int64, "col": np.int64, "value": np.float64}
        self.add(
            *(np.fromiter(map(attrgetter(f), updates), fields[f], len(updates)) for f in fields)
        )

    def add(self, rows, cols, values):
        left, right = map(nonzeros, self.seeds, (rows, cols))
        for i, row_signs in left:
            start, signed = i * SIZE, row_signs * values
            for j, col_signs in right:
                self.core += np.bincount(start + j, signed * col_signs, SIZE * SIZE)


def nonzeros(seed, keys):
    """A bucket and a sign in each half of the sketch, from the two halves of a SplitMix64 word."""
    z = U(seed) + keys.view(U) * U(0x9E3779B97F4A7C15)
    z = (z ^ z >> U(30)) * U(0xBF58476D1CE4E5B9)
    z = (z ^ z >> U(27)) * U(0x94D049BB133111EB)
    z = (z ^ z >> U(31)).view(np.int64)
    halves = z & 0xFFFFFFFF, z >> 32 & 0xFFFFFFFF
    return [(n * HALF + ((h >> 1) * HALF >> 31), 1 - 2 * (h & 1)) for n, h in enumerate(halves)]

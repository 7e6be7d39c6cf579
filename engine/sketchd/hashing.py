"""Randomness as a function of (seed, key). Snapshots depend on every constant here.

Word 0 of a key is output number `id` of the SplitMix64 generator started at the seed, and word
j is output j of the one started at word 0.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray

from sketchd.native import Floats, Ints, fallback, kernel, leaf

U = np.uint64
GOLDEN = U(0x9E3779B97F4A7C15)


def derive(seed: int, *labels: str | int) -> int:
    """An independent seed for each use: 63 bits of the BLAKE2b of "seed/label/..."."""
    path = "/".join(map(str, (seed, *labels)))
    return int.from_bytes(hashlib.blake2b(path.encode(), digest_size=8).digest(), "little") >> 1


@leaf
def hash64(seed: int | np.uint64, key: int | np.uint64) -> np.uint64:
    """64 random bits. Callable from a plugin's own kernels."""
    z = U(seed) + U(key) * GOLDEN
    z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
    return z ^ (z >> U(31))


@leaf
def word(seed: int, key: int, j: int) -> np.uint64:
    """Word j of the key's endless supply."""
    first = hash64(seed, key)
    return first if j == 0 else hash64(first, j)


@leaf
def to_uniform(bits: np.uint64) -> float:
    """A number strictly between 0 and 1."""
    return (float(bits >> U(12)) + 0.5) * 2.0**-52


@fallback(lambda call: len(call.ids) // 2)
@kernel
def words(seed: int, ids: Ints) -> NDArray[np.uint64]:
    """Word 0 of each key."""
    out = np.empty(len(ids), np.uint64)
    for i in range(len(ids)):
        out[i] = hash64(seed, ids[i])
    return out


@fallback(lambda call: len(call.ids) * call.count)
@kernel
def uniforms(seed: int, ids: Ints, count: int) -> Floats:
    """A row of `count` uniform numbers for each key."""
    out = np.empty((len(ids), count))
    for i in range(len(ids)):
        for j in range(count):
            out[i, j] = to_uniform(word(seed, ids[i], j))
    return out

"""Large arrays: growing them at their end, and working through them in blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_LARGE = 32 * 2**20
#: The numbers in a block. Temporary arrays of this size are cheap, and stay in the cache.
BLOCK = 2**19


def row_blocks(height: int, width: int) -> Iterator[slice]:
    """Slices that cover a matrix's rows, a few megabytes at a time."""
    step = max(1, BLOCK // max(width, 1))
    return (slice(start, min(start + step, height)) for start in range(0, height, step))


def with_room(array: Any, used: int, needed: int) -> Any:
    """The array itself if it has `needed` rows, or else a longer one with its `used` rows."""
    if needed <= len(array):
        return array
    # Unused room is untouched zero pages, which take no memory until written. A large array
    # reserves much of it, because updates wait while the array is moved.
    factor = 64 if array.nbytes >= _LARGE else 2
    try:
        grown = np.zeros((max(needed, factor * len(array)), *array.shape[1:]), array.dtype)
    except MemoryError:
        grown = np.zeros((max(needed, 2 * len(array)), *array.shape[1:]), array.dtype)
    grown[:used] = array[:used]
    return grown

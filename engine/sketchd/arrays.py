"""Arrays that grow at their end."""

from typing import Any

import numpy as np

_LARGE = 32 * 2**20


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

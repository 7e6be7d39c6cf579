"""Memory that one thread makes ready for another to copy a sketch's large arrays into.

A virtual machine can take seconds to back a gigabyte of fresh pages, and a tenth of a second to
copy one. Updates wait for the copy, and need not wait for the pages.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from mmap import PAGESIZE
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchd.errors import Stopped

Buffer = NDArray[np.uint8]

#: From this size on, an array's memory comes fresh from the system each time.
LARGE = 32 * 2**20

_lent: ContextVar[list[Buffer]] = ContextVar("lent")


def large_arrays(sketch: object) -> list[NDArray[Any]]:
    arrays = (value for value in vars(sketch).values() if type(value) is np.ndarray)
    return [a for a in arrays if a.nbytes >= LARGE and a.flags.c_contiguous and a.dtype != object]


def large_sizes(sketches: Iterable[object]) -> list[int]:
    return [array.nbytes for sketch in sketches for array in large_arrays(sketch)]


def touched(size: int, stop: Event) -> Buffer:
    buffer = np.empty(size, np.uint8)
    for start in range(0, size, LARGE):
        if stop.is_set():
            raise Stopped
        buffer[start : start + LARGE : PAGESIZE] = 0
    return buffer


@contextmanager
def lending(buffers: list[Buffer]) -> Iterator[None]:
    """Let `copied_arrays` on this thread use up the buffers."""
    token = _lent.set(buffers)
    try:
        yield
    finally:
        _lent.reset(token)


def copied_arrays(sketch: object) -> dict[int, Any]:
    """A memo for `deepcopy`, with those large arrays that a lent buffer fits."""
    buffers, memo = _lent.get([]), {}
    for array in large_arrays(sketch):
        if array.nbytes in (sizes := [len(buffer) for buffer in buffers]):
            buffer = buffers.pop(sizes.index(array.nbytes))
            memo[id(array)] = twin = buffer.view(array.dtype).reshape(array.shape)
            twin[...] = array
    return memo

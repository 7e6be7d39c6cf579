"""Has the operating system back memory before a task copies a large state into it.

A virtual machine can take two seconds to back a gigabyte of fresh pages, and a fraction of that
to copy one. Pages that were just freed are still backed, and are the first to be handed out again.
So the thread that wants a copy touches and frees that much, and updates wait for the copy alone.
"""

from mmap import PAGESIZE
from threading import Event

import numpy as np

from sketchd.errors import Stopped
from sketchd.run.tuning import trim_heap

#: Smaller arrays reuse the allocator's own memory.
BLOCK_BYTES = 32 * 2**20


def prefault(size: int, stop: Event) -> None:
    """Touch about `size` bytes and free them. Raises `Stopped` between blocks."""
    if size >= BLOCK_BYTES:
        trim_heap()
    buffer = np.empty(size - size % BLOCK_BYTES, np.uint8)
    for start in range(0, len(buffer), BLOCK_BYTES):
        if stop.is_set():
            raise Stopped
        buffer[start : start + BLOCK_BYTES : PAGESIZE] = 0

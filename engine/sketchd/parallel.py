"""Pools that decompress and decode. Compiled code and the libraries run there without the GIL."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

_USABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
#: Capped, since one thread fetches for them all, and each holds megabytes of messages.
CORES = min(_USABLE or 1, 16)


def new_pool(name: str) -> ThreadPoolExecutor:
    """Up to a thread for each core, each started when it is first needed."""
    return ThreadPoolExecutor(CORES, f"sketchd-{name}")


def chain_ahead(pool: Executor, iterators: Sequence[Iterator[T]]) -> Iterator[T]:
    """Like `itertools.chain`, but the pool makes the first items of the next few iterators."""
    if len(iterators) == 1:
        yield from iterators[0]
        return
    upcoming = ((pool.submit(list, islice(items, 1)), items) for items in iterators)
    started = deque(islice(upcoming, CORES))
    while started:
        first, rest = started.popleft()
        made = first.result()
        started += islice(upcoming, 1)
        yield from made
        yield from rest

"""The threads that decompress and decode. Their compiled code and libraries run without the GIL."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def pool(name: str) -> ThreadPoolExecutor:
    """A thread for each core, started on demand. No task in it may wait for another."""
    return ThreadPoolExecutor(CORES, f"sketchd-{name}")


def chain_ahead(name: str, iterators: Iterable[Iterator[T]]) -> Iterator[T]:
    """Like `chain.from_iterable`, with the first items of the next few made in a pool."""
    started: deque[tuple[Future[list[T]], Iterator[T]]] = deque()
    upcoming = iter(iterators)
    while True:
        for items in islice(upcoming, CORES - len(started)):
            started.append((pool(name).submit(list, islice(items, 1)), items))
        if not started:
            return
        first, rest = started.popleft()
        yield from first.result()
        yield from rest

"""Runs a generator on a thread of its own, a little ahead of whoever reads it."""

from collections.abc import Generator
from contextlib import closing, suppress
from queue import Empty, Queue
from threading import Event, Thread
from typing import Any, TypeVar

T = TypeVar("T")

_END = object()


def prefetch(items: Generator[T, None, None], depth: int = 2) -> Generator[T, None, None]:
    """The same items, at most `depth` ahead, and then the same exception if there is one."""
    ready: Queue[Any] = Queue(depth)
    is_abandoned = Event()

    def produce() -> None:
        try:
            with closing(items):
                for item in items:
                    ready.put(item)
                    if is_abandoned.is_set():
                        return
            ready.put(_END)
        except BaseException as error:
            ready.put(error)

    Thread(target=produce, name="sketchd-fetch", daemon=True).start()
    try:
        while (item := ready.get()) is not _END:
            if isinstance(item, BaseException):
                raise item
            yield item
    finally:
        is_abandoned.set()
        with suppress(Empty):  # Unblock the producer, so that it sees the event.
            while True:
                ready.get_nowait()

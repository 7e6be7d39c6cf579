from itertools import count
from threading import Event

import pytest

from sketchd.run.ingest.prefetch import prefetch


def test_items_come_in_order_and_then_the_error():
    def failing():
        yield from range(10)
        raise KeyError

    items = prefetch(failing())
    assert [next(items) for _ in range(10)] == list(range(10))
    with pytest.raises(KeyError):
        next(items)


def test_closing_it_closes_the_source():
    is_closed = Event()

    def endless():
        try:
            yield from count()
        finally:
            is_closed.set()

    items = prefetch(endless())
    next(items)
    items.close()
    assert is_closed.wait(30)

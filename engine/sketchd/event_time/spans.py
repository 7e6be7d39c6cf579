"""Ranges of event time."""

from typing import NamedTuple


class Span(NamedTuple):
    """Epoch milliseconds from `start` up to `end`."""

    start: int
    end: int

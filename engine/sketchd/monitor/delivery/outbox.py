"""The events that one receiver has yet to accept."""

from collections import Counter
from collections.abc import Iterable
from threading import Lock
from typing import Any

Event = dict[str, Any]


def subject(event: Event) -> tuple[str, str | None]:
    """What fires and resolves: one group, under one rule."""
    return event["alert"], event["group"]


class Outbox:
    """A queue that emitters add to and one sender takes from. Any thread may read `events`."""

    def __init__(self, events: Iterable[Event] = ()) -> None:
        self.events = tuple(events)
        self._lock = Lock()

    def add(self, events: Iterable[Event], limit: int) -> int:
        """Returns how many events were dropped to stay within the limit."""
        with self._lock:
            queued = [*self.events, *events]
            excess = max(0, len(queued) - limit)
            self.events = tuple(_without(queued, excess) if excess else queued)
        return excess

    def remove(self, event: Event) -> None:
        with self._lock:
            self.events = tuple(other for other in self.events if other is not event)


def _without(events: list[Event], count: int) -> list[Event]:
    """Drop the oldest, but a subject's latest event only when no other is left.

    So a receiver that comes back still learns where every alert stands.
    """
    remaining, kept = Counter(map(subject, events)), []
    for event in events:
        remaining[subject(event)] -= 1
        if count and remaining[subject(event)]:
            count -= 1
        else:
            kept.append(event)
    return kept[count:]

"""All of a job's receivers, from the start of a run to its end."""

import logging
import time
from collections.abc import Callable, Mapping

from sketchd.config import Receiver
from sketchd.errors import SketchdError
from sketchd.monitor.alert_store import AlertStore
from sketchd.monitor.delivery.outbox import Event
from sketchd.monitor.delivery.sender import Sender

log = logging.getLogger(__name__)

#: A run that has read its input gives up once no event has gone out for this many seconds.
PATIENCE = 30
#: Seconds by which delivery may delay a stop.
_GRACE = 2


class Receivers:
    """A sender for each, so that one that is down delays no other.

    Args:
        receivers: The config's tables, by name.
        store: Holds the outboxes.
        job: The job's name.
    """

    def __init__(self, receivers: Mapping[str, Receiver], store: AlertStore, job: str) -> None:
        for name in store.outboxes.keys() - receivers.keys():
            if count := len(store.outboxes.pop(name).events):
                log.warning(
                    "receivers.%s is gone, so its %d waiting events are dropped", name, count
                )
        self.senders = [Sender(name, table, store, job) for name, table in receivers.items()]

    def start(self, guard: Callable[[], None]) -> None:
        """Each sender begins with what the last run left in its outbox."""
        for sender in self.senders:
            sender.start(guard)

    def submit(self, events: list[Event]) -> None:
        for sender in self.senders if events else ():
            sender.submit(events)

    def problems(self) -> list[str]:
        return [problem for sender in self.senders if (problem := sender.problem())]

    def finish(self) -> None:
        """For a run that has read its input: deliver all, and raise if any is left or lost."""
        delivered, deadline = -1, 0.0
        while any(sender.outbox.events for sender in self.senders):
            if delivered != (delivered := sum(sender.delivered for sender in self.senders)):
                deadline = time.monotonic() + PATIENCE
            if time.monotonic() > deadline:
                break
            time.sleep(0.02)
        failures = [
            f"receivers.{sender.name}: {count:,} alert event(s) were not delivered: "
            + (sender.error or ("see the log" if sender.dropped else "it did not answer"))
            for sender in self.senders
            if (count := len(sender.outbox.events) + sender.dropped)
        ]
        if failures:
            raise SketchdError("\n".join(failures))

    def close(self) -> None:
        """Give the receivers that are working a moment. The rest waits for the next start."""
        deadline = time.monotonic() + _GRACE
        for sender in self.senders:
            while sender.outbox.events and not sender.error and time.monotonic() < deadline:
                time.sleep(0.02)
            sender.close()

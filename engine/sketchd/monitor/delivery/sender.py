"""The thread that serves one receiver."""

import logging
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from sketchd.config import Receiver
from sketchd.errors import Stopped
from sketchd.monitor.alert_store import AlertStore
from sketchd.monitor.delivery.endpoint import DeliveryError, Endpoint
from sketchd.monitor.delivery.messages import for_alertmanager, for_slack
from sketchd.monitor.delivery.outbox import Event, Outbox
from sketchd.run.threads import Schedule

log = logging.getLogger(__name__)

#: Seconds between attempts: the first wait doubles up to the longest.
FIRST_WAIT, LONGEST_WAIT = 0.5, 30
#: Seconds between repeats of firing alerts, which Alertmanager resolves if it hears no more.
RESEND = 30
#: A message that is refused this many times running is dropped, or it would block the rest.
REFUSALS = 5
_LONGEST_RETRY_AFTER = 600


class Sender:
    """Posts an outbox's events in order, and removes each once it is accepted.

    Other threads may read `error` and the counts.

    Args:
        name: The receiver's name, by which messages refer to it.
        receiver: Its table in the config.
        store: Holds its outbox, and the alerts that are firing.
        job: The default for Alertmanager's `job` label.
    """

    def __init__(self, name: str, receiver: Receiver, store: AlertStore, job: str) -> None:
        self.name, self._receiver, self._store = name, receiver, store
        self.outbox = store.outboxes.setdefault(name, Outbox())
        #: Why the last attempt failed, if it did.
        self.error: str | None = None
        self.delivered = self.failures = self._refused = self._overflowed = 0
        #: `dropped`, as it was when the receiver last accepted an event and had none waiting.
        self._dropped_before = 0
        self._endpoint = Endpoint(name, receiver)
        self._labels = {"job": job, **receiver.labels}
        self._wake, self._closed = threading.Event(), threading.Event()

    @property
    def dropped(self) -> int:
        return self._refused + self._overflowed

    def start(self, guard: Callable[[], None]) -> None:
        """`guard` runs right before each post, and raises `Stopped` to end the thread."""

        def run() -> None:
            with suppress(Stopped):
                self._run()

        self._guard = guard
        threading.Thread(target=run, name=f"sketchd-send-{self.name}", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._wake.set()
        self._save()

    def submit(self, events: Iterable[Event]) -> None:
        """Never waits. One thread at a time may call it."""
        limit = self._receiver.max_pending
        dropped = self.outbox.add(self._wanted(events), limit)
        if dropped and self.dropped == self._dropped_before:
            log.error(
                "receivers.%s: over %d events are waiting, so the oldest are being dropped; "
                "mend the receiver, or raise `max_pending`",
                self.name,
                limit,
            )
        self._overflowed += dropped
        self._wake.set()

    def problem(self) -> str | None:
        waiting, dropped = len(self.outbox.events), self.dropped - self._dropped_before
        if not (self.error or dropped):
            return None
        counts = f"{waiting:,} waiting" + (f", {dropped:,} dropped" if dropped else "")
        return f"receivers.{self.name}: alerts are not getting through ({counts})" + (
            f": {self.error}" if self.error else ""
        )

    def _run(self) -> None:
        saving = Schedule(1)
        while not self._closed.is_set():
            self._wake.clear()
            if events := self.outbox.events:
                self._deliver(events[0])
                if self.outbox.events:
                    saving.run_if_due(self._save)
                else:
                    self._save()
            else:
                self._resend_firing()
                self._wake.wait(RESEND)

    def _deliver(self, event: Event) -> None:
        wait, refusals = FIRST_WAIT, 0
        while error := self._attempt(self._message(event)):
            refusals = refusals + 1 if error.is_refusal else 0
            if refusals == REFUSALS:
                said = f"alert {event['alert']} {event['state']}: {event['summary']}"
                log.error("receivers.%s keeps refusing this, so it is dropped: %s", self.name, said)
                self._refused += 1
                self.outbox.remove(event)
                return
            if self._closed.wait(max(wait, min(error.retry_after, _LONGEST_RETRY_AFTER))):
                return
            wait = min(2 * wait, LONGEST_WAIT)
        self.delivered += 1
        self.outbox.remove(event)
        if not self.outbox.events:
            self._dropped_before = self.dropped

    def _resend_firing(self) -> None:
        if self._receiver.type == "alertmanager":
            firing = self._wanted(self._store.firing)
            if firing or self.error:  # An empty list tells whether it is back.
                self._attempt([for_alertmanager(event, self._labels) for event in firing])

    def _attempt(self, message: Any) -> DeliveryError | None:
        self._guard()
        try:
            self._endpoint.post(message)
        except DeliveryError as error:
            if str(error) != self.error:
                log.warning("receivers.%s: cannot deliver, and will retry: %s", self.name, error)
            self.error, self.failures = str(error), self.failures + 1
            return error
        if self.error:
            log.info("receivers.%s: delivering again", self.name)
        self.error = None
        return None

    def _message(self, event: Event) -> Any:
        match self._receiver.type:
            case "slack":
                return for_slack(event)
            case "alertmanager":
                return [for_alertmanager(event, self._labels)]
        return event

    def _wanted(self, events: Iterable[Event]) -> list[Event]:
        rules = self._receiver.alerts
        return [event for event in events if rules is None or event["alert"] in rules]

    def _save(self) -> None:
        with suppress(OSError):  # At worst, the next start repeats some events.
            self._store.save_outboxes()

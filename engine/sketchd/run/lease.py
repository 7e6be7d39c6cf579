"""The right to be the active one of several engines, for a limited time."""

import time
from collections.abc import Callable, Sequence
from threading import Event

from sketchd.errors import Stopped
from sketchd.output.estimate import Estimate, Sink, publish_all


class Lease:
    """One term as the active engine. The group's thread renews it, and any thread may check it.

    Args:
        expires: The `time.monotonic()` before which no other engine can have been chosen.
    """

    def __init__(self, expires: float) -> None:
        self._expires, self._is_revoked = expires, False
        #: Ends the term's engine. It is also set for an orderly stop, which keeps the lease.
        self.stop = Event()

    @property
    def holds(self) -> bool:
        """Once false, it stays so."""
        if time.monotonic() >= self._expires:
            self.revoke()
        return not self._is_revoked

    def renew(self, expires: float) -> None:
        self._expires = expires

    def revoke(self) -> None:
        self._is_revoked = True
        self.stop.set()

    def check(self) -> None:
        """Call it right before anything that only the active engine may do."""
        if not self.holds:
            raise Stopped


class GuardedSink:
    """Runs a check, such as a lease's, right before each estimate goes to a sink."""

    def __init__(self, sink: Sink, guard: Callable[[], None]) -> None:
        self._sink, self._guard = sink, guard

    def publish(self, estimate: Estimate) -> None:
        self._guard()
        self._sink.publish(estimate)

    def publish_all(self, estimates: Sequence[Estimate]) -> None:
        """A sink that takes a batch gets it whole, after one check."""
        batches = [estimates] if hasattr(self._sink, "publish_all") else [[e] for e in estimates]
        for batch in batches:
            self._guard()
            publish_all(self._sink, batch)

"""Bounds what HTTP clients can take from the engine: connections, time, memory and CPU."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import Condition, Event, Lock

MAX_CONNECTIONS = 128
#: Seconds for a client to shake hands and send its request, and then to take the reply.
REQUEST_SECONDS, REPLY_SECONDS = 10.0, 60.0
#: Seconds for which a connection is not closed to make room for another.
_GRACE = 0.5
#: Bytes of replies that may wait for slow readers, besides the newest reply.
_MAX_UNSENT = 128 * 2**20


class CpuBudget:
    """A token bucket of CPU seconds. Clients share the GIL with the sketches.

    Args:
        share: The part of one core that the work may take in the long run.
        burst: The CPU seconds that it may take at once.
    """

    def __init__(self, share: float, burst: float) -> None:
        self._share, self._burst = share, burst
        self._lock, self._repaid_at = Lock(), 0.0

    def charge(self, cpu_seconds: float) -> None:
        with self._lock:
            self._repaid_at = max(self._repaid_at, time.monotonic()) + cpu_seconds / self._share

    @contextmanager
    def charging(self) -> Iterator[None]:
        started = time.thread_time()
        try:
            yield
        finally:
            self.charge(time.thread_time() - started)

    def wait(self, stop: Event) -> None:
        stop.wait(max(0, self._repaid_at - self._burst / self._share - time.monotonic()))


@dataclass
class _Client:
    accepted_at: float
    deadline: float
    unsent: int = 0


class OpenConnections:
    """Closes those that overstay, or whose room is needed. Their threads then end by themselves.

    Refusing newcomers instead would let idle clients lock the health checks out.
    """

    def __init__(self) -> None:
        self._clients: dict[socket.socket, _Client] = {}
        self._changed = Condition()

    def __contains__(self, connection: socket.socket) -> bool:
        return connection in self._clients

    def add(self, connection: socket.socket) -> None:
        """Waits, for a moment at most, until there is room."""
        with self._changed:
            while len(clients := self._clients) >= MAX_CONNECTIONS:
                old = [c for c in clients if time.monotonic() - clients[c].accepted_at > _GRACE]
                if old:
                    self._drop(min(old, key=lambda c: clients[c].deadline))
                else:
                    self._changed.wait(0.05)
            now = time.monotonic()
            self._clients[connection] = _Client(now, now + REQUEST_SECONDS)

    def note_reply(self, connection: socket.socket, size: int = 0) -> None:
        """Its request is in, and a reply of this many bytes, if it is made yet, is due."""
        with self._changed:
            if client := self._clients.get(connection):
                client.deadline, client.unsent = time.monotonic() + REPLY_SECONDS, size
            others = [c for c in self._clients if c is not connection]
            while sum(self._clients[c].unsent for c in others) > _MAX_UNSENT:
                others.sort(key=lambda c: self._clients[c].unsent)
                self._drop(others.pop())

    def remove(self, connection: socket.socket) -> None:
        with self._changed:
            self._clients.pop(connection, None)
            self._changed.notify()

    def drop_due(self, now: float) -> None:
        with self._changed:
            for connection in [c for c, client in self._clients.items() if client.deadline < now]:
                self._drop(connection)

    def _drop(self, connection: socket.socket) -> None:
        del self._clients[connection]
        with suppress(OSError):  # Not `SSLSocket.shutdown`, which would race with its thread.
            socket.socket.shutdown(connection, socket.SHUT_RDWR)

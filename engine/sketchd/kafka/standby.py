"""The consumer group in which whoever is assigned one chosen partition is the active engine."""

import struct
import time
from collections.abc import Callable
from threading import Event, Thread
from typing import Any

from kafka import ConsumerRebalanceListener, errors
from kafka.coordinator.assignors.abstract import AbstractPartitionAssignor
from kafka.protocol.consumer.metadata import (
    ConsumerProtocolAssignment,
    ConsumerProtocolSubscription,
)

from sketchd.config import Config
from sketchd.errors import ConfigError, SketchdError, Stopped
from sketchd.kafka.client import Connection
from sketchd.run.lease import Lease
from sketchd.run.status import BROKER_SILENCE

#: A member's rank: the generation in which it was last made active or -1, and its age in seconds.
_RANK = struct.Struct(">id")


class StandbyGroup:
    """A member of the group, with a thread of its own. It fetches nothing.

    The broker gives a member up no sooner than the session timeout after its last heartbeat. So a
    lease runs for that long from when a heartbeat that succeeded was sent.

    Args:
        config: The job. Its output topic exists, and gives the partition.
        stop: Is passed on to the lease. The membership itself lasts until `close`.
    """

    def __init__(self, config: Config, stop: Event) -> None:
        self.name, self._stop = f"{config.group}.standby", stop
        self._timeout = config.scale_out.session_timeout
        self._assignor = _KeepsTheActive(self._holds)
        #: The newest lease, which may have ended.
        self.lease: Lease | None = None
        #: As of the last heartbeat that succeeded, whose `time.monotonic()` is `_heard_at`.
        self.another_is_active, self._heard_at = False, time.monotonic()
        #: What ended the membership, if not `close`.
        self.error: Exception | None = None
        self._is_closed = False
        timeout_ms = round(1000 * self._timeout)
        self._connection = Connection(config.kafka, stop)
        self._consumer = self._connection.consumer(
            group_id=self.name,
            session_timeout_ms=timeout_ms,
            max_poll_interval_ms=timeout_ms,
            heartbeat_interval_ms=min(500, timeout_ms // 8),
            partition_assignment_strategy=[self._assignor],
        )
        self._watch_heartbeats()
        self._consumer.subscribe([config.output.topic], listener=_Pauses(self._consumer))
        self._threads = [
            Thread(target=work, name=f"sketchd-{name}", daemon=True)
            for name, work in (("standby", self._poll), ("lease", self._watch_lease))
        ]
        for thread in self._threads:
            thread.start()

    @property
    def trouble(self) -> str | None:
        """A rebalance may hold heartbeats up for one session timeout, which is no trouble."""
        is_silent = time.monotonic() - self._heard_at > self._timeout + BROKER_SILENCE
        return f"the group {self.name} is not answering" if is_silent else None

    def close(self) -> None:
        """Leave the group, so that another member takes over at once."""
        self._is_closed = True
        self._lose_lease()
        self._threads[0].join(2)

    def _lose_lease(self) -> None:
        if self.lease:
            self.lease.revoke()

    def _holds(self) -> bool:
        return self.lease is not None and self.lease.holds

    def _poll(self) -> None:
        try:
            while not self._is_closed:
                self._connection.retry(lambda: self._consumer.poll(100))
        except Stopped:
            pass
        except Exception as error:
            self.error = self._explain(error)
        finally:
            self._is_closed = True
            self._lose_lease()
            self._consumer.close(autocommit=False, timeout_ms=1000)

    def _watch_lease(self) -> None:
        """Stops an engine that is waiting, and so not checking. A poll may block for too long."""
        while not self._is_closed:
            if self._consumer.group_metadata().generation_id < 0:  # Evicted, or it has left.
                self._lose_lease()
            if (lease := self.lease) and lease.holds and self._stop.is_set():
                lease.stop.set()
            time.sleep(0.05)

    def _watch_heartbeats(self) -> None:
        """kafka-python has no hook for this. Its handler raises unless the heartbeat succeeded."""
        coordinator = self._consumer._coordinator
        handle = coordinator._handle_heartbeat_response

        def on_response(response: Any, sent_at: float) -> None:
            handle(response, sent_at)
            self._on_heartbeat(sent_at)

        coordinator._handle_heartbeat_response = on_response

    def _on_heartbeat(self, sent_at: float) -> None:
        self._heard_at = sent_at
        # An evicted consumer still lists its old partitions, so the generation must match too.
        generation = self._consumer.group_metadata().generation_id
        if generation != self._assignor.generation or generation < 0 or self._is_closed:
            return
        self.another_is_active = not self._assignor.is_chosen
        if self.another_is_active:
            self._lose_lease()
        elif self.lease and self._holds():
            self.lease.renew(sent_at + self._timeout)
        else:
            self.lease = Lease(sent_at + self._timeout)

    def _explain(self, error: Exception) -> Exception:
        cause = error.__context__ if isinstance(error, SketchdError) else error
        if isinstance(cause, errors.InvalidSessionTimeoutError):
            return ConfigError(
                f"scale_out.session_timeout: the broker refuses {self._timeout:g} s for the group "
                f"{self.name!r}. Most take from 6 s to 30 minutes."
            )
        if isinstance(cause, errors.GroupAuthorizationFailedError):
            return SketchdError(
                f"Kafka denied access: standby needs Read on the group {self.name!r}"
            )
        return error


class _KeepsTheActive(AbstractPartitionAssignor):  # type: ignore[misc]
    """Leaves the partition with the member that holds the lease, so a rebalance moves nothing.

    Failing that, it goes to the oldest member, which has had the longest to warm up.
    """

    name = "sketchd-standby"

    def __init__(self, holds_lease: Callable[[], bool]) -> None:
        self._holds_lease = holds_lease
        self._joined_at = time.monotonic()
        self.generation, self.is_chosen = -1, False

    def metadata(self, topics: set[str]) -> Any:
        generation = self.generation if self._holds_lease() else -1
        rank = _RANK.pack(generation, time.monotonic() - self._joined_at)
        return ConsumerProtocolSubscription(0, list(topics), rank)

    def assign(self, cluster: Any, members: list[Any]) -> dict[str, Any]:
        chosen = max(members, key=lambda member: _RANK.unpack(member.metadata.user_data))
        # Its own topic, as members differ in that while a change of config is rolled out.
        partition = [(chosen.metadata.topics[0], [0])]
        return {
            member.member_id: ConsumerProtocolAssignment(0, partition * (member is chosen), b"")
            for member in members
        }

    def on_assignment(self, assignment: Any, generation: int) -> None:
        self.generation, self.is_chosen = generation, bool(assignment.partitions())


class _Pauses(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer

    def on_partitions_assigned(self, assigned: set[Any]) -> None:
        for partition in assigned:
            self._consumer.pause(partition)
            self._consumer.seek(partition, 0)  # Or it would look for the group's offset.

    def on_partitions_revoked(self, revoked: set[Any]) -> None:
        """Every rebalance begins so. The lease runs on, as its holder gets the partition back."""

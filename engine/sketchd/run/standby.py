"""Stands by until the consumer group chooses this engine, and again whenever it loses that."""

import gc
import logging
import time
from collections.abc import Callable
from contextlib import closing, suppress
from threading import Event

from sketchd.checkpoint.opening import Bucket, UnreachableError
from sketchd.checkpoint.store import SupersededError
from sketchd.config import Config
from sketchd.errors import StateError, Stopped
from sketchd.kafka.acls import Acl
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.standby import StandbyGroup
from sketchd.run.lease import Lease
from sketchd.run.status import Status
from sketchd.run.warm_up import warm_up

log = logging.getLogger(__name__)

#: Seconds between warm-ups, which double: a new job has no input or snapshot to warm up on yet.
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 600.0


class Standby:
    """Runs on the main thread.

    Args:
        config: The job.
        status: Is reset after each term.
        stop: Ends the run.
        act: Runs the engine under a lease, given `accept_loss`. It returns if the job is done.
        accept_loss: Holds only if no other engine is active, so that it hides no later loss.
    """

    def __init__(
        self,
        config: Config,
        status: Status,
        stop: Event,
        act: Callable[[Lease, bool], None],
        accept_loss: bool,
    ) -> None:
        self._config, self._status, self._stop = config, status, stop
        self._act, self._accept_loss = act, accept_loss
        self._bucket = Bucket(config, KafkaLog.kind, status, stop)

    def run(self, acls: list[Acl]) -> None:
        """`acls` are checked at once, and not only when a takeover depends on them."""
        config = self._config
        self._bucket.prepare()
        with closing(KafkaLog(Connection(config.kafka, self._stop), config.limits)) as kafka:
            kafka.require(acls)
            kafka.create(config.output.topic)
            while True:
                try:
                    with closing(StandbyGroup(config, self._stop)) as group:
                        log.info("joining the group %s, which chooses one engine", group.name)
                        while not self._serve(self._await_lease(group, kafka)):
                            gc.collect()  # The last term's state, before the next loads its own.
                    return
                except UnreachableError as error:
                    log.error("%s; letting another engine try", error)
                    self._status.reset("standing by")
                    self._status.snapshot_error = str(error)

    def _serve(self, lease: Lease) -> bool:
        """One term. False if the lease was lost before the run was over."""
        log.info("this is now the active engine")
        self._status.reset("starting")
        accept_loss, self._accept_loss = self._accept_loss, False
        try:
            with suppress(Stopped):
                self._act(lease, accept_loss)
        except SupersededError:
            log.warning("another engine has committed to %s", self._config.state.url)
            lease.revoke()
        except StateError:
            if lease.holds:  # Otherwise it is about a last snapshot that could not have counted.
                raise
        if self._stop.is_set() or lease.holds:
            return True
        log.warning("this engine is no longer the active one")
        self._status.reset("standing by")
        return False

    def _await_lease(self, group: StandbyGroup, kafka: KafkaLog) -> Lease:
        status, is_standing_by = self._status, False
        warm_up_at, pause = 0.0, _FIRST_PAUSE
        while not (lease := group.lease) or not lease.holds:
            if group.error:
                raise group.error
            status.standby_error = group.trouble
            if group.another_is_active and not is_standing_by:
                log.info("standing by: another engine in the group %s is active", group.name)
                if self._accept_loss:
                    log.warning("--accept-loss is dropped, as it would hide a later loss")
                status.phase, is_standing_by, self._accept_loss = "standing by", True, False
            if is_standing_by and time.monotonic() >= warm_up_at:
                pause = min(2 * pause, _LONGEST_PAUSE) if self._warm_up(kafka) else _FIRST_PAUSE
                warm_up_at = time.monotonic() + pause
            if self._stop.wait(0.05):
                raise Stopped
        return lease

    def _warm_up(self, kafka: KafkaLog) -> bool:
        """Also shows whether this engine could read the state, before that is needed."""
        try:
            snapshot = self._bucket.peek()
        except StateError as error:
            if str(error) != self._status.snapshot_error:
                log.error("%s", error)
            self._status.snapshot_error = str(error)
            return False
        self._status.snapshot_error = None
        warm_up(self._config, kafka, snapshot, self._stop)
        return True

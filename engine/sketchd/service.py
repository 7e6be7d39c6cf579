"""Puts an engine together for a role, and runs it."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from threading import Event
from typing import Literal

from sketchd.checkpoint.opening import Bucket, open_folder
from sketchd.checkpoint.store import SnapshotStore
from sketchd.config import Config
from sketchd.errors import ConfigError, Stopped
from sketchd.files import FileLog
from sketchd.kafka.acls import acls_for
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.sink import KafkaSink
from sketchd.monitor import Monitoring
from sketchd.output.estimate import Estimate, Sink
from sketchd.run.engine import Engine
from sketchd.run.ingest.sources import KafkaSource, Source
from sketchd.run.lease import GuardedSink, Lease
from sketchd.run.standby import Standby
from sketchd.run.status import SketchStatus, Status
from sketchd.scale_out.delta import require_merging
from sketchd.scale_out.reducer import DeltaSource
from sketchd.scale_out.worker import Worker

log = logging.getLogger(__name__)

Role = Literal["engine", "worker", "reducer"]

#: Seconds for which a run that is meant to end waits for an absent store at start.
_PATIENCE = 10.0


def new_status(config: Config) -> Status:
    return Status({name: SketchStatus() for name in config.sketches})


class LastEstimates:
    """Passes on what a job that ends leaves behind: final windows, and the closing estimates."""

    def __init__(self, sink: Sink, status: Status) -> None:
        self._sink, self._status = sink, status

    def publish(self, estimate: Estimate) -> None:
        if self._status.phase == "finishing" or (estimate["window"] or {}).get("final"):
            self._sink.publish(estimate)


def run_on_kafka(
    config: Config,
    stop: Event,
    sinks: Sequence[Sink] = (),
    *,
    status: Status | None = None,
    role: Role = "engine",
    until_end: bool = False,
    accept_loss: bool = False,
) -> None:
    """Run until `stop` is set or, with `until_end`, until done. `sinks` get estimates too."""
    status = status or new_status(config)
    if role != "engine":
        require_merging(config)
    run = partial(_run_engine, config, role, status, sinks, until_end)
    with ExitStack() as held, suppress(Stopped):
        if role == "worker":
            held.enter_context(closing(Monitoring(config, status, role, None, KafkaLog.kind)))
            with closing(KafkaLog(Connection(config.kafka, stop), config.limits)) as kafka:
                kafka.require(acls_for(config, role))
                Worker(config, kafka, status, stop, until_end=until_end).run()
            return
        if not config.state.standby:
            store, monitoring = held.enter_context(
                _state(config, KafkaLog.kind, role, status, stop, is_finite=until_end)
            )
            run(store, monitoring, Connection(config.kafka, stop), accept_loss)
            return
        monitoring = Monitoring(config, status, role, None, KafkaLog.kind)
        held.enter_context(closing(monitoring))

        def act(lease: Lease, accept_loss: bool) -> None:
            patience = config.scale_out.session_timeout
            bucket = Bucket(config, KafkaLog.kind, status, lease.stop, patience)
            connection = Connection(config.kafka, lease.stop)
            connection.guard = lease.check
            with bucket.open(lease.check) as state, monitoring.using(state.files, lease.check):
                run(state.snapshots, monitoring, connection, accept_loss)

        Standby(config, status, stop, act, accept_loss).run(acls_for(config, role))


def run_on_files(
    config: Config,
    files: Mapping[str, Path],
    stop: Event,
    sinks: Sequence[Sink],
    *,
    status: Status | None = None,
    accept_loss: bool = False,
) -> None:
    """Run a config that was loaded `on_files`."""
    file_log = FileLog(files, config)
    for spec in config.sketches.values():
        if (spec.window or spec.half_life) and not all(stream.time for stream in spec.streams):
            raise ConfigError(
                f"sketches.{spec.name}: files have no timestamps; set its stream's `time`"
            )
    with ExitStack() as held, suppress(Stopped):
        source, status = Source(config, file_log), status or new_status(config)
        store, monitoring = held.enter_context(
            _state(config, FileLog.kind, "engine", status, stop, is_finite=True)
        )
        monitoring.alerts.start(None)
        sinks = [*monitoring.sinks, *sinks]
        Engine(
            config, source, store, status, stop, sinks, until_end=True, accept_loss=accept_loss
        ).run()
        monitoring.receivers.finish()


def _run_engine(
    config: Config,
    role: Role,
    status: Status,
    sinks: Sequence[Sink],
    until_end: bool,
    store: SnapshotStore | None,
    monitoring: Monitoring,
    connection: Connection,
    accept_loss: bool,
) -> None:
    with ExitStack() as held:
        kafka = held.enter_context(closing(KafkaLog(connection, config.limits)))
        kafka.require(acls_for(config, role))
        output = held.enter_context(closing(KafkaSink(kafka, config.output)))
        if config.alerts:  # So that a consumer can subscribe before the first one.
            kafka.create(config.output.alerts_topic)
        monitoring.alerts.start(output.alert)
        source = (DeltaSource if role == "reducer" else KafkaSource)(config, kafka, output)
        engine = Engine(
            config,
            source,
            store,
            status,
            connection.stop,
            [GuardedSink(sink, connection.guard) for sink in (*monitoring.sinks, output, *sinks)],
            until_end=until_end,
            accept_loss=accept_loss,
        )
        log.info("reading %s; estimates go to %s", ", ".join(config.topics), config.output.topic)
        engine.run()
        if until_end:
            monitoring.receivers.finish()


@contextmanager
def _state(
    config: Config, kind: str, role: Role, status: Status, stop: Event, *, is_finite: bool
) -> Iterator[tuple[SnapshotStore | None, Monitoring]]:
    """The state of an engine that has no standby, and monitoring that goes on from it."""
    with ExitStack() as held:
        state = None
        if not config.state.url and (kind == KafkaLog.kind or config.has_state_table):
            state = held.enter_context(open_folder(config, kind))
        monitoring = Monitoring(config, status, role, state.files if state else None, kind)
        held.enter_context(closing(monitoring))
        if config.state.url:  # Only now, so that health checks are answered during a wait for it.
            bucket = Bucket(config, kind, status, stop, _PATIENCE if is_finite else math.inf)
            bucket.prepare()
            state = held.enter_context(bucket.open())
            held.enter_context(monitoring.using(state.files))
        yield state.snapshots if state else None, monitoring

"""Puts an engine together for a role, and runs it."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from threading import Event
from typing import Literal

from sketchd.checkpoint.storage import LocalStorage
from sketchd.checkpoint.store import SnapshotStore
from sketchd.config import Config
from sketchd.errors import ConfigError, Stopped
from sketchd.files import FileLog
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.sink import KafkaSink
from sketchd.monitor import Monitoring
from sketchd.output.estimate import Estimate, Sink
from sketchd.run.engine import Engine
from sketchd.run.ingest.sources import KafkaSource, Source
from sketchd.run.status import SketchStatus, Status
from sketchd.scale_out.delta import require_merging
from sketchd.scale_out.reducer import DeltaSource
from sketchd.scale_out.worker import Worker

log = logging.getLogger(__name__)

Role = Literal["engine", "worker", "reducer"]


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
    with ExitStack() as held, suppress(Stopped):
        store = None if role == "worker" else held.enter_context(_store(config, KafkaLog.kind))
        monitoring = held.enter_context(_monitoring(config, status, role, store, KafkaLog.kind))
        kafka = held.enter_context(closing(KafkaLog(Connection(config.kafka, stop), config.limits)))
        if role == "worker":
            Worker(config, kafka, status, stop, until_end=until_end).run()
            return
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
            stop,
            [*monitoring.sinks, output, *sinks],
            until_end=until_end,
            accept_loss=accept_loss,
        )
        log.info("reading %s; estimates go to %s", ", ".join(config.topics), config.output.topic)
        engine.run()
        if until_end:
            monitoring.receivers.finish()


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
        store = held.enter_context(_store(config, FileLog.kind)) if config.has_state_table else None
        source, status = Source(config, file_log), status or new_status(config)
        monitoring = held.enter_context(_monitoring(config, status, "engine", store, FileLog.kind))
        monitoring.alerts.start(None)
        sinks = [*monitoring.sinks, *sinks]
        Engine(
            config, source, store, status, stop, sinks, until_end=True, accept_loss=accept_loss
        ).run()
        monitoring.receivers.finish()


def _store(config: Config, kind: str) -> "closing[SnapshotStore]":
    return closing(SnapshotStore(config.state_dir, kind, config.state.keep))


def _monitoring(
    config: Config, status: Status, role: Role, store: SnapshotStore | None, kind: str
) -> "closing[Monitoring]":
    storage = LocalStorage(store.folder) if store else None
    return closing(Monitoring(config, status, role, storage, kind))

"""The demo's job, with its engine on a thread. It leaves nothing on the broker."""

import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from importlib.resources import files
from pathlib import Path
from string import Template
from threading import Event

from sketchd import service
from sketchd.config import Config, load_config
from sketchd.errors import SketchdError
from sketchd.kafka.client import Connection
from sketchd.kafka.producer import Producer
from sketchd.monitor.rule import moment
from sketchd.output.estimate import Estimate

#: A window is final once each partition has had two messages past it. A minute fills four.
_PARTITIONS = 2


def write_job(folder: Path, address: str | None) -> Config:
    """Without an address, the job is for a file, and ends too soon for a page."""
    template = Template((files("sketchd.demo") / "job.toml").read_text("utf-8"))
    text = template.substitute(address=address, topic=f"sketchd-demo-{uuid.uuid4().hex[:8]}")
    path = folder / "demo.toml"
    path.write_text(text + ("\n[monitor]\nport = 0\n" if address else ""), "utf-8")
    return load_config(path, on_files=not address)


class Latest(dict[str, Estimate]):
    """A sink that keeps each sketch's newest estimate, but none of a window that is still open."""

    def publish(self, estimate: Estimate) -> None:
        if not estimate["window"] or estimate["window"]["final"]:
            self[estimate["sketch"]] = estimate


class Stage:
    producer: Producer
    _engine: Future[None]

    def __init__(self, config: Config) -> None:
        self._config, self._status, self._latest = config, service.new_status(config), Latest()

    @contextmanager
    def open(self) -> Iterator[None]:
        config, stop = self._config, Event()
        self.producer = Producer(config, "traffic", partitions=_PARTITIONS)
        try:
            with closing(self.producer), ThreadPoolExecutor(1) as pool:
                try:
                    self._engine = pool.submit(
                        service.run_on_kafka, config, stop, [self._latest], status=self._status
                    )
                    yield
                finally:
                    stop.set()
        finally:
            self._remove_topics()

    def page(self) -> str:
        while not self._status.monitor_url:
            self._pause()
        return self._status.monitor_url

    def estimates(self, updates: int, until: int) -> dict[str, Estimate]:
        """Wait for answers to exactly this many updates, and for windows up to an epoch time."""
        self.producer.flush()
        while True:
            current = {
                name: e
                for name, e in self._latest.copy().items()
                if (moment(e) >= 1000 * until if e["window"] else e["updates"] == updates)
            }
            if current.keys() == self._config.sketches.keys():
                return current
            self._pause()

    def _pause(self) -> None:
        if self._engine.done():
            self._engine.result()
        for name, sketch in self._status.sketches.items():
            if sketch.failure:
                raise SketchdError(f"the sketch {name} failed: {sketch.failure}")
        time.sleep(0.02)

    def _remove_topics(self) -> None:
        (ours,) = self._config.topics
        connection = Connection(self._config.kafka, patience=5)
        with closing(connection.admin()) as admin:
            topics = [t for t in connection.retry(admin.list_topics) if t.startswith(ours)]
            # The group's offsets go with the topics, and Kafka expires a group that has none.
            connection.retry(lambda: admin.delete_topics(topics))

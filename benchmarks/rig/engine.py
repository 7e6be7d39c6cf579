"""`sketchd run` in a process of its own, watched from outside."""

import json
import signal
import sys
import tempfile
import time
from collections import namedtuple
from pathlib import Path
from subprocess import PIPE
from threading import Thread

import psutil
from kafka import KafkaAdminClient

from benchmarks.rig.command import require
from benchmarks.rig.registry import registry_url
from sketchd.checkpoint.snapshot import read_snapshot
from sketchd.checkpoint.store import newest_snapshot
from sketchd.config import load_config

ROOT = Path(__file__).parents[2]
RESIDUAL = {"plugin": "residual", "k": 10, "size": 100, "seed": 1}

Event = namedtuple("Event", "time cpu sketch kind value")


def write_config(folder, topic, sketches=None, *, stream=None, publish=None, snapshot=None):
    """The one stream is named "in". Periods that are not given keep sketchd's defaults."""
    tables = {
        "kafka": {"bootstrap_servers": topic.address},
        "streams.in": {"topic": topic.name, "format": topic.format, **(stream or topic.stream)},
        "output": {"topic": folder.name, "every": publish},
        "state": {"dir": "state", "every": snapshot, "keep": 2},
    }
    if topic.format in ("avro", "protobuf"):
        tables["schema_registry"] = {"url": registry_url()}
    for name, keys in (sketches or {"main": RESIDUAL}).items():
        tables[f"sketches.{name}"] = {"input": "in", **keys}
    with (path := folder / "job.toml").open("w") as file:
        for name, keys in tables.items():
            lines = (f"{k} = {json.dumps(v)}" for k, v in keys.items() if v is not None)
            print(f"[{name}]", *lines, sep="\n", file=file)
    return path


class Job:
    """A config, a state folder and an output topic, which last for a `with` block."""

    def __init__(self, topic, sketches=None, **settings):
        self.topic, self._folder = topic, tempfile.TemporaryDirectory(prefix="bench-")
        self.folder = Path(self._folder.name)
        self.path = write_config(self.folder, topic, sketches, **settings)
        self.output = self.folder.name

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._folder.cleanup()
        with KafkaAdminClient(bootstrap_servers=self.topic.address) as admin:
            if made := [name for name in admin.list_topics() if name.startswith(self.output)]:
                admin.delete_topics(made)

    def saved(self, name="main"):
        """The sketch in the newest snapshot, with its counts of updates and of offsets."""
        sketch = load_config(self.path).sketches[name].recipe.build()
        sketch.restore(self._state(name)["panes"][0]["sketch"])
        return sketch, self.counts(name)["updates"], sum(self.positions(name))

    def counts(self, name="main"):
        counts = self._state(name)["counts"]
        require(not counts["rejected"], f"sketchd rejected messages of {self.topic.name}")
        return counts

    def positions(self, name="main"):
        return list(self._state(name)["offsets"][self.topic.name].values())

    def _state(self, name):
        return read_snapshot(newest_snapshot(self.folder / "state")).sketches[name]["tally"]


class Engine:
    """Runs a job within a `with` block, and is then stopped as an operator would stop it."""

    def __init__(self, job, *, prefix=(), env=None):
        self._events, self._log = [], job.folder / "log"
        #: Samples of (time, resident bytes), taken while `until` waits.
        self.resident = []
        command = [*prefix, sys.executable, "-P", Path(__file__).with_name("probe.py")]
        self.started = time.time()
        with self._log.open("w") as log:
            self.process = psutil.Popen(
                [*command, "run", job.path], stdin=PIPE, stdout=PIPE, stderr=log, env=env
            )
        Thread(target=self._listen, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if self.process.poll() is None:
            (self.process.kill if failure else self.process.terminate)()
        code = self.process.wait()
        require(failure or code == 0, f"sketchd exited with {code}:\n{self._log.read_text()}")

    def events(self, kind, sketch="main"):
        return [e for e in self._events if e.kind == kind and e.sketch in (sketch, None)]

    def latest(self, kind, sketch="main"):
        found = (e for e in reversed(self._events) if e.kind == kind and e.sketch == sketch)
        return next((event.value for event in found), 0)

    def trace(self, sketch="main"):
        return [(e.time, e.cpu, e.value) for e in self.events("updates", sketch)]

    def warm_trace(self):
        """From the first estimate on, since that one loads code, unless little came after it."""
        trace, published = self.trace(), self.events("published")
        warm = [sample for sample in trace if published and sample[0] > published[0].time]
        return warm if len(warm) >= len(trace) / 2 else trace

    def until(self, condition, patience=120):
        deadline = time.monotonic() + patience
        while not condition():
            if self.process.poll() is not None or self.events("failure"):
                self._give_up("stopped")
            if time.monotonic() > deadline:
                self.process.send_signal(signal.SIGUSR1)  # The probe logs where each thread is.
                time.sleep(1)
                self._give_up("took too long")
            self.resident.append((time.time(), self.process.memory_info().rss))
            time.sleep(0.05)

    def read(self, updates):
        self.until(lambda: self.latest("updates") >= updates)

    def settle(self, updates):
        """Wait until these updates are read and estimated. One estimate may be under way."""
        self.read(updates)
        published = len(self.events("published"))
        self.until(lambda: len(self.events("published")) >= published + 2)

    def _give_up(self, trouble):
        updates = self.latest("updates")
        sys.exit(f"sketchd {trouble} after {updates:,} updates:\n{self._log.read_text()}")

    def _listen(self):
        for line in self.process.stdout:
            if line.endswith(b"\n"):  # The exit may cut the last one short.
                self._events.append(Event(*json.loads(line)))

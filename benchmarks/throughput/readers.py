"""The readers, and the check that each did all of its work."""

import json
import subprocess
import sys
import time
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import numpy as np
import xxhash

from benchmarks.rig import RESIDUAL, ROOT, Engine, Job, require, steady
from benchmarks.rig.java import cache_folder, java
from benchmarks.throughput.peers.osnap import Osnap
from sketchd.toolkit import derive

SEEDS = [derive(RESIDUAL["seed"], side) for side in ("rows", "cols")]
QUIX_VERSION = "3.28.1"


class Sketchd(AbstractContextManager):
    """A new `sketchd run` for each reading, which publishes and snapshots every second."""

    role = "sketchd"

    def __exit__(self, *_):
        pass

    def measure(self, topic, seconds):
        with Job(topic, publish="1s", snapshot="1s") as job:
            with Engine(job) as engine:
                engine.read(topic.updates)
            sketch, updates, _ = job.saved()
        found = {"count": updates, "core": sketch.core.ravel()}
        check("sketchd", topic, [topic.updates // topic.partitions] * topic.partitions, found)
        trace = engine.trace()
        start = round(trace[0][0] - engine.started, 2)
        return {**steady(engine.warm_trace()), "start": start, "read": updates}


class Peer(AbstractContextManager):
    """One process for all readings, so that a JVM stays warm. It reads for `seconds` each time.

    Before its first reading of a topic, it reads `warm_up` times as long, untimed.
    """

    def __init__(self, name, role, command, warm_up=0):
        self.role, self._name, self._command, self._warm_up = role, name, command, warm_up
        self._process, self._start, self._warmed = None, None, set()

    def __exit__(self, *_):
        if self._process:
            self._process.kill()
            self._process.wait()

    def measure(self, topic, seconds):
        if not self._process:
            command, pipe = self._command(), subprocess.PIPE
            launched = time.time()
            self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=ROOT)
            self._start = round(self._read(topic, 0)["trace"][0][0] - launched, 2)
        if topic.label not in self._warmed:
            self._warmed.add(topic.label)
            until = time.monotonic() + self._warm_up * seconds
            while (left := until - time.monotonic()) > 0:
                self._read(topic, left)
        found = self._read(topic, seconds)
        return {**steady(found["trace"]), "start": self._start, "read": found["count"]}

    def _read(self, topic, seconds):
        order = topic.address, topic.name, topic.format, topic.partitions, topic.updates, seconds
        print(*order, *SEEDS, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        require(answer, f"{self._name} stopped")
        found = json.loads(answer)
        check(self._name, topic, found["positions"], found)
        return found


def check(name, topic, positions, found):
    """Hold what a reader found against the updates below its position in each partition."""
    rows, cols, values = topic.pool()
    places = np.arange(len(values))
    weighted = values * sum(at // len(values) + (places < at % len(values)) for at in positions)
    sketch = Osnap(*SEEDS)
    sketch.add(ids(rows), ids(cols), weighted)
    expected = {"count": sum(positions), "sum": weighted.sum(), "core": sketch.core}
    for key in expected.keys() & found.keys():
        require(np.array_equal(found[key], expected[key]), f"{name}, {topic.label}: wrong {key}")


def ids(keys):
    if isinstance(keys, np.ndarray):
        return keys
    return np.array([xxhash.xxh64_intdigest(key.encode()) for key in keys], np.uint64)


def python(module, interpreter=sys.executable):
    return [interpreter, "-m", f"benchmarks.throughput.peers.{module}"]


def quix():
    """Quix Streams pins older versions of sketchd's dependencies, so it gets its own venv."""
    venv = cache_folder() / f"quixstreams-{QUIX_VERSION}"
    interpreter, ready = venv / "bin" / "python", venv / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
        install = [sys.executable, "-m", "pip", "--python", interpreter, "install", "--quiet"]
        subprocess.run([*install, f"quixstreams=={QUIX_VERSION}", "msgspec", "numpy"], check=True)
        ready.touch()
    return python("quix", interpreter)


def jvm(main, *arguments):
    return [*java(Path(__file__).with_name("peers"), main), *arguments]


def readers():
    others = (
        ("kafka-python", "peer", partial(python, "plain"), 0),
        ("confluent-kafka", "peer", partial(python, "confluent"), 0),
        ("quix-streams", "peer", quix, 0),
        ("kafka-streams", "peer", partial(jvm, "Streams", "1"), 4),
        ("kafka-streams-2-threads", "peer", partial(jvm, "Streams", "2"), 4),
        ("java-consumer", "reference", partial(jvm, "Consumer"), 4),
        ("fetch-only", "reference", partial(python, "fetch_only"), 0),
    )
    return {"sketchd": Sketchd(), **{other[0]: Peer(*other) for other in others}}

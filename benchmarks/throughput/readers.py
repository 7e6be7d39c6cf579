"""The readers, and the check that each did all of its work."""

import json
import math
import subprocess
import sys
import time
from contextlib import AbstractContextManager, suppress
from functools import cache, partial
from pathlib import Path

import numpy as np
import xxhash

from benchmarks.rig import RESIDUAL, ROOT, Engine, Job, require, steady
from benchmarks.rig.java import cache_folder, java
from benchmarks.rig.registry import registry_url
from benchmarks.throughput.peers.osnap import Osnap
from benchmarks.throughput.topics import COMPARED, NARROW, TOPICS
from sketchd.toolkit import derive

SEEDS = [derive(RESIDUAL["seed"], side) for side in ("rows", "cols")]
QUIX_VERSION, FLINK_VERSION = "3.28.1", "2.2.1"
JARS = (
    "com.google.protobuf:protobuf-java:4.36.2",
    "org.apache.avro:avro:1.12.2",
    "org.apache.flink:flink-connector-kafka:5.0.0-2.2",
    *(
        f"org.apache.flink:flink-{name}:{FLINK_VERSION}"
        for name in ("clients", "connector-base", "streaming-java")
    ),
)
#: A virtual machine is slow to back fresh pages, which should not count against a peer.
HEAP = "-Xms2g", "-Xmx2g", "-XX:+AlwaysPreTouch"
MEASURES = ["bytes", "packets", "duration", "sampling_rate", "src_port", "dst_port"]
#: Each plugin's keys, and its stream's where those are not the topic's own. A method that is
#: named does not keep the entries exactly at first, so the sketch itself is measured.
PLUGINS = {
    "anomaly": ({"method": "forecast", "window.size": "1m"}, None),
    "low_rank": ({"method": "one_pass", "k": 10}, None),
    "pca": ({"method": "auto", "k": 3}, {"columns": MEASURES}),
    "regression": ({"method": "exact", "target": "bytes"}, {"columns": MEASURES}),
    "sparse_recovery": ({"method": "countsketch", "k": 10}, {"key": "src_addr", "value": "bytes"}),
}


class Sketchd(AbstractContextManager):
    """A new `sketchd run` for each reading, which publishes and snapshots every second.

    It reads the whole topic, or for three times `seconds` if that is sooner.
    """

    role, topics = "sketchd", TOPICS

    def __init__(self, sketch=RESIDUAL, stream=None):
        self._sketch, self._stream = sketch, stream

    def __exit__(self, *_):
        pass

    def measure(self, topic, seconds):
        # Elsewhere an offset is not a count of records, so a part could not be checked.
        seconds = 3 * seconds if topic.label in COMPARED else math.inf
        whole = [topic.records // topic.partitions] * topic.partitions
        updates = self._updates(topic, whole)
        settings = {"stream": self._stream, "publish": "1s", "snapshot": "1s"}
        with Job(topic, {"main": self._sketch}, **settings) as job:
            with Engine(job) as engine:
                engine.until(
                    lambda: engine.latest("updates") >= updates or has_run(engine, seconds)
                )
                trace = engine.warm_trace()
            self._check(job, whole if engine.latest("updates") >= updates else job.positions())
        trace = [(at, cpu, done * topic.records / updates) for at, cpu, done in trace]
        return {**steady(trace), "start": round(engine.trace()[0][0] - engine.started, 2)}

    def _updates(self, topic, positions):
        per_update = len((self._stream or {}).get("columns", [None]))
        return per_update * topic.pool().repeats(positions).sum()

    def _check(self, job, positions):
        found, expected = job.counts()["updates"], self._updates(job.topic, positions)
        require(found == expected, f"{job.topic.label}: {found:,} updates, not {expected:,}")
        if self._sketch == RESIDUAL:
            check("sketchd", job.topic, positions, {"core": job.saved()[0].core.ravel()})


class Plugin(Sketchd):
    """The same with another plugin, of which only the count of updates is checked."""

    role, topics = "plugin", ["flows-json"]

    def __init__(self, name):
        keys, stream = PLUGINS[name]
        super().__init__({"plugin": name, **keys}, stream)


def has_run(engine, seconds):
    """Counted from the first update and the first estimate, since either may wait for compiling."""
    updates, published = engine.events("updates"), engine.events("published")
    if len(updates) < 12 or not published:
        return False
    return time.time() > max(updates[0].time, published[0].time) + seconds


class Peer(AbstractContextManager):
    """One process for all readings, so that a JVM stays warm. It reads for `seconds` each time.

    Before its first reading of a topic, it reads `warm_up` times as long, untimed.
    """

    def __init__(self, name, role, topics, command, warm_up=0):
        self.role, self.topics = role, topics
        self._name, self._command, self._warm_up = name, command, warm_up
        self._process, self._start, self._warmed = None, None, set()

    def __exit__(self, *_):
        if self._process:
            self._process.stdin.close()  # It then ends by itself, and removes its temporary files.
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(10)
            self._process.kill()
            self._process.wait()

    def measure(self, topic, seconds):
        if not self._process:
            command, pipe = self._command(), subprocess.PIPE
            launched = time.time()
            self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=ROOT)
            # The framework's own code needs warming only once.
            first = self._read(topic, self._warm_up * seconds)
            self._start = round(first["trace"][0][0] - launched, 2)
        if topic.label not in self._warmed:
            self._warmed.add(topic.label)
            until = time.monotonic() + self._warm_up * seconds
            while (left := until - time.monotonic()) > 0:
                self._read(topic, left)
        return {**steady(self._read(topic, seconds)["trace"]), "start": self._start}

    def _read(self, topic, seconds):
        order = {
            **{key: getattr(topic, key) for key in ("address", "format", "partitions")},
            "topic": topic.name,
            "pool": topic.pool.__name__,
            "total": topic.records,
            "registry": registry_url(),
            "seconds": seconds,
            "seeds": SEEDS,
        }
        print(json.dumps(order), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        require(answer, f"{self._name} stopped")
        found = json.loads(answer)
        check(self._name, topic, found["positions"], found)
        return found


def check(name, topic, positions, found):
    """Hold what a reader found against the updates below its position in each partition."""
    pool, sketch = topic.pool(), Osnap(*SEEDS)
    sketch.add(*key_ids(topic.pool), pool.values * pool.repeats(positions))
    for key, expected in {"count": sum(positions), "core": sketch.core}.items():
        # Cents round with the order of the sum. No value is under 0.5, so a lost one still shows.
        is_right = key not in found or np.allclose(found[key], expected, rtol=0, atol=0.1)
        require(is_right, f"{name}, {topic.label}: wrong {key}")


@cache
def key_ids(pool):
    return [
        keys
        if isinstance(keys, np.ndarray)
        else np.array([xxhash.xxh64_intdigest(key.encode()) for key in keys], np.uint64)
        for keys in (pool().rows, pool().cols)
    ]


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


def jvm(main):
    *launcher, flag, jars, main = java(Path(__file__).with_name("peers"), main, *JARS)
    return [*launcher, *HEAP, flag, jars, main]


def readers():
    peers = (
        ("flink", "peer", COMPARED, partial(jvm, "Flink"), 2.5),
        ("kafka-streams", "peer", COMPARED, partial(jvm, "Streams"), 2.5),
        ("limit", "limit", COMPARED, partial(python, "fetch_only")),
        ("confluent-kafka", "python", NARROW, partial(python, "confluent")),
        ("quix-streams", "python", NARROW, quix),
    )
    return {
        "sketchd": Sketchd(),
        **{name: Plugin(name) for name in PLUGINS},
        **{peer[0]: Peer(*peer) for peer in peers},
    }

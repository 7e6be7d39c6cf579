"""A sketchd job on a real broker, driven as a user would drive it."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from contextlib import closing, contextmanager
from string import Template

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

import sketchd
from sketchd import service
from sketchd.checkpoint.snapshot import read_snapshot
from sketchd.checkpoint.store import newest_snapshot
from sketchd.config import load_config
from sketchd.output.estimate import encode

SKETCHD = [sys.executable, "-m", "sketchd"]
PASSWORD = "correct-horse-battery"


def unavailable(reason):
    """Skip for want of a tool, except in CI, which must run everything."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def eventually(look, timeout=90):
    """The first true value of `look()`."""
    deadline = time.monotonic() + timeout
    while not (found := look()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return found


def await_snapshots(status, count):
    for _ in range(count):
        seen = status.snapshot_time
        eventually(lambda seen=seen: status.snapshot_time != seen)


def command(*arguments, check=True, **options):
    done = subprocess.run(
        [*SKETCHD, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


class Collected(list):
    """A sink that keeps estimates as a consumer would see them."""

    def publish(self, estimate):
        self.append(json.loads(encode(estimate)))

    def last(self, sketch=None, **wanted):
        """The newest estimate with these fields, or None."""
        wanted |= {"sketch": sketch} if sketch else {}
        return next((e for e in reversed(self) if wanted.items() <= e.items()), None)


def run_files(path, **files):
    """The estimates of a run on files, in this process."""
    estimates, config = Collected(), load_config(path, on_files=True)
    service.run_on_files(config, files, threading.Event(), [estimates])
    return estimates


class Process:
    def __init__(self, arguments, log_path, program=SKETCHD, **options):
        self._log_path = log_path
        with log_path.open("w") as log:
            self.popen = subprocess.Popen(
                [*program, *map(str, arguments)], stdout=log, stderr=log, **options
            )

    @property
    def log(self):
        return self._log_path.read_text()

    def wait_for(self, text):
        eventually(lambda: text in self.log or self.popen.poll() is not None)
        assert text in self.log, self.log

    def stop(self, number=signal.SIGTERM):
        """Returns the exit code."""
        self.popen.send_signal(number)
        return self.popen.wait(60)


class Job:
    """Topics and a state folder of its own. In configs, $topic is its input topic's name."""

    def __init__(self, address, folder):
        self.address, self.folder = address, folder
        self.topic = f"t{uuid.uuid4().hex[:12]}"
        self.output = f"{self.topic}.out"
        self.path = folder / "job.toml"
        self._processes = []

    def configure(self, body, *, kafka="", output='every = "200ms"', state='every = "500ms"'):
        self.path.write_text(
            Template(body).safe_substitute(topic=self.topic)
            + f'\n[kafka]\nbootstrap_servers = "{self.address}"\n{kafka}\n'
            + f'[output]\ntopic = "{self.output}"\n{output}\n'
            + f'[state]\ndir = "state"\n{state}\n'
        )
        return self

    def admin(self):
        return KafkaAdminClient(bootstrap_servers=self.address)

    def create_topic(self, partitions=4, topic=None, **settings):
        with self.admin() as admin:
            settings = {"num_partitions": partitions, **settings}
            admin.create_topics({topic or self.topic: settings}, wait_for_metadata=True)

    def producer(self, **options):
        # The broker must not abort a transaction that a test holds open on a slow machine.
        patience = {"transaction_timeout_ms": 600_000} if "transactional_id" in options else {}
        options = {"linger_ms": 5, **patience, **options}
        return KafkaProducer(bootstrap_servers=self.address, **options)

    def send(self, values, topic=None, partition=None, **options):
        """Send bytes, None, or anything else as JSON, to the partitions in turn."""
        topic = topic or self.topic
        with self.producer(**options) as producer:
            count = len(producer.partitions_for(topic))
            sent = [
                producer.send(
                    topic,
                    value if isinstance(value, bytes | None) else json.dumps(value).encode(),
                    key=b"key" if value is None else None,
                    partition=i % count if partition is None else partition,
                )
                for i, value in enumerate(values)
            ]
        for future in sent:
            future.get()

    def records(self, topic):
        """All that a plain consumer finds on a topic."""
        options = {"bootstrap_servers": self.address, "isolation_level": "read_committed"}
        with closing(KafkaConsumer(**options, fetch_max_wait_ms=50)) as consumer:
            partitions = [TopicPartition(topic, p) for p in consumer.partitions_for_topic(topic)]
            consumer.assign(partitions)
            consumer.seek_to_beginning()
            ends, found = consumer.end_offsets(partitions), []
            while any(consumer.position(p) < ends[p] for p in partitions):
                found += [r for records in consumer.poll(100).values() for r in records]
        return found

    def estimates(self, sketch=None):
        return Collected(sketchd.read_estimates(self.path, sketch))

    def snapshot(self):
        return read_snapshot(newest_snapshot(self.folder / "state"))

    def run_to_end(self, **options):
        """`--until-end` in this process, which saves the seconds that a new one takes to start."""
        estimates = Collected()
        config, stop = load_config(self.path), threading.Event()
        service.run_on_kafka(config, stop, [estimates], until_end=True, **options)
        return estimates

    @contextmanager
    def running(self, **options):
        """The long-running engine on a thread. Yields its estimates, with `.status`."""
        config, stop, errors = load_config(self.path), threading.Event(), []
        estimates = Collected()
        estimates.status = service.new_status(config)

        def run():
            try:
                service.run_on_kafka(config, stop, [estimates], status=estimates.status, **options)
            except BaseException as error:
                errors.append(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            yield estimates
        finally:
            stop.set()
            thread.join(60)
            if errors:
                raise errors[0]

    def start(self, *flags, **options):
        """`sketchd run` in a process of its own."""
        log_path = self.folder / f"run-{len(self._processes)}.log"
        self._processes.append(Process(["run", self.path, *flags], log_path, **options))
        return self._processes[-1]

    def close(self):
        for process in self._processes:
            process.stop(signal.SIGKILL)

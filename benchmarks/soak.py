"""Kills an engine at random, again and again, and checks that no update is lost or doubled.

One engine is killed and restarted while updates arrive. A second reads the same topic and is never
killed, to show its memory over the whole run. Both must end, bit for bit, with the state that the
same updates give with no engine or broker at all. Linux only.
"""

import argparse
import logging
import multiprocessing
import os
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
from kafka import KafkaAdminClient, KafkaConsumer

import sketchd
from sketchd import UpdateBatch, packing, service
from sketchd.broker import real_kafka
from sketchd.checkpoint.locations import read_location
from sketchd.checkpoint.store import SnapshotStore
from sketchd.cli import main as command_line
from sketchd.config import load_config
from sketchd.kafka.sink import KafkaSink
from sketchd.run.engine import Engine
from sketchd.run.tuning import tune_process
from sketchd.state.sketch_state import SketchState

CONFIG = """
kafka.bootstrap_servers = "{address}"
streams.a = {{ topic = "{topic}", format = "msgpack" }}
sketches.norm = {{ plugin = "norm", size = 262144 }}
sketches.residual = {{ plugin = "residual", k = 5, size = 64 }}
sketches.rank = {{ plugin = "rank", method = "decide", k = 20 }}
output = {{ topic = "{topic}.{name}", every = "{every}" }}
state = {{ dir = "{name}", every = "{every}" }}
"""
#: Updates in a message, and bursts of messages for each life.
BLOCK, BURSTS = 500, 4
STAGES = {
    "running": (Engine, "run"),
    "update": (SketchState, "add"),
    "snapshot": (SnapshotStore, "save"),
    "publish": (KafkaSink, "publish_all"),
}
#: A kill is aimed at one of the first so many entries to a stage, or else at any time.
AIMS = {"update": 24, "snapshot": 3, "publish": 6, None: 0}
FORK = multiprocessing.get_context("fork")


class Traffic:
    """Sends integer updates and one bad message a burst, and sketches the updates directly."""

    def __init__(self, config, producer, burst_size, seed):
        self.sketches = {name: spec.recipe.build() for name, spec in config.sketches.items()}
        self.updates = self.bursts = 0
        self._producer, self._size, self._random = producer, burst_size, np.random.default_rng(seed)
        self._unsketched = []

    def burst(self):
        rows, cols = self._random.integers(0, 10**6, (2, self._size))
        values = self._random.integers(1, 100, self._size) * self._random.choice(
            [-1, 1], self._size
        )
        for block in np.split(np.stack([rows, cols, values]), self._size // BLOCK, axis=1):
            self._producer.send(*block)
        self._producer.send_message(b"bad message %d" % self.bursts)
        self._unsketched.append(UpdateBatch.of(rows, cols, values))
        self.updates, self.bursts = self.updates + self._size, self.bursts + 1

    def settle(self, bursts):
        while self.bursts < bursts:
            self.burst()
        self._producer.flush()
        while self._unsketched:
            batch = self._unsketched.pop()
            for sketch in self.sketches.values():
                sketch.add(batch)


class Life:
    """`sketchd run`, forked so that it starts in milliseconds, telling which stages it enters."""

    def __init__(self, path):
        self.entries, announce = FORK.Pipe(duplex=False)
        self._depths = {stage: FORK.Value("i") for stage in STAGES}
        self._process = FORK.Process(target=self._run, args=(path, announce), daemon=True)
        self._process.start()

    def kill(self):
        """Returns the stages that it was in."""
        self._process.kill()
        self._process.join()
        if self._process.exitcode != -9:
            sys.exit(f"the engine ended by itself, with code {self._process.exitcode}")
        inside = [stage for stage, depth in self._depths.items() if depth.get_obj().value]
        return inside[1:] or ["between" if inside else "start-up"]

    def _run(self, path, announce):
        def watched(stage, method):
            def step(by):
                with self._depths[stage].get_lock():
                    self._depths[stage].value += by

            def wrapper(*arguments):
                step(1)
                announce.send(stage)
                try:
                    return method(*arguments)
                finally:
                    step(-1)

            return wrapper

        for stage, (owner, name) in STAGES.items():
            setattr(owner, name, watched(stage, getattr(owner, name)))
        with path.with_suffix(".log").open("w") as log:
            os.dup2(log.fileno(), 1), os.dup2(log.fileno(), 2)
        sys.argv = ["sketchd", "run", str(path)]
        command_line()


def live_and_die(path, traffic, bursts, chance):
    """One life. Each snapshot brings another burst, so there is always work that is not saved."""
    life, aim = Life(path), chance.choice(list(AIMS))
    left = chance.randint(1, AIMS[aim]) if aim else -1
    deadline = time.monotonic() + (5 if aim else chance.uniform(0, 0.5))
    traffic.burst()
    while left and life.entries.poll(max(0, deadline - time.monotonic())):
        stage = life.entries.recv()
        left -= stage == aim
        if left and stage == "snapshot" and traffic.bursts < bursts:
            traffic.burst()
    if aim == "snapshot":  # Any of its writes, syncs and renames.
        time.sleep(chance.uniform(0, 0.005))
    return life.kill()


def resident_mb(pid):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def finish(config):
    service.run_on_kafka(config, threading.Event(), until_end=True)


def check(config, traffic):
    """What must hold of an engine that has read to the end."""
    saved = read_location(config.state.url or config.state_dir, config.state.options).snapshot
    tallies = [(saved.sketches[name]["tally"], sketch) for name, sketch in traffic.sketches.items()]
    estimates = list(sketchd.read_estimates(config))
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 5000}
    topic, servers = config.output.dead_letter_topic, config.kafka.addresses
    with closing(KafkaConsumer(topic, bootstrap_servers=servers, **options)) as consumer:
        letters = [record.value for record in consumer]

    def messages_read(estimate):
        return sum(n for offsets in estimate["offsets"].values() for n in offsets.values())

    return {
        "the state is exact, bit for bit": all(
            packing.pack(tally["panes"][0]["sketch"]) == packing.pack(sketch.state())
            for tally, sketch in tallies
        ),
        f"it counts {traffic.updates:,} updates and {traffic.bursts} bad messages": all(
            (tally["counts"]["updates"], tally["counts"]["rejected"])
            == (traffic.updates, traffic.bursts)
            for tally, _ in tallies
        ),
        f"each of {len(estimates):,} estimates counts just what lies below its offsets": all(
            e["updates"] == BLOCK * (messages_read(e) - e["rejected"]) for e in estimates
        ),
        f"each bad message is among the {len(letters):,} dead letters": (
            len(set(letters)) == traffic.bursts
        ),
    }


def soak(address, folder, topic, arguments):
    def job(name, every):
        path = folder / f"{name}.toml"
        path.write_text(CONFIG.format(address=address, topic=topic, name=name, every=every))
        return load_config(path)

    killed, steady = job("killed", "50ms"), job("steady", "1s")
    burst_size = BLOCK * -(-arguments.updates // (arguments.kills * BURSTS * BLOCK))
    chance, stages, memory = random.Random(arguments.seed), Counter(), []
    with sketchd.Producer(killed, partitions=4) as producer:
        traffic = Traffic(killed, producer, burst_size, arguments.seed)
        traffic.settle(1)
        finish(killed)  # Loads the compiled code, which every life then inherits.
        command = [sys.executable, "-m", "sketchd", "run", steady.path]
        with (
            (folder / "steady.log").open("w") as log,
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log) as survivor,
        ):
            try:
                for life in range(1, arguments.kills + 1):
                    stages.update(live_and_die(killed.path, traffic, life * BURSTS, chance))
                    traffic.settle(life * BURSTS)
                    memory.append(resident_mb(survivor.pid))
                    if life % 20 == 0:
                        print(f"{life} kills, {traffic.updates:,} updates", file=sys.stderr)
            finally:
                survivor.terminate()

    print(f"{arguments.kills} kills:", ", ".join(f"{s} {n}" for s, n in stages.most_common()))
    peaks = [quarter.max() for quarter in np.array_split(memory, 4)]
    print("peak MiB in each quarter, never killed:", ", ".join(f"{peak:.0f}" for peak in peaks))
    checks = {
        "steady: it ran until it was stopped": survivor.returncode == 0,
        "steady: memory grew less than 10% in the second half": peaks[3] < 1.1 * peaks[1],
    }
    for config in (killed, steady):
        finish(config)
        checks |= {f"{config.path.stem}: {k}": v for k, v in check(config, traffic).items()}
    for claim, holds in checks.items():
        print("ok  " if holds else "FAIL", claim)
    return all(checks.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--updates", type=int, default=20_000_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments, topic = parser.parse_args(), f"soak-{uuid.uuid4().hex[:8]}"
    tune_process()
    logging.getLogger("sketchd").setLevel(logging.ERROR)
    with (
        real_kafka(os.environ.get("SKETCHD_KAFKA")) as address,
        tempfile.TemporaryDirectory() as folder,
        KafkaAdminClient(bootstrap_servers=address) as admin,
    ):
        try:
            sys.exit(not soak(address, Path(folder), topic, arguments))
        finally:
            admin.delete_topics([name for name in admin.list_topics() if name.startswith(topic)])


if __name__ == "__main__":
    main()

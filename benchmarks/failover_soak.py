"""Kills and freezes the active one of two engines, again and again, while the store fails at times.

The state is on an S3 server, and an engine's disk is wiped whenever it is struck. The final state
must be, bit for bit, what the same updates give with no engine or broker at all. Linux only.
"""

import argparse
import json
import logging
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from datetime import datetime
from itertools import groupby
from pathlib import Path

import numpy as np
from kafka import KafkaConsumer, KafkaProducer

import sketchd
from benchmarks.s3 import S3Server
from benchmarks.soak import BLOCK, FORK, Traffic, check, finish
from sketchd.broker import LocalCluster
from sketchd.checkpoint.object_storage import ObjectStorage
from sketchd.checkpoint.store import SnapshotStore
from sketchd.cli import main as command_line
from sketchd.config import load_config
from sketchd.kafka.sink import KafkaSink
from sketchd.run.standby import Standby
from sketchd.run.tuning import tune_process
from sketchd.state.sketch_state import SketchState

CONFIG = """
kafka.bootstrap_servers = "{address}"
streams.a = {{ topic = "updates", format = "msgpack" }}
sketches.norm = {{ plugin = "norm", size = 8192 }}
sketches.residual = {{ plugin = "residual", k = 5, size = 64 }}
sketches.rank = {{ plugin = "rank", method = "decide", k = 20 }}
output = {{ topic = "{output}", every = "200ms" }}
scale_out.session_timeout = {timeout}
[state]
every = "100ms"
keep = 2
{state}
"""
#: Calls on entering which an engine can strike itself. A put or a send is past the lease's check.
TRAPS = {
    "update": (SketchState, "add"),
    "put": (ObjectStorage, "create"),
    "prune": (SnapshotStore, "prune"),
    "publish": (KafkaProducer, "send"),
}
#: For each state of the store, the faults from which every request draws one.
FAULTS = {"sound": [None], "flaky": [None] * 12 + ["down", "lost"] * 3 + ["slow"], "down": ["down"]}
STRIKES = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}
PATIENCE = 120


class Store:
    """The S3 server, in a process of its own so that no engine inherits its connections."""

    def __init__(self):
        self._state, self.highest, self.pruned_puts = (FORK.RawValue("i") for _ in range(3))
        server = S3Server()
        self.table = server.table()
        server.fault = lambda *_: random.choice(list(FAULTS.values())[self._state.value])
        server.on_put = self._note
        self._process = FORK.Process(target=server.serve, daemon=True)
        self._process.start()

    def become(self, state):
        self._state.value = list(FAULTS).index(state)

    def close(self):
        self._process.kill()

    def _note(self, name):
        if name.endswith(".snapshot"):
            number = int(name.removeprefix("kafka-").removesuffix(".snapshot"))
            self.pruned_puts.value += number <= self.highest.value
            self.highest.value = max(self.highest.value, number)


class Machine:
    """A folder and `sketchd run`, forked so that it starts in milliseconds."""

    def __init__(self, folder, config):
        self.path, self._config = folder / "job.toml", config
        self._log, self._commits = folder.with_suffix(".log"), folder.parent / "commits"
        #: The term that it is in, or 0; and when it first published in that term.
        self.term, self.published_at = FORK.RawValue("i"), FORK.RawValue("d")
        self._trap, self._signal = FORK.RawValue("i"), FORK.RawValue("i")
        self.struck_at = FORK.RawValue("d")

    def wipe(self):
        shutil.rmtree(self.path.parent, ignore_errors=True)
        self.path.parent.mkdir()
        self.path.write_text(self._config)

    def start(self, links):
        """With `links`, every snapshot is stored as a large one is."""
        self.wipe()
        self.term.value = self.published_at.value = self._trap.value = 0
        self.process = FORK.Process(target=self._run, args=[links], daemon=True)
        self.process.start()

    def strike(self, number, trap):
        """Returns whether it was in the trap; if that is not entered soon, any moment will do."""
        self.struck_at.value, self._signal.value = 0, number
        self._trap.value = list(TRAPS).index(trap) + 1 if trap else 0
        deadline = time.monotonic() + (1 if trap else 0)
        while not self.struck_at.value and time.monotonic() < deadline:
            time.sleep(0.005)
        self._trap.value, was_trapped = 0, bool(self.struck_at.value)
        self.struck_at.value = self.struck_at.value or time.monotonic()
        if not was_trapped:
            os.kill(self.process.pid, number)
        os.waitid(os.P_PID, self.process.pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)
        return was_trapped

    def require_alive(self):
        if self.process.exitcode not in (None, -signal.SIGKILL):
            sys.exit(f"an engine ended by itself:\n{self._log.read_text()[-3000:]}")

    def _run(self, links):
        def wrap(owner, name, before=None, after=None):
            method = getattr(owner, name)

            def wrapper(instance, *arguments, **options):
                if before:
                    before(instance, options)
                result = method(instance, *arguments, **options)
                if after:
                    after(instance)
                return result

            setattr(owner, name, wrapper)

        for index, (owner, name) in enumerate(TRAPS.values(), 1):
            wrap(owner, name, lambda *_, index=index: self._spring(index))
        wrap(SnapshotStore, "_commit", after=self._note_commit)
        wrap(SnapshotStore, "claim", after=lambda store: setattr(self.term, "value", store.number))
        wrap(KafkaSink, "__init__", after=lambda s: setattr(s._producer, "term", self.term.value))
        wrap(KafkaProducer, "send", self._add_term)
        wrap(KafkaSink, "publish_all", after=self._note_estimate)
        wrap(Standby, "_await_lease", self._note_end_of_term)
        if links:
            ObjectStorage.create_limit = 0
        with self._log.open("a") as log:
            os.dup2(log.fileno(), 1), os.dup2(log.fileno(), 2)
        sys.argv = ["sketchd", "run", str(self.path)]
        command_line()

    def _spring(self, index):
        if self._trap.value == index:
            self._trap.value, self.struck_at.value = 0, time.monotonic()
            os.kill(os.getpid(), self._signal.value)

    def _note_commit(self, store):
        with self._commits.open("a") as file:
            file.write(f"{store.number} {store._writer}\n")

    def _add_term(self, producer, options):
        options.setdefault("headers", [("term", b"%d" % producer.term)])

    def _note_estimate(self, sink):
        if sink._producer.term == self.term.value and not self.published_at.value:
            self.published_at.value = time.monotonic()

    def _note_end_of_term(self, *_):
        self.term.value = self.published_at.value = 0


class Soak:
    def __init__(self, machines, store, traffic, seed):
        self._machines, self._store, self._traffic = machines, store, traffic
        self._chance = random.Random(seed)
        self.strikes, self.takeovers = Counter(), {state: [] for state in FAULTS}

    def start(self, machine):
        machine.start(links=self._chance.random() < 0.5)

    def round(self, strike):
        chance, store = self._chance, self._store
        active = self._wait(lambda: next((m for m in self._machines if m.published_at.value), None))
        [other] = [machine for machine in self._machines if machine is not active]
        state = chance.choices(list(FAULTS), [6, 3, 1])[0]
        trap = chance.choice([*TRAPS, "put", None])
        store.become(state)
        self._traffic.burst()
        if not trap:
            time.sleep(chance.uniform(0, 0.3))
        was_trapped = active.strike(STRIKES[strike], trap)
        self.strikes[strike, trap if was_trapped else "elsewhere"] += 1
        if state == "down":  # Until some time into the takeover.
            time.sleep(chance.uniform(1, 4))
            store.become("sound")
        self._wait(lambda: other.published_at.value)
        self.takeovers[state].append(other.published_at.value - active.struck_at.value)
        store.become("sound")
        if strike == "kill":
            active.process.join()
            self.start(active)
            return
        # Half of the time, it wakes only when the number of its next snapshot has been pruned.
        term, enough = active.term.value, store.highest.value + chance.choice([0, 3])
        while (highest := store.highest.value) < enough:
            self._traffic.burst()
            self._wait(lambda: store.highest.value > highest)
        active.wipe()
        os.kill(active.process.pid, signal.SIGCONT)
        self._wait(lambda: not term or active.term.value != term)

    def _wait(self, look):
        deadline = time.monotonic() + PATIENCE
        while not (found := look()):
            for machine in self._machines:
                machine.require_alive()
            if time.monotonic() > deadline:
                sys.exit(f"nothing happened for {PATIENCE} s")
            time.sleep(0.01)
        return found


def check_history(folder):
    lines = (line.split() for line in (folder / "commits").read_text().splitlines())
    commits = sorted((int(number), writer) for number, writer in lines)
    terms = [writer for writer, _ in groupby(writer for _, writer in commits)]
    return {
        f"no two of {len(commits):,} commits have one number": len(dict(commits)) == len(commits),
        f"none of {len(terms)} terms commits after the next began": len(set(terms)) == len(terms),
    }


def check_fencing(config):
    """An estimate that arrives after a later term's must have been on its way before that began."""
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 2000}
    servers, newest, began, late = config.kafka.addresses, 0, {}, []
    with closing(KafkaConsumer(config.output.topic, bootstrap_servers=servers, **options)) as topic:
        for record in topic:
            term = int(dict(record.headers).get("term", newest))
            made = datetime.fromisoformat(json.loads(record.value)["time"])
            began.setdefault(term, made)
            if term < (newest := max(newest, term)):
                late.append(made < min(at for later, at in began.items() if later > term))
    claim = f"the {len(late)} estimates that came after a successor's were made before it began"
    return {claim: all(late)}


def soak(address, store, folder, arguments):
    def config_text(output, state):
        timeout = arguments.session_timeout
        return CONFIG.format(address=address, output=output, timeout=timeout, state=state)

    (folder / "local.toml").write_text(config_text("local", ""))
    local = load_config(folder / "local.toml")
    text = config_text("estimates", f"{store.table}standby = true")
    machines = [Machine(folder / name, text) for name in ("a", "b")]
    with sketchd.Producer(local, partitions=4) as producer:
        traffic = Traffic(local, producer, 20 * BLOCK, arguments.seed)
        traffic.settle(1)
        finish(local)  # Loads the compiled code, which every engine then inherits.
        run = Soak(machines, store, traffic, arguments.seed)
        for machine in machines:
            run.start(machine)
        try:
            for count in range(1, arguments.strikes + 1):
                run.round("freeze" if count % 2 else "kill")
                traffic.settle(0)
                if count % 20 == 0:
                    print(f"{count} strikes, {traffic.updates:,} updates", file=sys.stderr)
        finally:
            for machine in machines:
                machine.process.kill()
                machine.process.join()

    for strike in STRIKES:
        places = [f"{place} {n}" for (s, place), n in run.strikes.most_common() if s == strike]
        print(f"{strike}:", ", ".join(places))
    print(f"{store.pruned_puts.value} puts won a number that had been pruned")
    for state, seconds in run.takeovers.items():
        if seconds:
            spread = f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s"
            print(f"{len(seconds)} takeovers with the store {state}: {spread}")
    machines[0].wipe()
    finish(config := load_config(machines[0].path))
    checks = check(config, traffic) | check_history(folder) | check_fencing(config)
    for claim, holds in checks.items():
        print("ok  " if holds else "FAIL", claim)
    return all(checks.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strikes", type=int, default=200, help="freezes and kills, in turn")
    parser.add_argument("--session-timeout", type=float, default=2)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    tune_process()
    logging.getLogger("sketchd").setLevel(logging.ERROR)
    with (
        closing(Store()) as store,
        LocalCluster(properties={"group.min.session.timeout.ms": 500}) as cluster,
        tempfile.TemporaryDirectory() as folder,
    ):
        sys.exit(not soak(cluster.address, store, Path(folder), arguments))


if __name__ == "__main__":
    main()

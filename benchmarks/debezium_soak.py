"""Kills Kafka Connect and sketchd while PostgreSQL is written to, and compares the regressions.

Three tables, each on three partitions, go through two broken snapshots, re-sent events, an
incremental snapshot and a TRUNCATE. With `latest`, sketchd must equal PostgreSQL throughout.
Without it, it must where events were only re-sent, and elsewhere must be equal or else warn.
"""

import argparse
import json
import os
import random
import sys
import time
from collections import Counter
from contextlib import ExitStack
from itertools import cycle, islice
from typing import NamedTuple

from benchmarks.debezium_rig import workload
from benchmarks.debezium_rig.connect import RECOMMENDED, Connect
from benchmarks.debezium_rig.deployment import Deployment
from benchmarks.debezium_rig.events import Events
from benchmarks.debezium_rig.fits import DIGITS, both_fits, sketch_config
from benchmarks.debezium_rig.postgres import Postgres
from benchmarks.debezium_rig.sandbox import MissingToolError, Sandbox
from sketchd.broker import NoBrokerError, real_kafka

#: Replica identities. `streamed` is empty until the snapshots are over, and is never in one.
TABLES = {"whole": "FULL", "plain": "DEFAULT", "streamed": "FULL"}
SNAPSHOTTED = ["whole", "plain"]
#: A sketch is named for its table, and for whether its stream has `latest`.
SKETCHES = {
    "one_engine": [f"{table}_{way}" for way in ("latest", "fixed") for table in TABLES],
    "scale_out": ["plain_latest", "whole_fixed", "streamed_fixed"],
}
ROLES = {"one_engine": [None], "scale_out": ["reducer", "worker", "worker"]}
VICTIMS = ("engine", "Connect", "worker", "reducer", "Connect", "Connect")
#: Two in the snapshots, one after the TRUNCATE, and one of each victim.
FEWEST_KILLS = 7
SETTINGS = RECOMMENDED | {
    "value.converter.schemas.enable": "false",
    "signal.data.collection": "public.signals",
    "incremental.snapshot.chunk.size": 200,
}


class Check(NamedTuple):
    holds: bool
    claim: str


class Soak(ExitStack):
    """Its systems run within a `with` block. `rows` fill a table, and `transactions` is the
    number that each writer makes on each table around each kill."""

    def __init__(self, broker, *, rows, transactions, seed=0):
        super().__init__()
        self.checks, self.kills = [], Counter()
        self._broker, self._rows, self._transactions, self._seed = broker, rows, transactions, seed
        self._chance = random.Random(seed)

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def run(self, kills):
        self._break_the_snapshots()
        self._compare("after the snapshots", must_equal=self._has_latest, tables=SNAPSHOTTED)

        workload.fill_table(self._postgres, "streamed", self._rows)
        victims = list(islice(cycle(VICTIMS), kills - 3))
        for number, victim in enumerate(victims):
            seen = {table: self._events.changes(table) for table in TABLES}
            with self._workload.writing([*TABLES], self._transactions):
                if number == len(victims) // 2:
                    self._begin_incremental_snapshot()
                self._kill_after_new_changes(victim, seen)
        # A TRUNCATE would hide every earlier error.
        self._compare("before TRUNCATE", lambda s: self._has_latest(s) or s == "streamed_fixed")
        self._check_the_topics()

        self._truncate()
        self._compare("at the end", must_equal=self._has_latest)
        return self.checks

    def _start(self):
        postgres = self._postgres = self.enter_context(Postgres())
        postgres.run("CREATE TABLE signals (id text PRIMARY KEY, type text, data text)")
        for table, identity in TABLES.items():
            workload.create_table(postgres, table, identity)
        for table in SNAPSHOTTED:
            workload.fill_table(postgres, table, self._rows)
        self._workload = workload.Workload(postgres, self._seed)

        settings = SETTINGS | workload.pausing_snapshot("plain", self._rows)
        connect = self._connect = self.enter_context(
            Connect(self._broker, postgres, TABLES, settings)
        )
        self._events = self.enter_context(Events(self._broker, postgres, connect))
        sandbox, self._deployments = self.enter_context(Sandbox()), {}
        for name, sketches in SKETCHES.items():
            body = "".join(
                sketch_config(s, connect.topics[s.split("_")[0]], latest=self._has_latest(s))
                for s in sketches
            )
            self._deployments[name] = Deployment(
                sandbox, self._broker, f"{connect.name}.{name}", body, ROLES[name]
            )

    def _break_the_snapshots(self):
        """Rows that are deleted while Connect is down get no event: a snapshot just omits them."""
        connect, events = self._connect, self._events
        with workload.snapshot_paused(self._postgres):
            connect.start()
            events.until(lambda: events.snapshots("plain"), "the first snapshot")
            self._kill_connect()
        self._workload.write(SNAPSHOTTED, self._transactions)

        # This snapshot is whole, but Connect dies before it has saved a position.
        connect.start()
        connect.until_streaming()
        self._workload.write(SNAPSHOTTED, self._transactions)
        events.catch_up(SNAPSHOTTED)
        self._kill_connect()
        self._workload.write(SNAPSHOTTED, self._transactions)

        connect.start()
        events.catch_up(SNAPSHOTTED)
        connect.stop()
        connect.start()

    def _kill_after_new_changes(self, victim, seen):
        events = self._events
        events.until(lambda: all(events.changes(t) > seen[t] for t in TABLES), "new changes")
        time.sleep(self._chance.uniform(0, 0.02 * self._transactions))
        if victim == "Connect":
            self._kill_connect()
            self._connect.start(flush_ms=self._chance.choice([300, 3000, 60_000]))
        else:
            self.kills[victim] += 1
            name, role = ("one_engine", None) if victim == "engine" else ("scale_out", victim)
            self._deployments[name].kill_and_restart(role)

    def _kill_connect(self):
        self.kills["Connect"] += 1
        self._connect.kill()

    def _begin_incremental_snapshot(self):
        tables = json.dumps({"data-collections": [f"public.{table}" for table in SNAPSHOTTED]})
        self._postgres.run(f"INSERT INTO signals VALUES ('again', 'execute-snapshot', '{tables}')")
        events = self._events
        events.until(lambda: all(map(events.incremental_rows, SNAPSHOTTED)), "incremental rows")

    def _truncate(self):
        """Connect saves no position from before the TRUNCATE to its kill, so it is sent twice."""
        self._connect.stop()
        self._connect.start()
        with self._workload.writing([*TABLES], self._transactions):
            for table in TABLES:
                self._postgres.run(f"TRUNCATE {table}")
        self._workload.write([*TABLES], self._transactions)
        self._events.catch_up()
        self._kill_connect()
        self._connect.start()
        self._workload.write([*TABLES], self._transactions)
        self._events.catch_up()
        for table in TABLES:
            self._check(self._events.repeats(table, "t"), f"{table}: TRUNCATE was sent again")

    def _check_the_topics(self):
        """The faults must really have happened."""
        events = self._events
        sizes = events.snapshots("plain")
        is_broken = len(sizes) == 3 and sizes[0] < self._rows
        self._check(is_broken, f"plain: a broken snapshot and two more, of {sizes} rows")
        for table in SNAPSHOTTED:
            rows = events.incremental_rows(table)
            self._check(rows, f"{table}: {rows:,} rows of an incremental snapshot")
        for table in TABLES:
            repeats, changes = events.repeats(table), events.changes(table)
            self._check(repeats, f"{table}: {repeats:,} repeats beside {changes:,} changes")

    def _compare(self, when, must_equal, tables=TABLES):
        offsets = self._events.catch_up(tables)
        for name, deployment in self._deployments.items():
            sketches = [sketch for sketch in SKETCHES[name] if sketch.split("_")[0] in tables]
            estimates = deployment.estimates(sketches, offsets)
            for sketch in sketches:
                estimate = estimates[sketch]
                truth, fit = both_fits(self._postgres, sketch.split("_")[0], estimate)
                digits, warnings = truth.digits_shared_with(fit), estimate["warnings"]
                if digits >= DIGITS:
                    found = f"{digits:.1f} digits on {truth.rows:,} rows"
                else:
                    found = f"{fit} for {truth}"
                if must_equal(sketch):
                    holds = digits >= DIGITS and not warnings and not estimate["rejected"]
                else:
                    holds = digits >= DIGITS or warnings
                notes = f"{estimate['rejected']} rejected, warnings {warnings}"
                self._check(holds, f"{when}, {name}, {sketch}: {found}, {notes}")

    def _check(self, holds, claim):
        self.checks.append(Check(bool(holds), claim))
        print("ok  " if holds else "FAIL", claim, flush=True)

    @staticmethod
    def _has_latest(sketch):
        return sketch.endswith("_latest")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--rows", type=int, default=5000, help="in each table at first")
    parser.add_argument("--transactions", type=int, default=40, help="by each writer, each kill")
    parser.add_argument("--seed", type=int, default=0)
    sizes = vars(parser.parse_args())
    kills = sizes.pop("kills")
    if kills < FEWEST_KILLS or sizes["rows"] < 400 or sizes["transactions"] < 5:
        parser.error(f"it takes at least {FEWEST_KILLS} kills, 400 rows and 5 transactions")
    try:
        with real_kafka(os.environ.get("SKETCHD_KAFKA")) as broker, Soak(broker, **sizes) as soak:
            checks = soak.run(kills)
    except (MissingToolError, NoBrokerError) as error:
        sys.exit(str(error))
    print(f"{kills} kills:", ", ".join(f"{who} {n}" for who, n in soak.kills.most_common()))
    sys.exit(not all(check.holds for check in checks))


if __name__ == "__main__":
    main()

"""Rows of 38 fields scored in a second, in large windows and in windows of one row.

sketchd reads a backlog of msgpack blocks from Kafka, and publishes and prints every window. Its
start is left out, by subtracting a short run. The peers are given their rows in memory. All take
turns, and each figure is the median of the rounds.
"""

import os
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from kafka import KafkaAdminClient

import sketchd
from benchmarks.anomaly import smd
from benchmarks.anomaly.peers import PEERS
from benchmarks.anomaly.runs import CONFIG, run_config
from benchmarks.rig import command

#: Rows in a window, and the windows of the short and the long run.
CASES = {10_000: (100, 1100), 1: (200, 8200)}
BLOCK, PEER_ROWS, ROUNDS = 2000, 20_000, 3
ON_KAFKA = """
[kafka]
bootstrap_servers = "{address}"
[output]
topic = "{topic}.estimates"
"""


@contextmanager
def job(address, topic):
    """A config whose state folder is empty."""
    stream = f'{smd.STREAM}\ntopic = "{topic}"\nformat = "msgpack"'
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.toml")
        path.write_text(
            CONFIG.format(stream=stream) + ON_KAFKA.format(address=address, topic=topic)
        )
        yield path


@contextmanager
def backlog(address, rows, per_window, windows):
    """Fills a topic, and gives a function that reads it and returns wall and CPU seconds."""
    topic, count = f"bench-anomaly-{uuid.uuid4().hex[:8]}", windows * per_window

    def timed():
        with job(address, topic) as config:
            done = run_config(config, "--until-end")
        read = sum(result["total"] for result in done.results.values())
        command.require(read == count, "rows are missing")
        return np.array([done.seconds, done.cpu_seconds])

    try:
        with job(address, topic) as config, sketchd.Producer(config, partitions=1) as producer:
            for at in range(0, count, BLOCK):
                numbers = np.arange(at, min(at + BLOCK, count))
                producer.send_block(smd.as_columns(rows[numbers % len(rows)], per_window, at))
        yield timed
    finally:
        with KafkaAdminClient(bootstrap_servers=address) as admin:
            admin.delete_topics([t for t in admin.list_topics() if t.startswith(topic)])


def of_sketchd(short, long, more_rows):
    """Rows in a second of wall time, and in a second of CPU time."""
    return more_rows / (long() - short())


def of_peer(peer, rows):
    started = np.array([time.perf_counter(), time.process_time()])
    peer(rows)
    return len(rows) / ([time.perf_counter(), time.process_time()] - started)


def main():
    parser = command.arguments(__doc__)
    options = parser.parse_args()
    rows = next(smd.machines()).rows.astype(np.float32)
    readers = {name: partial(of_peer, peer, rows[:PEER_ROWS]) for name, peer in PEERS.items()}
    with command.broker(options.broker) as address, ExitStack() as topics:
        for per_window, (few, many) in CASES.items():
            short, long = (
                topics.enter_context(backlog(address, rows, per_window, n)) for n in (few, many)
            )
            short()  # The first run compiles.
            name = f"sketchd, {per_window:,} in a window"
            readers[name] = partial(of_sketchd, short, long, (many - few) * per_window)
        os.sync()  # Or the first round would compete with the disk.
        rounds = [[read() for read in readers.values()] for _ in range(ROUNDS)]
    rates = dict(zip(readers, np.median(rounds, axis=0), strict=True))
    table = [
        [name, f"{wall:,.0f}", f"{cpu:,.0f}", *(f"{wall / rates[peer][0]:.2f}" for peer in PEERS)]
        for name, (wall, cpu) in rates.items()
    ]
    command.table(["", "Rows a second", "A CPU second", *(f"× {peer}" for peer in PEERS)], table)
    by_round = dict(zip(readers, np.swapaxes(rounds, 0, 1).tolist(), strict=True))
    command.save("anomaly_speed", (parser, options), by_round)

"""Rows of 38 fields scored in a second, in large windows and in windows of one row.

sketchd reads a backlog of msgpack blocks from Kafka, and publishes and prints every window. Its
start is left out, by subtracting a short run. The peers are given their rows in memory.
"""

import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
from kafka import KafkaAdminClient

import sketchd
from benchmarks.anomaly import smd
from benchmarks.anomaly.peers import PEERS
from benchmarks.anomaly.runs import CONFIG, run_config
from benchmarks.rig import command

#: Rows in a window, and the windows of the short and the long run.
CASES = {10_000: (20, 1020), 1: (200, 12_200)}
BLOCK, PEER_ROWS = 2000, 5000
ON_KAFKA = """
[kafka]
bootstrap_servers = "{address}"
[output]
topic = "{topic}.estimates"
"""


def timed(address, rows, per_window, windows):
    """Wall and CPU seconds for a new topic of so many windows."""
    topic = f"bench-anomaly-{uuid.uuid4().hex[:8]}"
    stream = f'{smd.STREAM}\ntopic = "{topic}"\nformat = "msgpack"'
    columns = smd.as_columns(rows[np.arange(windows * per_window) % len(rows)], per_window)
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "job.toml")
        config.write_text(
            CONFIG.format(stream=stream) + ON_KAFKA.format(address=address, topic=topic)
        )
        try:
            with sketchd.Producer(config, partitions=1) as producer:
                for at in range(0, windows * per_window, BLOCK):
                    producer.send_block({n: c[at : at + BLOCK] for n, c in columns.items()})
            done = run_config(config, "--until-end")
        finally:
            with KafkaAdminClient(bootstrap_servers=address) as admin:
                admin.delete_topics([t for t in admin.list_topics() if t.startswith(topic)])
    read = sum(result["total"] for result in done.results.values())
    command.require(read == windows * per_window, "rows are missing")
    return np.array([done.seconds, done.cpu_seconds])


def of_sketchd(address, rows, per_window):
    """Rows in a second of wall time, and in a second of CPU time."""
    few, many = CASES[per_window]
    # The first run compiles.
    _, short, long = (timed(address, rows, per_window, windows) for windows in (few, few, many))
    return (many - few) * per_window / (long - short)


def of_peer(peer, rows):
    started = np.array([time.perf_counter(), time.process_time()])
    peer(rows)
    return len(rows) / ([time.perf_counter(), time.process_time()] - started)


def main():
    parser = command.arguments(__doc__)
    options = parser.parse_args()
    rows = next(smd.machines()).rows.astype(np.float32)
    rates = {name: of_peer(peer, rows[:PEER_ROWS]) for name, peer in PEERS.items()}
    with command.broker(options.broker) as address:
        for per_window in CASES:
            rates[f"sketchd, {per_window:,} in a window"] = of_sketchd(address, rows, per_window)
    table = [
        [name, f"{wall:,.0f}", f"{cpu:,.0f}", *(f"{wall / rates[peer][0]:.2f}" for peer in PEERS)]
        for name, (wall, cpu) in rates.items()
    ]
    command.table(["", "Rows a second", "A CPU second", *(f"× {peer}" for peer in PEERS)], table)
    command.save("anomaly_speed", (parser, options), {n: r.tolist() for n, r in rates.items()})

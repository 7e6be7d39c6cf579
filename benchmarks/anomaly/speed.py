"""Rows of 38 fields scored in a second, in large windows and in windows of one row.

sketchd reads Parquet and prints every window. Its start is left out, by subtracting a short run.
The peers are given their rows in memory.
"""

import time

import numpy as np

from benchmarks.anomaly import smd
from benchmarks.anomaly.peers import PEERS
from benchmarks.anomaly.runs import run
from benchmarks.rig import command

#: Rows in a window, and windows in the long run.
CASES = {10_000: 200, 1: 15_000}
PEER_ROWS = 10_000


def of_sketchd(rows, per_window, windows):
    """Rows in a second of wall time, and in a second of CPU time."""

    def timed(count):
        repeated = rows[np.arange(count * per_window) % len(rows)]
        done = run(smd.STREAM, smd.as_columns(repeated, per_window))
        command.require(len(done.results) == count, "windows are missing")
        return np.array([done.seconds, done.cpu_seconds])

    few = windows // 5
    timed(few)  # It compiles.
    return (windows - few) * per_window / (timed(windows) - timed(few))


def of_peer(peer, rows):
    started = np.array([time.perf_counter(), time.process_time()])
    peer(rows)
    return len(rows) / ([time.perf_counter(), time.process_time()] - started)


def main():
    parser = command.arguments(__doc__, kafka=False)
    options = parser.parse_args()
    rows = next(smd.machines()).rows
    rates = {name: of_peer(peer, rows[:PEER_ROWS]) for name, peer in PEERS.items()}
    for per_window, windows in CASES.items():
        rates[f"sketchd, {per_window:,} in a window"] = of_sketchd(rows, per_window, windows)
    table = [
        [name, f"{wall:,.0f}", f"{cpu:,.0f}", *(f"{wall / rates[peer][0]:.2f}" for peer in PEERS)]
        for name, (wall, cpu) in rates.items()
    ]
    command.table(["", "Rows a second", "A CPU second", *(f"× {peer}" for peer in PEERS)], table)
    command.save("anomaly_speed", (parser, options), {n: r.tolist() for n, r in rates.items()})

"""Peak memory and the longest pause, while a large state is estimated, replayed and snapshotted.

Updates arrive at a steady rate for a large sketch, and for a small `residual` beside it. The large
one is a `low_rank` with 1 kB for each column, a `norm` that is one array, or a `latest` table.
A pause is the time from one batch's end to the next one's. The wait for the first batch, which
loads code and may be the first to write to all of an array, is shown apart. The engine
then starts again from its snapshot, and reads on, at full speed, to ten times as many updates.
"""

import math
import sys
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks import rig
from benchmarks.rig.pools import ROUND, one_each

#: The most seconds to wait for the full state to be estimated and saved.
PATIENCE = 300
LOW_RANK = {"plugin": "low_rank", "k": 2, "size": 128}
#: A row of the table takes about 83 bytes, and a round has a thousand for each megabyte.
TABLE_ROUNDS = 12


@cache
def a_column_each(count):
    return replace(rig.ratings(count=count), cols=np.arange(count))


def new_ids(prefix, pool, format):
    """Each round has ids of its own. Another `prefix` gives the same ids other rows."""
    rows, cols = [f"{prefix}{row}" for row in pool.rows], [f"{col}-{ROUND}" for col in pool.cols]
    return one_each(replace(pool, rows=rows, cols=cols), format)


def cases(megabytes):
    """Each one's sketch, and the topic that fills it."""
    topic = rig.Topic("pauses", pool=partial(a_column_each, 1000 * megabytes), partitions=1)
    table = replace(
        topic, encode=partial(new_ids, "customer-"), round_seconds=1, stream={"latest": "col"}
    )
    return {
        "two_pass": ({**LOW_RANK, "method": "two_pass"}, topic),
        "one_pass": ({**LOW_RANK, "method": "one_pass"}, topic),
        "norm": ({"plugin": "norm", "size": megabytes * 10**6 // 8}, topic),
        "latest": ({"plugin": "norm", "size": 1000}, table),
    }


def peak(engine):
    """The kernel's own record, which no sampling can miss."""
    if not (status := Path(f"/proc/{engine.process.pid}/status")).exists():
        return max(resident for _, resident in engine.resident)
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])


def watch(engine, updates):
    """Wait for these updates, and then for two estimates and snapshots. Returns when they came."""
    engine.until(lambda: engine.latest("updates") >= updates, PATIENCE)
    full = time.time()

    def is_done():
        # The first of each to end may have begun before.
        kinds = "snapshot_time", "published"
        return all(sum(e.time > full for e in engine.events(kind)) >= 2 for kind in kinds)

    engine.until(is_done, PATIENCE)
    time.sleep(1.5)  # Lets a pause that is under way come to its end.
    return full


def pauses(engine, name, began, full, idle):
    """`idle` is a span of time in which nothing was sent, which is no pause."""
    times, end = np.array(engine.trace(name))[:, 0], time.time()
    # The last 0.2 s may not have been reported yet.
    ends = np.append(times[1:], max(times[-1], end - 0.2))
    gaps = ends - times - np.maximum(0, np.minimum(ends, idle[1]) - np.maximum(times, idle[0]))
    is_full = ends > full
    return times[0] - began, gaps[~is_full].max(initial=0), gaps[is_full].max()


def summary(engine, sketches, began, full, idle=(0, 0)):
    gaps = {sketch: pauses(engine, sketch, began, full, idle) for sketch in sketches}
    return {
        "state_bytes": max(event.value for event in engine.events("memory_bytes")),
        "peak_bytes": peak(engine),
        **dict(zip(("first_batch", "pause_growing", "pause_full"), gaps["main"], strict=True)),
        "pause_beside": gaps["small"][2] if "small" in gaps else None,
    }


def measure_sketch(topic, large, options):
    sketches = {"main": large, "small": rig.RESIDUAL}
    rounds = 2 * PATIENCE * options.rate // topic.round_size + 2
    with rig.Job(topic, sketches, publish="5s", snapshot="5s") as job:
        with rig.Engine(job) as engine:
            engine.until(lambda: engine.events("snapshot_time"))
            with topic.loading(rounds, options.rate) as loader:
                began = float(loader.stdout.readline())
                found = summary(engine, sketches, began, watch(engine, topic.round_size))
                rig.require(loader.poll() is None, "the updates ran out")
            found["updates"] = before = engine.latest("updates")
        with rig.Engine(job) as engine:
            topic.load(1)
            watch(engine, before + topic.round_size)
            found["restarted_peak_bytes"] = peak(engine)
            topic.load(math.ceil((options.times - 1) * before / topic.round_size))
            watch(engine, options.times * before)
            return {**found, "later_peak_bytes": peak(engine)}


def measure_table(topic, sketch, options):
    """Its rows are small, so they come faster. Once it is full, they are all replaced."""
    changes, rate = replace(topic, encode=partial(new_ids, "supplier-")), 3 * options.rate
    with rig.Job(topic, {"main": sketch}, publish="5s", snapshot="5s") as job:
        with rig.Engine(job) as engine:
            engine.until(lambda: engine.events("snapshot_time"))
            with topic.loading(TABLE_ROUNDS, rate) as loader:
                began, ids = float(loader.stdout.readline()), TABLE_ROUNDS * topic.round_size
                engine.until(lambda: engine.latest("updates") >= ids, PATIENCE)
            with changes.loading(TABLE_ROUNDS, rate) as loader:
                idle = time.time(), float(loader.stdout.readline())
                engine.until(lambda: engine.latest("updates") >= 3 * ids, PATIENCE)
                found = summary(engine, ["main"], began, idle[0], idle)
        with rig.Engine(job) as engine:
            topic.load(1)
            watch(engine, 3 * ids + 1)
            return {**found, "restarted_peak_bytes": peak(engine)}


def measure(address, name, options):
    print(name, file=sys.stderr)
    sketch, kind = cases(options.megabytes)[name]
    with rig.scratch(kind, address) as topic:
        found = (measure_table if kind.stream else measure_sketch)(topic, sketch, options)
    return {"case": name, **found}


def main():
    parser, names = rig.arguments(__doc__), list(cases(1))
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--megabytes", type=int, default=1000, help="of state")
    parser.add_argument("--rate", type=int, default=200_000, help="updates a second")
    parser.add_argument("--times", type=int, default=10, help="as many updates, in the end")
    options = parser.parse_args()
    with rig.broker(options.broker) as address:
        figures = [measure(address, name, options) for name in options.only]
    rig.save("pauses", (parser, options), figures)
    sizes = {
        "State, MB": "state_bytes",
        "Peak, MB": "peak_bytes",
        "After a restart": "restarted_peak_bytes",
        f"At {options.times} times the updates": "later_peak_bytes",
    }
    rig.table(
        ["Case", *sizes, "Under 2.5 times, plus 300 MB"],
        [
            [
                found["case"],
                *(f"{found[key] / 1e6:,.0f}" if key in found else "" for key in sizes.values()),
                rig.verdict(
                    max(found.get(key, 0) for key in sizes.values())
                    <= 2.5 * found["state_bytes"] + 300e6
                ),
            ]
            for found in figures
        ],
    )
    times = {
        "First batch, s": "first_batch",
        "Longest pause while filling, s": "pause_growing",
        "When full, s": "pause_full",
        "A small sketch beside it, s": "pause_beside",
    }
    rig.table(
        ["Case", *times, "Under 1 s"],
        [
            [
                found["case"],
                *(f"{found[key]:.2f}" if found[key] else "" for key in times.values()),
                rig.verdict(max(found["pause_growing"], found["pause_full"]) < 1),
            ]
            for found in figures
        ],
    )

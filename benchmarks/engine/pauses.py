"""Peak memory and the longest pause, while a large state is estimated, replayed and snapshotted.

Updates arrive at a steady rate for a large sketch, and for a small `residual` beside it. The large
one is a `low_rank` with 1 kB for each column, a `norm` that is one array, or a `latest` table.
A pause is the time from one batch's end to the next one's. The wait for the first batch, which
loads code and may be the first to write to all of an array, is shown apart. The updates
then go on, faster, to ten times as many; and last, the engine starts again from its snapshot.
"""

import sys
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks import rig

#: The most seconds to wait for the full state to be estimated and saved.
PATIENCE = 300
LOW_RANK = {"plugin": "low_rank", "k": 2, "size": 128}
#: The fields of a `latest` table's rows. With them an id takes about 250 bytes.
FILLER = "x" * 190


@cache
def a_column_each(count):
    return replace(rig.ratings(count=count), cols=np.arange(count))


@cache
def long_keys(count):
    pool = a_column_each(count)
    return replace(pool, rows=[f"{FILLER}{row}" for row in pool.rows.tolist()])


def cases(megabytes):
    """Each one's sketch, and the topic that fills it."""
    topic = rig.Topic("pauses", pool=partial(a_column_each, 1000 * megabytes), partitions=2)
    table = replace(topic, pool=partial(long_keys, 4000 * megabytes), partitions=1)
    return {
        "two_pass": ({**LOW_RANK, "method": "two_pass"}, topic),
        "one_pass": ({**LOW_RANK, "method": "one_pass"}, topic),
        "norm": ({"plugin": "norm", "size": megabytes * 10**6 // 8}, topic),
        "latest": ({"plugin": "norm", "size": 1000}, replace(table, stream={"latest": ["col"]})),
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


def pauses(engine, name, began, full, end):
    times = np.array(engine.trace(name))[:, 0]
    # The last 0.2 s may not have been reported yet.
    ends = np.append(times[1:], max(times[-1], end - 0.2))
    gaps, is_full = ends - times, ends > full
    return times[0] - began, gaps[~is_full].max(initial=0), gaps[is_full].max()


def measure(address, name, options):
    print(name, file=sys.stderr)
    large, kind = cases(options.megabytes)[name]
    rounds = 2 * PATIENCE * options.rate // kind.round_size + 2
    sketches = {"main": large} if kind.stream else {"main": large, "small": rig.RESIDUAL}
    with (
        rig.scratch(kind, address) as topic,
        rig.Job(topic, sketches, publish="5s", snapshot="5s") as job,
    ):
        with rig.Engine(job) as engine:
            engine.until(lambda: engine.events("snapshot_time"))
            with topic.loading(rounds, options.rate) as loader:
                began = float(loader.stdout.readline())
                full = watch(engine, 1.05 * topic.round_size)
                rig.require(loader.poll() is None, "the updates ran out")
                end = time.time()
                gaps = {sketch: pauses(engine, sketch, began, full, end) for sketch in sketches}
            found = {
                "case": name,
                "state_bytes": engine.latest("memory_bytes"),
                "peak_bytes": peak(engine),
                **dict(
                    zip(("first_batch", "pause_growing", "pause_full"), gaps["main"], strict=True)
                ),
                "pause_beside": gaps["small"][2] if "small" in gaps else None,
                "updates": engine.latest("updates"),
            }
            if not kind.stream:  # A table makes no update of a record that it already has.
                topic.load(-(-(options.times - 1) * found["updates"] // topic.round_size))
                watch(engine, options.times * found["updates"])
                found["later_peak_bytes"] = peak(engine)
        with rig.Engine(job) as engine, topic.loading(rounds, options.rate):
            watch(engine, 1)
            found["restarted_peak_bytes"] = peak(engine)
    return found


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
        f"At {options.times} times the updates": "later_peak_bytes",
        "After a restart": "restarted_peak_bytes",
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

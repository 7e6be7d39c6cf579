"""The longest pause in ingestion, while a large state is estimated, replayed and snapshotted.

Updates arrive at a steady rate for a large sketch, and for a small `residual` beside it. The large
one is a two-pass `low_rank`, which holds 1 kB for each column, and then a `norm` that is one array.
A pause is the time from one batch's end to the next one's. The wait for the first batch, which
loads code and may be the first to write to all of an array, is shown apart.
"""

import time
from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks import rig

#: The most seconds to watch the full state for.
PATIENCE = 100


@cache
def a_column_each(count):
    return replace(rig.ratings(count=count), cols=np.arange(count))


def watch(engine, topic):
    """When the state became full, and whether it was then replayed and snapshotted in time."""
    engine.until(lambda: engine.latest("updates") >= 1.05 * topic.round_size)
    full, size = time.time(), engine.latest("memory_bytes")

    def is_done():
        # The first snapshot to end may have begun before the state was full.
        snapshots = [e for e in engine.events("snapshot_time") if e.time > full]
        replayed = [e for e in engine.events("published") if e.value >= size and e.time > full]
        return len(snapshots) >= 2 and bool(replayed)

    engine.until(lambda: is_done() or time.time() > full + PATIENCE)
    time.sleep(1.5)  # Lets a pause that is under way come to its end.
    return full, is_done()


def measure(address, large, options):
    kind = rig.Topic("pauses", pool=partial(a_column_each, 1000 * options.megabytes), partitions=2)
    rounds = 3 * PATIENCE * options.rate // kind.round_size + 2
    sketches = {"main": large, "small": rig.RESIDUAL}
    with (
        rig.scratch(kind, address) as topic,
        rig.Job(topic, sketches, publish="5s", snapshot="5s") as job,
        rig.Engine(job) as engine,
    ):
        engine.until(lambda: engine.events("snapshot_time"))
        with topic.loading(rounds, options.rate) as loader:
            began = float(loader.stdout.readline())
            full, is_whole = watch(engine, topic)
            rig.require(loader.poll() is None, "the updates ran out")
            rig.require(is_whole, "the full state was not both estimated and snapshotted in time")
            end = time.time()
            traces = {name: np.array(engine.trace(name)) for name in sketches}

    for name, trace in traces.items():
        times, _, counts = trace.T
        # The last 0.2 s may not have been reported yet.
        ends = np.append(times[1:], max(times[-1], end - 0.2))
        gaps, is_full = ends - times, ends > full
        yield {
            "plugin": sketches[name]["plugin"],
            "state_bytes": engine.latest("memory_bytes", name),
            "peak_bytes": max(resident for _, resident in engine.resident),
            "first_batch": times[0] - began,
            "pause_growing": gaps[~is_full].max(initial=0),
            "pause_full": gaps[is_full].max(),
            "most_behind": (ends - began - counts / options.rate)[is_full].max(),
            "estimates": sum(full < e.time < end for e in engine.events("published", name)),
            "snapshots": sum(full < e.time < end for e in engine.events("snapshot_time")),
        }


def main():
    parser = rig.arguments(__doc__)
    parser.add_argument("--megabytes", type=int, default=1000, help="of state")
    parser.add_argument("--rate", type=int, default=200_000, help="updates a second")
    options = parser.parse_args()
    keyed = {"plugin": "low_rank", "method": "two_pass", "k": 2, "size": 128}
    fixed = {"plugin": "norm", "size": options.megabytes * 10**6 // 8}
    with rig.broker(options.broker) as address:
        figures = [found for large in (keyed, fixed) for found in measure(address, large, options)]
    rig.save("pauses", (parser, options), figures)
    sizes = "State, MB", "Engine's peak, MB", "Estimates", "Snapshots"
    pauses = "First batch, s", "Longest pause while filling, s", "When full, s", "Behind, s"
    columns = "first_batch", "pause_growing", "pause_full", "most_behind"
    rig.table(
        ["Sketch", *sizes, *pauses, "Under 1 s"],
        [
            [
                found["plugin"],
                *(f"{found[key] / 1e6:,.1f}" for key in ("state_bytes", "peak_bytes")),
                *(found[key] for key in ("estimates", "snapshots")),
                *(f"{found[key]:.2f}" for key in columns),
                rig.verdict(max(found["pause_growing"], found["pause_full"]) < 1),
            ]
            for found in figures
        ],
    )

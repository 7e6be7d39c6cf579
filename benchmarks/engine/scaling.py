"""The engine's time and memory at ten times the updates, the keys and the partitions."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import rig

LOW_RANK = {"plugin": "low_rank", "method": "one_pass", "k": 10}
MORE_KEYS = rig.Topic("more-keys", pool=partial(rig.ratings, 6100, 97_240, 500_000))


def run(topic, sketch=rig.RESIDUAL):
    print(f"{topic.name} into {sketch['plugin']}", file=sys.stderr)
    topic.warm()
    with rig.Job(topic, {"main": sketch}, publish="1s", snapshot="1s") as job:
        with rig.Engine(job) as engine:
            engine.read(topic.updates)
        rig.require(job.saved()[1] == topic.updates, "the snapshot's count of updates is wrong")
    trace = engine.trace()
    (times, _, counts), (sampled, resident) = np.array(trace).T, np.array(engine.resident).T
    so_far = np.interp(sampled, times, counts, left=0)
    return {
        **rig.steady(trace),
        "updates": topic.updates,
        "keys": sum(len(np.unique(keys)) for keys in (topic.pool().rows, topic.pool().cols)),
        "partitions": topic.partitions,
        "seconds": times[-1] - times[0],
        "state_bytes": engine.latest("memory_bytes"),
        "peak_bytes": resident.max(),
        "peak_by_fifth": [resident[so_far <= topic.updates * n / 5].max() for n in range(1, 6)],
    }


def main():
    parser = rig.arguments(__doc__)
    parser.add_argument("--millions", type=int, default=100, help="updates in the longest run")
    options = parser.parse_args()
    most = 1e6 * options.millions
    with rig.broker(options.broker) as address:
        usual, wide = (topic.filled(address, most / 5) for topic in (rig.MSGPACK, MORE_KEYS))
        pairs = {
            "updates": [run(rig.MSGPACK.filled(address, n)) for n in (most / 10, most)],
            "keys": [base := run(usual), run(wide)],
            "keys, into low_rank": [run(usual, LOW_RANK), run(wide, LOW_RANK)],
            "partitions": [base, run(replace(usual, partitions=40).filled(address, most / 5))],
        }
    rig.save("scaling", (parser, options), pairs)

    columns = {
        "Million updates": ("updates", 1e6),
        "Thousand keys": ("keys", 1e3),
        "Seconds": ("seconds", 1),
        "CPU ns/update": ("cpu_ns", 1),
        "State, kB": ("state_bytes", 1e3),
        "Peak resident, MB": ("peak_bytes", 1e6),
    }
    rig.table(
        ["Ten times the", *columns],
        [
            [name, *(change(*(r[key] / unit for r in pair)) for key, unit in columns.values())]
            for name, pair in pairs.items()
        ],
    )
    longest = pairs["updates"][1]
    peaks = longest["peak_by_fifth"]
    print(
        f"Peak resident MB after each fifth of {longest['updates']:,} updates: "
        f"{', '.join(f'{peak / 1e6:.0f}' for peak in peaks)}. "
        f"Flat, within 10% of the first: {rig.verdict(peaks[-1] <= 1.1 * peaks[0])}"
    )


def change(before, after):
    before, after, ratio = (float(f"{x:.3g}") for x in (before, after, after / before))
    return f"{before:g}" if before == after else f"{before:g} → {after:g} ({ratio:g}×)"

"""`latest` beside a Kafka Streams KTable aggregation: the total amount in each shop of a table.

Every id is written several times, in random order, and may change its shop. Both readers follow
the same topic from its start, and a reading counts only if its result is that of the final table.
"""

import json
import subprocess
import tempfile
import uuid
from pathlib import Path
from subprocess import PIPE

import numpy as np
import psutil
from kafka import KafkaAdminClient

from benchmarks.rig import Engine, Job, Topic, arguments, broker, require, save, scratch, table
from benchmarks.rig import verdict as met
from benchmarks.rig.java import java
from sketchd import UpdateBatch, packing
from sketchd.config import load_config

HERE, SHOPS = Path(__file__).parent, 1000
#: The shop and the amount, at eight bytes each.
FIELD_BYTES = 16
GOAL_BYTES, GOAL_RATIO = 32, 3
STREAM = {"key": "shop", "value": "amount"}
SKETCHES = {"main": {"plugin": "sparse_recovery", "k": 10, "n": SHOPS, "seed": 1}}


def fill(topic, ids, writes):
    """Returns each shop's total in the final table."""
    rng = np.random.default_rng(0)
    command = [*java(HERE, "Fill"), topic.address, topic.name, str(ids * writes)]
    with subprocess.Popen(command, stdin=PIPE) as producer:
        for _ in range(writes):
            shops, amounts = rng.integers(SHOPS, size=ids), rng.integers(1, 10_000, ids)
            producer.stdin.write(
                np.column_stack([rng.permutation(ids), shops, amounts]).astype(">i4")
            )
    require(producer.returncode == 0, f"{topic.name} could not be filled")
    return np.bincount(shops, amounts, SHOPS)


def rates(trace, messages):
    """From samples of (time, CPU time, progress), between the first and the last."""
    seconds, cpu_seconds, progress = np.subtract(trace[-1], trace[0])
    messages *= progress / trace[-1][2]
    return {"rate": round(messages / seconds), "cpu_ns": round(1e9 * cpu_seconds / messages)}


def run_sketchd(topic, ids, writes, totals):
    # Each write adds its row, and all but an id's first subtract the one before.
    updates = ids * (2 * writes - 1)
    with Job(
        topic, SKETCHES, stream=STREAM | {"latest": "id"}, publish="1s", snapshot="30s"
    ) as job:
        with Engine(job) as engine:
            engine.read(updates)
            engine.settle(updates)
        found, _, offsets = job.saved()
        expected = load_config(job.path).sketches["main"].recipe.build()
        expected.add(UpdateBatch.of(np.arange(SHOPS), None, totals))
        is_right = packing.pack(found.state()) == packing.pack(expected.state())
        require(is_right and offsets == ids * writes, "sketchd's result is wrong")
        saved = max(path.stat().st_size for path in (job.folder / "state").iterdir())
    resident = [size for _, size in engine.resident]
    sizes = {"resident": resident[-1], "peak": max(resident), "snapshot": saved}
    return rates(engine.trace(), ids * writes) | sizes


def resident_without_latest(topic, messages):
    with Job(topic, SKETCHES, stream=STREAM, publish="1s") as job, Engine(job) as engine:
        engine.settle(messages)
    return engine.resident[-1][1]


def run_streams(topic, store, messages, totals):
    *launcher, flag, jars, main = java(HERE, "Totals")
    heap = "-Xms6g -Xmx6g" if store == "memory" else "-Xms1g -Xmx1g"
    name = f"bench-ktable-{uuid.uuid4().hex[:8]}"
    command = [*launcher, *heap.split(), flag, jars, main, topic.address, topic.name, store, name]
    with (
        tempfile.TemporaryDirectory() as folder,
        psutil.Popen([*command, str(messages)], stdin=PIPE, stdout=PIPE, cwd=folder) as streams,
    ):
        answer = streams.stdout.readline()
        require(answer, "Kafka Streams stopped")
        found, resident = json.loads(answer), streams.memory_info().rss
    with KafkaAdminClient(bootstrap_servers=topic.address) as admin:
        admin.delete_topics([made for made in admin.list_topics() if made.startswith(name)])
    sums = [found["totals"].get(str(shop), 0) for shop in range(SHOPS)]
    require(np.array_equal(sums, totals), "Kafka Streams' result is wrong")
    return rates(found["trace"], messages) | {"resident": resident}


def report(figures, ids):
    readers, ours = figures["readers"], figures["readers"]["sketchd"]
    table(
        ["Reader", "Million messages/s", "CPU ns each", "Resident, MB"],
        [
            [name, f"{r['rate'] / 1e6:.3g}", f"{r['cpu_ns']:,}", f"{r['resident'] / 1e6:,.0f}"]
            for name, r in readers.items()
        ],
    )
    ratio = ours["rate"] / max(r["rate"] for r in readers.values() if r is not ours)
    print(f"{ratio:.1f} times the faster KTable; goal {GOAL_RATIO}: {met(ratio >= GOAL_RATIO)}\n")
    baseline = figures["resident_without_latest"]
    sizes = {
        "The snapshot": ours["snapshot"],
        "Resident, beyond the same job without `latest`": ours["resident"] - baseline,
        "The same at its peak": ours["peak"] - baseline,
    }
    extra = {name: size / ids - FIELD_BYTES for name, size in sizes.items()}
    table(
        ["Measure", "Bytes an id beyond its fields", f"Goal: {GOAL_BYTES}"],
        [[name, f"{size:.1f}", met(size <= GOAL_BYTES)] for name, size in extra.items()],
    )


def main():
    parser = arguments(__doc__)
    parser.add_argument("--ids", type=int, default=10_000_000)
    parser.add_argument("--writes", type=int, default=2, help="messages for each id")
    chosen = parser.parse_args()
    messages = chosen.ids * chosen.writes
    with broker(chosen.broker) as address, scratch(Topic("ktable", "json"), address) as topic:
        totals = fill(topic, chosen.ids, chosen.writes)
        # This also brings the topic into the broker's page cache.
        baseline = resident_without_latest(topic, messages)
        readers = {
            "sketchd": run_sketchd(topic, chosen.ids, chosen.writes, totals),
            "KTable, in memory": run_streams(topic, "memory", messages, totals),
            "KTable, RocksDB": run_streams(topic, "rocksdb", messages, totals),
        }
    figures = {"readers": readers, "resident_without_latest": baseline}
    report(figures, chosen.ids)
    save("ktable", (parser, chosen), figures)


if __name__ == "__main__":
    main()

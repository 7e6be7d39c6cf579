"""From an update to the first estimate that covers it, with every = "1s".

The clock runs from when an update was due, so a producer that is held up cannot hide a delay,
until a plain consumer of the output topic has the estimate. A broker on the same two cores cannot
be written to at half the engine's top rate, so for that rate the updates are written ahead, behind
open transactions that commit on schedule.
"""

import json
import time
from contextlib import closing

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from benchmarks import rig


def top_rate(address):
    topic = rig.MSGPACK.filled(address, 80e6)
    topic.warm()
    with rig.Job(topic, publish="1s") as job, rig.Engine(job) as engine:
        engine.read(topic.updates)
    return rig.steady(engine.warm_trace())["rate"]


def follow(job, rounds, rate, held):
    """For each estimate, the seconds since sending began and the updates sent since that it
    covers in each partition; and the seconds that sending took. The topic holds one round already.
    """
    topic, arrivals, took = job.topic, [], 0
    before = topic.round_size // topic.partitions
    share = before / (before + held)  # A held round begins with a tombstone.
    with closing(KafkaConsumer(bootstrap_servers=topic.address)) as consumer:
        consumer.assign([TopicPartition(job.output, 0)])
        consumer.poll(500)
        with topic.loading(rounds, rate, held=held) as loader:
            began = float(loader.stdout.readline())
            deadline = began + 60 + 2 * rounds * topic.round_size / rate
            while not arrivals or min(arrivals[-1][1:]) < rounds * before - 0.5:
                rig.require(time.time() < deadline, "no estimate came to cover the last update")
                took = time.time() - began if loader.poll() is None else took
                for records in consumer.poll(100).values():
                    for record in records:
                        offsets = json.loads(record.value)["offsets"][topic.name]
                        covered = [offsets[str(p)] - before for p in range(topic.partitions)]
                        arrivals.append([time.time() - began, *(share * n for n in covered)])
    return np.array(arrivals), took


def delays(arrivals, rate, count):
    """Of every hundredth update among the `count` in each partition."""
    times, *partitions = arrivals.T
    sample = np.arange(0, count, 100)
    due = sample * len(partitions) / rate
    return np.concatenate([times[np.searchsorted(p, sample, "right")] - due for p in partitions])


def measure(address, rate, seconds, held):
    with rig.scratch(rig.MSGPACK, address) as topic, rig.Job(topic, publish="1s") as job:
        rounds = max(1, round(seconds * rate / topic.round_size))
        topic.load(1)  # The first update and the first estimate load code: that is start-up.
        with rig.Engine(job) as engine:
            engine.settle(topic.round_size)
            arrivals, took = follow(job, rounds, rate, held)
    total = rounds * topic.round_size
    found = delays(arrivals, rate, total // topic.partitions)
    seconds = dict(
        zip(("median", "p99", "longest"), np.percentile(found, [50, 99, 100]), strict=True)
    )
    return {"held": held, "rate": rate, **seconds, "overdue": max(0, took - total / rate)}


def main():
    parser = rig.arguments(__doc__)
    parser.add_argument("--rate", type=int, default=1_000_000, help="of the live producer")
    parser.add_argument("--seconds", type=int, default=20)
    options = parser.parse_args()
    with rig.broker(options.broker) as address:
        cases = (options.rate, False), (top_rate(address) // 2, True)
        figures = [measure(address, rate, options.seconds, held) for rate, held in cases]
    rig.save("latency", (parser, options), figures)
    times = "Median, s", "99th percentile, s", "Longest, s", "Producer overdue, s"
    rig.table(
        ["Updates", "Million a second", *times, "p99 within 2 s"],
        [
            [
                "written ahead" if found["held"] else "live",
                f"{found['rate'] / 1e6:.2f}",
                *(f"{found[key]:.2f}" for key in ("median", "p99", "longest", "overdue")),
                rig.verdict(found["p99"] <= 2),
            ]
            for found in figures
        ],
    )

"""From an update to the first estimate that covers it, at half the top rate with every = "1s".

The clock runs from when an update was due to be sent, so a producer that is held up cannot hide
a delay, until a plain consumer of the output topic has the estimate.
"""

import json
import time
from contextlib import closing

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from benchmarks import rig


def top_rate(address):
    topic = rig.MSGPACK.filled(address, 12e6)
    with rig.Job(topic, publish="1s") as job, rig.Engine(job) as engine:
        engine.read(topic.updates)
    return rig.steady(engine.trace())["rate"]


def follow(job, rounds, rate):
    """For each estimate, the seconds since sending began and the updates sent since that it
    covers in each partition; and the seconds that sending took. The topic holds one round already.
    """
    topic, arrivals, took = job.topic, [], 0
    before = topic.round_size // topic.partitions
    with closing(KafkaConsumer(bootstrap_servers=topic.address)) as consumer:
        consumer.assign([TopicPartition(job.output, 0)])
        consumer.poll(500)
        with topic.loading(rounds, rate) as loader:
            began = float(loader.stdout.readline())
            deadline = began + 60 + 2 * rounds * topic.round_size / rate
            while not arrivals or min(arrivals[-1][1:]) < rounds * before:
                rig.require(time.time() < deadline, "no estimate came to cover the last update")
                took = time.time() - began if loader.poll() is None else took
                for records in consumer.poll(100).values():
                    for record in records:
                        offsets = json.loads(record.value)["offsets"][topic.name]
                        covered = [offsets[str(p)] - before for p in range(topic.partitions)]
                        arrivals.append([time.time() - began, *covered])
    return np.array(arrivals), took


def delays(arrivals, rate):
    """Of every hundredth update in each partition."""
    times, *partitions = arrivals.T
    sample = np.arange(0, partitions[0][-1], 100)
    due = sample * len(partitions) / rate
    return np.concatenate([times[np.searchsorted(p, sample, "right")] - due for p in partitions])


def main():
    parser = rig.arguments(__doc__)
    parser.add_argument("--rate", type=int, help="updates a second, in place of half the top rate")
    parser.add_argument("--seconds", type=int, default=30)
    options = parser.parse_args()
    with rig.broker(options.broker) as address:
        rate = options.rate or top_rate(address) // 2
        with rig.scratch(rig.MSGPACK, address) as topic, rig.Job(topic, publish="1s") as job:
            rounds = max(1, round(options.seconds * rate / topic.round_size))
            topic.load(1)  # The first update and the first estimate load code: that is start-up.
            with rig.Engine(job) as engine:
                engine.settle(topic.round_size)
                arrivals, took = follow(job, rounds, rate)
    found, overdue = delays(arrivals, rate), max(0, took - rounds * topic.round_size / rate)
    middle, p99, longest = np.percentile(found, [50, 99, 100])
    figures = {"rate": rate, "median": middle, "p99": p99, "longest": longest, "overdue": overdue}
    rig.save("latency", (parser, options), figures)
    seconds = (f"{x:.2f}" for x in (middle, p99, longest))
    rig.table(
        ["Million updates/s", "Median, s", "99th percentile, s", "Longest, s", "p99 within 2 s"],
        [[f"{rate / 1e6:.2f}", *seconds, rig.verdict(p99 <= 2)]],
    )
    print(f"The producer itself finished {overdue:.1f} s behind its schedule.")


if __name__ == "__main__":
    main()

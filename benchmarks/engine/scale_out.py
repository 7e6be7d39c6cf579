"""The rate of one worker and of two, and what each delta costs the reducer."""

import json
import subprocess
import sys
from contextlib import ExitStack, closing
from statistics import median
from threading import Event
from time import process_time

from benchmarks.rig import MSGPACK, Job, command, steady
from sketchd import service
from sketchd.config import load_config
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.parts import Assembler
from sketchd.log.messages import TIME
from sketchd.scale_out.delta import Delta


def run_workers(job, count):
    run = [sys.executable, "-m", "sketchd", "run", job.path, "--role", "worker", "--until-end"]
    with ExitStack() as stack:
        workers = [
            stack.enter_context(subprocess.Popen(run, stderr=subprocess.DEVNULL))
            for _ in range(count)
        ]
    command.require(all(worker.returncode == 0 for worker in workers), "a worker failed")


def deltas(config):
    """Each committed delta's time in seconds, its bytes on the topic, and its updates."""
    assembler, size = Assembler(), 0
    with closing(KafkaLog(Connection(config.kafka), config.limits)) as kafka:
        topic = kafka.describe([config.delta_topic])[config.delta_topic]
        for messages in kafka.read(topic.first, topic.end):
            for index in range(len(messages)):
                size += len(messages.value(index))
                if whole := assembler.add(messages.value(index), 0):
                    updates = Delta.unpack(whole[1]).tallies["main"]["counts"]["updates"]
                    yield messages.table[index, TIME] / 1000, size, updates
                    size = 0


def reduce(job):
    """CPU seconds for a reducer to reach the end."""
    started = process_time()
    service.run_on_kafka(load_config(job.path), Event(), role="reducer", until_end=True)
    return process_time() - started


def measure(topic, workers, every):
    with Job(topic) as job:
        job.path.write_text(
            job.path.read_text()
            + f'[scale_out]\ntopic = "{job.output}.deltas"\nevery = "{every}"\n'
        )
        topic.warm()
        run_workers(job, workers)
        sent, total, trace = list(deltas(load_config(job.path))), 0, []
        for time, _, updates in sent:
            trace.append((time, 0, total := total + updates))
        cost = reduce(job)  # With its start, estimate and snapshot, so an upper bound.
        command.require(job.saved()[1] == topic.updates, "the reducer's count is wrong")
        return {
            "rate": steady(trace)["rate"],
            "deltas": len(sent),
            "delta_bytes": median(size for _, size, _ in sent),
            "reducer_ms": 1000 * cost / len(sent),
        }


def main():
    parser = command.arguments(__doc__)
    parser.add_argument("--millions", type=int, default=100)
    options = parser.parse_args()
    with command.broker(options.broker) as address:
        topic = MSGPACK.filled(address, options.millions * 10**6)
        measure(topic, 1, "1s")  # Warms the broker and this process.
        figures = {f"{count} worker(s)": measure(topic, count, "1s") for count in (1, 2)}
        # Many small deltas, so that the reducer's fixed costs weigh little.
        figures["frequent commits"] = measure(topic, 1, "10ms")
    print(json.dumps(figures, indent=1))
    command.save("scale_out", (parser, options), figures)

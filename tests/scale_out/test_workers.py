"""Workers and a reducer must give one engine's state, bit for bit."""

import shutil
import signal
import threading
from contextlib import closing, contextmanager
from itertools import count

import numpy as np
import pytest

import sketchd
from sketchd import ConfigError, packing
from sketchd.config import load_config
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.member import Member
from tests.jobs import eventually

BODY = """
[streams.a]
topic = "$topic"
format = "msgpack"
[sketches.r]
plugin = "residual"
k = 2
size = 32
[sketches.l]
plugin = "low_rank"
k = 2
size = 8
[scale_out]
every = "100ms"
session_timeout = "6s"
"""


def send(producer, seed, size=200, keys=300):
    rng = np.random.default_rng(seed)
    producer.send(
        rng.integers(0, keys, size), rng.integers(0, 50, size), rng.integers(-9, 10, size)
    )


def fill(job, seeds, **options):
    with sketchd.Producer(job.path, partitions=4) as producer:
        for seed in seeds:
            send(producer, seed, **options)


@contextmanager
def load(job):
    """Keeps producing. Yields a list that grows by one for each block sent."""
    stop, sent = threading.Event(), []

    def produce():
        with sketchd.Producer(job.path) as producer:
            for seed in count():
                send(producer, seed)
                sent.append(seed)
                if stop.wait(0.02):
                    return

    thread = threading.Thread(target=produce)
    thread.start()
    try:
        yield sent
    finally:
        stop.set()
        thread.join()


def assert_equal_to_one_engine(job):
    def states():
        tallies = {name: record["tally"] for name, record in job.snapshot().sketches.items()}
        return {
            n: (t["counts"], t["offsets"], packing.pack(t["panes"][0]["sketch"]))
            for n, t in tallies.items()
        }

    reduced = states()
    shutil.rmtree(job.folder / "state")
    job.run_to_end()
    assert reduced == states()


def test_workers_join_leave_die_and_stall_under_load_and_the_reducer_dies(job, caplog):
    job.configure(BODY).create_topic()

    def rebalanced(worker):
        """Returns a wait for the worker's next assignment."""
        before = worker.log.count("reading ")
        return lambda: eventually(lambda: worker.log.count("reading ") > before)

    with load(job) as sent:
        reducer, first = job.start("--role", "reducer"), job.start("--role", "worker")
        first.wait_for("reading ")
        second, third = job.start("--role", "worker"), job.start("--role", "worker")
        for worker in (second, third):
            worker.wait_for("reading ")
        reducer.wait_for("estimates go to")
        eventually(lambda: any(estimate["updates"] for estimate in job.estimates()))

        wait = rebalanced(third)
        first.stop(signal.SIGKILL)
        second.popen.send_signal(signal.SIGSTOP)
        reducer.stop(signal.SIGKILL)
        wait()  # Both have been evicted, and the stalled one holds a delta that it cannot commit.
        wait = rebalanced(second)
        second.popen.send_signal(signal.SIGCONT)
        wait()
        wait = rebalanced(second)
        assert third.stop() == 0
        wait()
    with caplog.at_level("INFO", "sketchd"):
        estimates = job.run_to_end(role="reducer")
    assert second.stop() == 0
    assert estimates.last("r")["updates"] == 200 * len(sent)
    # The reducer can mend what does not join, but it should have had no need.
    assert "catching up" not in caplog.text + reducer.log
    assert_equal_to_one_engine(job)


def test_a_worker_that_stalls_out_of_its_group_is_fenced(job):
    job.configure(BODY)
    fill(job, range(4))
    config = load_config(job.path)
    with closing(KafkaLog(Connection(config.kafka), config.limits)) as kafka:
        kafka.create(config.delta_topic, 1)
        with closing(Member(config, kafka, dict)) as member:
            (messages, *_) = eventually(lambda: list(member.poll() or ()))
            # Past the poll interval, the client leaves the group and forgets its generation.
            eventually(lambda: member._consumer.group_metadata().generation_id < 0)
            assert not member.commit(b"delta", [], {messages.partition: messages.end})
            # A worker that is stopped just now tries once more.
            assert not member.commit(b"delta", [], {messages.partition: messages.end})
            assert (job.records(config.delta_topic), kafka.committed(config.group)) == ([], {})
            again = eventually(lambda: list(member.poll() or ()))
            assert again[0].start == 0
            assert member.commit(b"delta", [], {again[0].partition: again[0].end})


def test_deltas_outgrow_a_message_and_their_size_follows_what_changed(job):
    job.configure(BODY, output='max_message_bytes = "20KB"')
    topic = load_config(job.path).delta_topic
    fill(job, range(40), size=1000, keys=50_000)
    job.run_to_end(role="worker")
    large = job.records(topic)
    fill(job, [99], size=5)
    job.run_to_end(role="worker")
    (small,) = job.records(topic)[len(large) :]
    assert sum(len(record.value) for record in large) > 10 * 20_000 > 100 * len(small.value)
    job.run_to_end(role="reducer")
    assert_equal_to_one_engine(job)


def test_the_reducer_mends_a_gap_and_ignores_a_repeat(job, caplog):
    job.configure(BODY)
    topic = load_config(job.path).delta_topic
    for seeds in (range(4), range(4, 8), range(8, 12)):
        fill(job, seeds)
        job.run_to_end(role="worker")
    first, *_, last = (record.value for record in job.records(topic))
    job.configure(BODY + f'topic = "{job.topic}.forged"').create_topic(1, f"{job.topic}.forged")
    job.send([first, first, b"not a delta", last, first], f"{job.topic}.forged")
    with caplog.at_level("INFO", "sketchd"):
        job.run_to_end(role="reducer")
    assert "catching up" in caplog.text
    assert_equal_to_one_engine(job)


def test_a_reducer_waits_for_deltas_behind_a_dead_workers_transaction(job, caplog):
    job.configure(BODY)
    fill(job, range(4))
    job.create_topic(1, topic := load_config(job.path).delta_topic)
    with job.producer(transactional_id=job.topic) as dead:
        dead.init_transactions()
        dead.begin_transaction()
        dead.send(topic, b"half a delta").get()
        job.run_to_end(role="worker")
        with caplog.at_level("INFO", "sketchd"), job.running(role="reducer") as estimates:
            eventually(lambda: len(estimates) > 4)
            dead.abort_transaction()
            eventually(lambda: all(estimates.last(name, updates=800) for name in "rl"))
    assert "catching up" not in caplog.text
    assert_equal_to_one_engine(job)


def test_a_reducer_reads_what_came_between_its_latest_and_the_workers(job):
    job.configure(BODY.replace("format", 'start = "latest"\nformat')).create_topic()
    job.run_to_end(role="reducer")
    fill(job, range(2))
    with job.running(role="worker"), job.running(role="reducer") as estimates:
        eventually(lambda: estimates.last("r", updates=400))


def test_workers_send_dead_letters_in_their_transaction(job):
    job.configure(BODY)
    fill(job, range(2))
    job.send([b"\xc1"])
    job.run_to_end(role="worker")
    assert job.run_to_end(role="reducer").last("r")["rejected"] == 1
    assert [record.value for record in job.records(f"{job.output}.dead-letter")] == [b"\xc1"]


def test_a_worker_with_another_config_is_refused(job):
    job.configure(BODY)
    fill(job, range(2))
    job.run_to_end(role="worker")
    job.configure("seed = 2" + BODY)
    with pytest.raises(ConfigError, match="differ from those of the group"):
        job.run_to_end(role="worker")
    # The reducer changes the group's config, and rebuilds from the input, not from old deltas.
    job.run_to_end(role="reducer")
    job.run_to_end(role="worker")
    assert_equal_to_one_engine(job)

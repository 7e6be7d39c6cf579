"""The log loses its tail, and is filled again past the saved offsets."""

import re
import shutil
import struct
from contextlib import ExitStack

import pytest
from kafka import TopicPartition

from sketchd.checkpoint.snapshot import write_snapshot
from sketchd.checkpoint.store import newest_snapshot
from sketchd.errors import LogChangedError
from sketchd.log import LastRead, Partition
from tests.jobs import Job, eventually
from tests.kafka.test_seam import BOTH_READERS, open_log

SUM = '[streams.a]\ntopic = "$topic"\nkey = "key"\n[sketches.sum]\nplugin = "norm"\n'
WORKERS = '[scale_out]\nevery = "100ms"\n'
LOSS = r"truncated\), and has lost at least .*\[0\] offsets {}"


def send(job, *values):
    """Each in a record batch of its own."""
    with job.producer(linger_ms=0) as producer:
        for value in values:
            producer.send(job.topic, b'{"key": "a", "value": %d}' % value).get()


def cut(cluster, topic, offset, source=None):
    """Leave a stopped broker with the record batches below this offset: its own, or a source's."""
    folder, source = (cluster.folder / "data-1" / f"{name}-0" for name in (topic, source or topic))
    [segment] = folder.glob("*.log")
    data, at = (source / segment.name).read_bytes(), 0
    while at < len(data) and (header := struct.unpack_from(">qi", data, at))[0] < offset:
        at += 12 + header[1]
    segment.write_bytes(data[:at])
    for derived in [*folder.glob("*index"), *folder.glob("*.snapshot")]:
        derived.unlink()


def answer(estimates):
    estimate = estimates.last("sum")
    return estimate and (round(estimate["result"]["value"]), estimate["warnings"])


def committed(job):
    with job.admin() as admin:
        [offsets] = admin.list_group_offsets(f"sketchd.{job.output}").values()
    return offsets[job.topic, 0]


def edit_snapshot(job, change):
    change((snapshot := job.snapshot()).sketches["sum"]["tally"])
    write_snapshot(snapshot, newest_snapshot(job.folder / "state"))


def refuses(job, offsets, **options):
    with pytest.raises(LogChangedError, match=LOSS.format(offsets) + ".*--accept-loss"):
        job.run_to_end(**options)


def stops(stack, estimates, offsets):
    eventually(lambda: estimates.status.phase == "stopping")
    with pytest.raises(LogChangedError, match=LOSS.format(offsets)):
        stack.close()


def test_a_tail_that_is_cut_and_refilled_is_never_passed_over(own_broker, tmp_path):
    """One restart of the broker serves every case."""
    own_broker.start()

    def new_job(name, extra=""):
        (tmp_path / name).mkdir()
        job = Job(own_broker.address, tmp_path / name).configure(SUM + extra)
        job.create_topic(1)
        send(job, 100, 100, 100, 100)
        return job

    stopped, restored, released = map(new_job, ["stopped", "restored", "released"])
    # A broker that is restored from a backup and refilled has other messages in the same epoch.
    restored.create_topic(1, twin := f"{restored.topic}.twin")
    restored.send([{"key": "a", "value": 300}] * 6, twin)
    scaled, lost_deltas = new_job("scaled", WORKERS), new_job("lost_deltas", WORKERS)
    for job in (stopped, released):
        job.run_to_end()
    edit_snapshot(released, lambda tally: tally.pop("last_read"))
    lost_deltas.run_to_end(role="worker")
    lost_deltas.run_to_end(role="reducer")

    with ExitStack() as engine, ExitStack() as reducer, scaled.running(role="worker"):
        live = engine.enter_context(restored.running())
        reduced = reducer.enter_context(scaled.running(role="reducer"))
        eventually(lambda: answer(live) == answer(reduced) == (400, []))
        own_broker.kill()
        for job in (stopped, released, scaled):
            cut(own_broker, job.topic, 1)
        cut(own_broker, restored.topic, 6, source=twin)
        cut(own_broker, f"sketchd.{lost_deltas.output}.deltas", 0)
        own_broker.start()

        refuses(released, "1 to 3")  # It has no epoch, so only the end offset shows the cut.
        for job in (stopped, released, scaled, lost_deltas):
            send(job, 300, 300, 300, 300, 300)
        stops(engine, live, "3 to 3")
        stops(reducer, reduced, "1 to 3")
        eventually(lambda: committed(scaled).offset == 6)
    assert committed(scaled).leader_epoch == scaled.records(scaled.topic)[-1].leader_epoch > 0

    refuses(released, "1 to 3")
    refuses(restored, "3 to 3")
    for job, role in [(stopped, "engine"), (scaled, "reducer")]:
        refuses(job, "1 to 3", role=role)
        total, [warning] = answer(job.run_to_end(role=role, accept_loss=True))
        # The three messages that the log lost stay counted, and all five new ones are read.
        assert total == 1900
        assert re.match(f"a loss was accepted: .*{LOSS.format('1 to 3')}", warning)
    assert answer(stopped.run_to_end()) == (1900, [warning.replace(scaled.topic, stopped.topic)])

    shutil.rmtree(scaled.folder / "state")  # The delta of the lost messages is still there.
    assert answer(scaled.run_to_end(role="reducer")) == (1600, [])
    # A new epoch is no alarm, and nor is the loss of deltas alone.
    lost_deltas.run_to_end(role="worker")
    assert answer(lost_deltas.run_to_end(role="reducer")) == (1900, [])


@BOTH_READERS
def test_markers_and_retention_are_no_alarm_but_other_contents_are(job, compiled):
    job.create_topic(1)
    with job.producer(transactional_id=job.topic) as producer:
        producer.init_transactions()
        for end in ("commit", "abort", "commit"):  # Messages at 0, 2 and 4, and markers between.
            producer.begin_transaction()
            producer.send(job.topic, end.encode()).get()
            getattr(producer, f"{end}_transaction")()
    partition = Partition(job.topic, 0)
    with open_log(job, compiled) as kafka:
        eventually(lambda: kafka.describe([job.topic])[job.topic].end[partition] == 6)

        def check(read):
            return kafka.truncations({partition: read}).get(partition)

        pieces = list(kafka.read({partition: 0}, {partition: 6}))
        reads = [
            p.between(0, end).last_read for p in pieces for end in range(p.start + 1, p.end + 1)
        ]
        reads += [kafka.last_before({partition: end}) for end in range(1, 7)]
        assert [check(read[partition]) for read in reads] == [None] * 12

        first = reads[0][partition]
        assert check(first._replace(checksum=first.checksum ^ 1)) == 0
        assert check(first._replace(start=1, end=2)) == 1  # A marker, where a message was.
        assert check(first._replace(start=2, end=3)) == 2  # An aborted message.
        assert check(first._replace(end=6)) == 4  # A message, where there were markers.
        assert check(first._replace(epoch=7)) == 0
        assert check(first._replace(truncated_at=0)) is None  # The log has been put right.
        assert check(LastRead(1, 1, truncated_at=0)) == 0

        with job.admin() as admin:
            admin.delete_records({TopicPartition(job.topic, 0): 6})
        assert [check(read[partition]) for read in reads] == [None] * 12


def test_compaction_of_the_last_message_read_is_no_alarm(own_job):
    job, configs = own_job, {"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0"}
    job.create_topic(1, configs=configs | {"segment.ms": "1"})
    partition = Partition(job.topic, 0)

    def offsets_after_a_send():
        job.send([None], partition=0)
        return [record.offset for record in job.records(job.topic)]

    with job.producer(linger_ms=500) as producer:  # One batch, of which compaction leaves a part.
        for key in (b"kept", b"key"):
            producer.send(job.topic, b"{}", key)
    with open_log(job) as kafka:
        reads = [kafka.last_before({partition: end}) for end in (1, 2)]
        assert all(read[partition].checksum is not None for read in reads)
        eventually(lambda: 1 not in offsets_after_a_send())
        assert [kafka.truncations(read) for read in reads] == [{}, {}]

"""Logs that are sound, but not one message to an offset."""

import json

import pytest

from sketchd import SketchdError
from tests.faults.truth import (
    CONFIG,
    NORM,
    STREAM,
    TWO_PASS,
    assert_saved,
    dead_letters,
    published,
    send,
    total,
    updates,
)
from tests.jobs import eventually


def begin(job, producer, batch):
    producer.begin_transaction()
    for update in batch:
        producer.send(job.topic, json.dumps(update).encode(), partition=0)
    producer.flush()
    return batch


def test_only_committed_transactions_count(job):
    job.configure(CONFIG + TWO_PASS).create_topic(1)
    with (
        job.producer(transactional_id=f"{job.topic}.1") as one,
        job.producer(transactional_id=f"{job.topic}.2", compression_type="lz4") as two,
    ):
        one.init_transactions()
        two.init_transactions()
        sent = begin(job, one, updates(20, 0))
        begin(job, two, updates(20, 1))
        one.commit_transaction()
        sent += send(job, 20, 2)
        two.abort_transaction()
        sent += begin(job, two, updates(20, 3))
        two.commit_transaction()
        # A commit returns before its marker is written, and the next batch could overtake that.
        eventually(lambda: job.run_to_end().last("norm")["offsets"] == {job.topic: {"0": 83}})

        # An open transaction hides itself and all that follows it.
        held = begin(job, one, updates(20, 4)) + send(job, 20, 5)
        assert job.run_to_end().last("norm")["offsets"] == {job.topic: {"0": 83}}
        assert_saved(job, sent)

        with job.running() as estimates:
            one.commit_transaction()
            published(estimates, sent := sent + held)
            begin(job, one, updates(20, 6))
            one.abort_transaction()
            eventually(lambda: estimates.last("norm", offsets={job.topic: {"0": 145}}))

    # From the start again, over a log that ends in an aborted transaction and its marker.
    assert_saved(job, sent)
    (job.folder / "state").rename(job.folder / "before")
    estimate = job.run_to_end().last("two_pass")
    assert (estimate["offsets"], estimate["rejected"]) == ({job.topic: {"0": 145}}, 0)
    assert estimate["result"] == {"total": total(sent)}
    assert_saved(job, sent)


def test_tombstones_are_skipped_and_empty_messages_are_rejected(job):
    job.configure(CONFIG).create_topic(1)
    sent = updates(4, 0)
    job.send([None, *sent[:2], b"", *sent[2:], None])
    estimate = job.run_to_end().last("norm")
    assert (estimate["offsets"], estimate["rejected"]) == ({job.topic: {"0": 7}}, 1)
    assert {n: letter["reason"] for n, letter in dead_letters(job).items()} == {
        3: "the message is empty"
    }
    assert_saved(job, sent)


def test_partitions_are_added_while_it_runs_and_while_it_is_down(job):
    def grow(count):
        with job.admin() as admin:
            admin.create_partitions({job.topic: count})
            eventually(lambda: len(admin.describe_topics([job.topic])[0]["partitions"]) == count)

    job.configure(CONFIG + TWO_PASS).create_topic(1)
    sent = send(job, 60, 0)
    with job.running() as estimates:
        published(estimates, sent)
        grow(2)
        published(estimates, sent := sent + send(job, 60, 1))
    grow(3)
    sent += send(job, 60, 2)
    estimate = job.run_to_end().last("two_pass")
    assert estimate["offsets"] == {job.topic: {"0": 110, "1": 50, "2": 20}}
    assert estimate["result"] == {"total": total(sent)}
    assert_saved(job, sent)


def test_compaction_leaves_gaps_to_read_past_and_spoils_a_replay(own_job, caplog):
    job = own_job.configure(STREAM + NORM + TWO_PASS)
    settings = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"}
    job.create_topic(1, configs=settings)
    sent = updates(60, 0)
    with job.producer() as producer:
        for number, update in enumerate(sent[:-1]):
            key = b"%d" % (number % 10 if number % 3 else 100 + number)
            producer.send(job.topic, json.dumps(update).encode(), key, timestamp_ms=1000)
        producer.flush()
        assert job.run_to_end().last("two_pass")["result"] == {"total": total(sent[:-1])}
        # A later time closes the segment, which lets the cleaner at it.
        producer.send(job.topic, json.dumps(sent[-1]).encode(), b"last").get()
    eventually(lambda: len(job.records(job.topic)) < 60)

    with pytest.raises(SketchdError, match="no result from two_pass"):
        job.run_to_end()
    assert "are not the 60 first read; compaction does that" in caplog.text
    assert max(estimate["updates"] for estimate in job.estimates("two_pass")) == 59
    assert job.estimates("norm").last(updates=60)
    assert_saved(job, sent)

    (job.folder / "state").rename(job.folder / "before")
    left = [json.loads(record.value) for record in job.records(job.topic)]
    assert job.run_to_end().last("two_pass")["result"] == {"total": total(left)}
    assert_saved(job, left)

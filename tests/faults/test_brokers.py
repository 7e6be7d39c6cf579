import signal
from contextlib import closing

import pytest
from kafka import TopicPartition, errors

from sketchd.broker import LocalCluster
from sketchd.kafka.sink import KafkaSink
from tests.faults.truth import (
    CONFIG,
    TWO_PASS,
    assert_saved,
    dead_letters,
    published,
    saved_updates,
    send,
    total,
)
from tests.jobs import Job, eventually


def test_it_waits_for_a_broker_that_restarts_or_is_absent_at_start(
    own_broker, own_job, caplog, monkeypatch
):
    monkeypatch.setattr("sketchd.run.status.BROKER_SILENCE", 2)
    job = own_job.configure(CONFIG + TWO_PASS)
    (folder := job.folder / "late").mkdir()
    late = Job(job.address, folder)
    late.topic = job.topic
    late.configure(CONFIG)
    job.create_topic()
    sent = send(job, 400, 0)

    def complaints():
        return {r.threadName for r in caplog.records if "waiting for Kafka at" in r.message}

    with job.running() as estimates:
        published(estimates, sent)
        own_broker.kill()
        eventually(complaints)
        with late.running() as late_estimates:
            eventually(lambda: len(complaints()) > 1)
            eventually(lambda: "Kafka is not answering" in estimates.status.problems())
            own_broker.start()
            sent += send(job, 400, 1)
            published(estimates, sent)
            published(late_estimates, sent)
            eventually(lambda: not estimates.status.problems())
    assert "Kafka is answering" in caplog.text
    assert estimates.last("two_pass")["result"] == {"total": total(sent)}
    assert_saved(job, sent)
    assert_saved(late, sent)


def test_stopping_with_the_broker_down_saves_state_and_dead_letters(
    own_broker, own_job, monkeypatch
):
    job = own_job.configure(CONFIG, state='every = "1h"')
    (folder := job.folder / "rejecting").mkdir()
    rejecting = Job(job.address, folder).configure(CONFIG)
    job.create_topic()
    rejecting.create_topic(1)
    sent = send(job, 400, 0)
    rejecting.send([*sent[:5], b"not json"])
    process = job.start()
    process.wait_for("estimates go to")
    for name in ("norm", "residual"):
        eventually(lambda name=name: job.estimates(name).last(updates=len(sent)))
    assert saved_updates(job, "norm") == 0

    deliver = KafkaSink.dead_letters
    with monkeypatch.context() as patch:
        patch.setattr(KafkaSink, "dead_letters", lambda *a: (own_broker.kill(), deliver(*a)))
        with rejecting.running():
            process.wait_for("waiting for Kafka")
            eventually(lambda: saved_updates(rejecting, "norm") == 5)
    [(_, waiting)] = rejecting.snapshot().dead_letters
    assert (waiting.offset, waiting.value) == (5, b"not json")

    process.popen.send_signal(signal.SIGTERM)
    assert process.popen.wait(10) == 0
    assert_saved(job, sent)

    never_connected = job.start()
    never_connected.wait_for("waiting for Kafka")
    never_connected.popen.send_signal(signal.SIGTERM)
    own_broker.start()
    assert never_connected.popen.wait(10) == 0

    assert rejecting.run_to_end().last("norm")["rejected"] == 1
    letter = dead_letters(rejecting)[5]
    assert (letter["value"], letter["topic"]) == (b"not json", rejecting.topic)
    assert letter["reason"].startswith("not valid json")
    assert not rejecting.snapshot().dead_letters


@pytest.mark.usefixtures("own_broker")  # It skips where Kafka cannot run on Java.
def test_a_leader_dies_on_three_brokers(tmp_path):
    with LocalCluster(3) as cluster, closing(Job(cluster.address, tmp_path)) as job:
        job.configure(CONFIG + TWO_PASS).create_topic(3)
        sent, group = send(job, 300, 0), f"sketchd.{job.output}"

        def committed():
            with job.admin() as admin:
                offsets = admin.list_group_offsets(group)[group]
            return sum(offsets.get(TopicPartition(job.topic, p), (0,))[0] for p in range(3))

        with job.running() as estimates:
            published(estimates, sent)
            with job.admin() as admin:
                eventually(lambda: "__consumer_offsets" in admin.list_topics())
                admin.wait_for_topics(["__consumer_offsets"])
                own, offsets = (
                    [p["leader_id"] for p in admin.describe_topics([topic])[0]["partitions"]]
                    for topic in (job.topic, "__consumer_offsets")
                )
            sent += send(job, 300, 1)
            eventually(lambda: patiently(committed) == len(sent))
            sent += send(job, 300, 2)
            assert offsets[0] in own  # It leads input, and coordinates the group as well.
            cluster.kill(offsets[0])
            eventually(lambda: patiently(lambda: has_new_leaders(job, offsets[0])))
            sent += send(job, 300, 3)
            published(estimates, sent)
            eventually(lambda: patiently(committed) == len(sent))
        assert estimates.last("two_pass")["result"] == {"total": total(sent)}
        assert_saved(job, sent)


def has_new_leaders(job, dead):
    with job.admin() as admin:
        topics = admin.describe_topics([job.topic, "__consumer_offsets"])
    return all(p["leader_id"] not in (dead, -1) for topic in topics for p in topic["partitions"])


def patiently(ask):
    """None while the cluster is between leaders."""
    try:
        return ask()
    except errors.RetriableError:
        return None

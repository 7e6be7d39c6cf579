import threading
import time

import numpy as np
import pytest

from sketchd import Answer, SketchdError
from sketchd.checkpoint import checkpointer
from sketchd.kafka.log import KafkaLog
from sketchd.run.ingest import dispatcher
from sketchd.run.tasks import mailbox
from tests.faults.probe import Probe
from tests.faults.truth import (
    NORM,
    PROBE,
    STREAM,
    assert_saved,
    published,
    saved_updates,
    send,
    total,
    updates,
)
from tests.jobs import eventually


def boom(*_):
    raise RuntimeError("boom")


@pytest.fixture
def started(job):
    """A job with a sound snapshot, and the updates in that."""
    job.configure(STREAM + NORM + PROBE).create_topic(1)
    sent = send(job, 20, 0)
    job.run_to_end()
    return sent


def test_a_plugin_that_raises_in_an_update_stops_alone(job, started, monkeypatch):
    with monkeypatch.context() as patch, job.running() as estimates:
        patch.setattr(Probe, "half_updated", boom)
        sent = started + send(job, 20, 1)
        assert eventually(lambda: estimates.last("probe", result=None))["error"].endswith("boom")
        published(estimates, sent := sent + send(job, 20, 2), "norm")
        eventually(lambda: saved_updates(job, "norm") == len(sent))
        assert estimates.status.problems() == ["probe: RuntimeError: boom"]
    assert job.estimates("probe").last(error="RuntimeError: boom")
    assert_saved(job, started, "probe")

    assert job.run_to_end().last("probe")["result"] == {"total": total(sent)}
    assert_saved(job, sent)


@pytest.mark.parametrize(
    ("method", "replacement", "problem"),
    [
        ("estimate", boom, "RuntimeError: boom"),
        ("estimate", lambda _: Answer({"z": np.ones(2, complex)}), "cannot hold a complex"),
        ("replay", boom, "RuntimeError: boom"),
        ("guarantee", boom, "RuntimeError: boom"),
        ("copy", boom, "RuntimeError: boom"),
        ("state", lambda _: {"sums": {1, 2}}, "its state cannot be saved"),
    ],
)
def test_a_fault_in_any_other_method_spares_the_other_sketches(
    job, monkeypatch, method, replacement, problem
):
    job.configure(STREAM + NORM + PROBE).create_topic(1)
    sent = send(job, 20, 0)
    monkeypatch.setattr(Probe, method, replacement)
    with job.running() as estimates:
        [found] = eventually(estimates.status.problems)
        published(estimates, sent := sent + send(job, 20, 1), "norm")
        assert estimates.status.phase == "running"
    assert found.startswith("probe: ") and problem in found
    assert_saved(job, sent, "norm")


def test_a_sketch_that_outgrows_its_memory_limit_stops_alone(job, caplog):
    grouped = PROBE + 'size = 1000\ngroup_by = "row"\n[limits]\nsketch_memory = "50kB"\n'
    job.configure(STREAM + NORM + grouped).create_topic(1)
    sent = send(job, 100, 0)
    with pytest.raises(SketchdError, match="no result from probe"):
        job.run_to_end()
    assert "over limits.sketch_memory" in caplog.text
    assert_saved(job, sent, "norm")


def test_a_stuck_plugin_is_left_behind_and_catches_up(job, started, monkeypatch, caplog):
    released, sent = threading.Event(), list(started)
    monkeypatch.setattr(Probe, "half_updated", lambda _: released.wait(90))
    monkeypatch.setattr(mailbox, "_MAX_INCREMENTS", 1)
    monkeypatch.setattr(dispatcher, "MAX_BACKPRESSURE", 0.2)
    monkeypatch.setattr(checkpointer, "_TIMEOUT", 1)
    for module in ("status", "emit.emitter"):
        monkeypatch.setattr(f"sketchd.run.{module}.SKETCH_SILENCE", 0.5)
    with job.running() as estimates:
        for seed in range(1, 5):
            published(estimates, sent := sent + send(job, 20, seed), "norm")
        assert "probe is holding up the other sketches" in caplog.text
        assert "one update has taken" in eventually(estimates.status.problems)[0]
        eventually(lambda: estimates.last("probe", result=None))
        eventually(lambda: saved_updates(job, "norm") == len(sent))
        assert saved_updates(job, "probe") == len(started)

        released.set()
        published(estimates, sent)
        assert not estimates.status.problems()
    assert_saved(job, sent)


def test_a_slow_plugin_with_a_backlog_still_publishes_and_is_saved(job, monkeypatch):
    job.configure(STREAM + PROBE, state='every = "1h"').create_topic(1)
    job.send(sent := updates(200, 0))
    read = KafkaLog.follow

    def one_by_one(*arguments):
        for messages in read(*arguments):
            yield from (messages.between(n, n + 1) for n in range(messages.start, messages.end))

    monkeypatch.setattr(KafkaLog, "follow", one_by_one)
    monkeypatch.setattr(Probe, "half_updated", lambda _: time.sleep(0.3))
    with job.running() as estimates:
        seen = eventually(lambda: max((e["updates"] for e in estimates), default=0))
    saved = saved_updates(job, "probe")
    assert seen <= saved < len(sent)
    assert_saved(job, sent[:saved])

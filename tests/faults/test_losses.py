"""The log no longer holds what the state needs."""

import pytest

from sketchd.errors import LogChangedError
from tests.faults.probe import Probe
from tests.faults.truth import (
    CONFIG,
    NORM,
    PROBE,
    STREAM,
    TWO_PASS,
    assert_saved,
    expire,
    published,
    send,
)
from tests.jobs import eventually


def make_again(job):
    with job.admin() as admin:
        admin.delete_topics([job.topic])
        eventually(lambda: job.topic not in admin.list_topics())
    job.create_topic(1)


def test_retention_past_the_snapshot_stops_it_until_the_loss_is_accepted(job):
    job.configure(CONFIG + TWO_PASS).create_topic(1)
    early = send(job, 10, 0)
    job.run_to_end()
    late = send(job, 30, 1)
    expire(job, 25)
    loss = f"retention has removed {job.topic}[0] offsets 10 to 24"
    with pytest.raises(LogChangedError, match=r"--accept-loss.*move the state folder") as refusal:
        job.run_to_end()
    assert loss in str(refusal.value)
    assert_saved(job, early)

    job.run_to_end(accept_loss=True)
    assert_saved(job, early + late[15:], "norm", "residual")
    assert_saved(job, late[15:], "two_pass")  # It can only hold what it can read again.
    for estimate in job.run_to_end():
        assert f"a loss was accepted: {loss}" in estimate["warnings"]


def test_retention_overtakes_a_running_engine(job, fetching):
    job.configure(CONFIG).create_topic(1)
    fetching.clear()
    send(job, 30, 0)
    missed = r"\[0\] offsets 0 to 19, so updates were missed.*--accept-loss"
    with pytest.raises(LogChangedError, match=missed), job.running() as estimates:
        assert fetching.is_held.wait(90)
        expire(job, 20)
        fetching.set()
        eventually(lambda: estimates.status.phase == "stopping")


def test_a_topic_made_again_with_more_data_is_noticed_at_start(job):
    job.configure(CONFIG).create_topic(1)
    old = send(job, 10, 0)
    job.run_to_end()
    make_again(job)
    new = send(job, 30, 1)
    with pytest.raises(LogChangedError, match=r"deleted and made again.*--accept-loss"):
        job.run_to_end()
    assert_saved(job, old)
    job.run_to_end(accept_loss=True)
    assert "deleted and made again" in job.run_to_end().last("norm")["warnings"][-1]
    assert_saved(job, old + new)


def test_a_sketch_left_unsaved_keeps_its_offsets_with_the_topic_they_belong_to(job, monkeypatch):
    job.configure(STREAM + NORM + PROBE).create_topic(1)
    old = send(job, 10, 0)
    job.run_to_end()
    make_again(job)
    new = send(job, 30, 1)
    with monkeypatch.context() as patch:
        patch.setattr(Probe, "state", lambda _: {"sums": {1, 2}})
        job.run_to_end(accept_loss=True)
    assert_saved(job, old, "probe")
    with pytest.raises(LogChangedError, match=r"probe cannot go on.*deleted and made again"):
        job.run_to_end()
    job.run_to_end(accept_loss=True)
    assert_saved(job, old + new)


def test_a_topic_made_again_under_a_running_engine_is_never_read(job, fetching):
    job.configure(CONFIG).create_topic(1)
    old = send(job, 10, 0)
    with pytest.raises(LogChangedError, match="--accept-loss"), job.running() as estimates:
        published(estimates, old)
        fetching.clear()
        assert fetching.is_held.wait(90)
        make_again(job)
        send(job, 30, 1)
        fetching.set()
        eventually(lambda: estimates.status.phase == "stopping")
    assert_saved(job, old)
    with pytest.raises(LogChangedError, match="deleted and made again"):
        job.run_to_end()


def test_a_replay_of_expired_offsets_publishes_nothing(job):
    job.configure(STREAM + NORM + TWO_PASS).create_topic(1)
    sent = send(job, 20, 0)
    job.run_to_end()
    expire(job, 5)
    with job.running() as estimates:
        [problem] = eventually(estimates.status.problems)
        published(estimates, sent := sent + send(job, 20, 1), "norm")
    assert f"two_pass: no result: retention has removed {job.topic}[0] offsets 0 to 4" in problem
    assert "retention.ms" in problem
    assert not estimates.last("two_pass")
    assert_saved(job, sent, "norm")

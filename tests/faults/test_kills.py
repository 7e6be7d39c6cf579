import signal
import sys
import threading
from pathlib import Path

from sketchd import packing
from tests.faults.launcher import POINTS
from tests.faults.probe import Probe
from tests.faults.truth import (
    CONFIG,
    NORM,
    PROBE,
    STREAM,
    TWO_PASS,
    assert_saved,
    published,
    saved_updates,
    send,
    total,
)
from tests.jobs import eventually


def test_sigkill_at_each_point_leaves_the_state_of_a_clean_run(job):
    job.configure(CONFIG + PROBE + TWO_PASS).create_topic()
    state, sent = job.folder / "state", send(job, 400, 0)
    job.run_to_end()
    for seed, point in enumerate(POINTS, 1):
        sent += send(job, 400, seed)
        program = [sys.executable, "-m", "tests.faults.launcher", point]
        process = job.start(program=program, cwd=Path(__file__).parents[2])
        assert process.popen.wait(200) == -signal.SIGKILL, process.log
        assert any(state.glob(".*.partial")) == (point == "snapshot-write")

    assert job.run_to_end().last("two_pass")["result"] == {"total": total(sent)}
    assert_saved(job, sent)
    # Each estimate that any life published is a function of the data below its offsets.
    for estimate in job.estimates():
        assert estimate["updates"] == sum(estimate["offsets"][job.topic].values())

    survivor = job.snapshot().sketches
    state.rename(job.folder / "killed")
    job.run_to_end()
    assert packing.pack(job.snapshot().sketches) == packing.pack(survivor)


def test_stopping_does_not_wait_for_a_hung_plugin(job, monkeypatch):
    job.configure(STREAM + NORM + PROBE, state='every = "1h"').create_topic(1)
    early = send(job, 10, 0)
    job.run_to_end()
    sent, released = early + send(job, 10, 1), threading.Event()
    monkeypatch.setattr(Probe, "half_updated", lambda _: released.wait())
    try:
        with job.running() as estimates:
            published(estimates, sent, "norm")
            eventually(lambda: estimates.status.sketches["probe"].busy_since)
    finally:
        released.set()
    assert_saved(job, sent, "norm")
    assert_saved(job, early, "probe")


def test_latest_does_not_move_after_a_crash(job):
    job.configure(STREAM + 'start = "latest"\n' + NORM, state='every = "1h"').create_topic(1)
    send(job, 10, 0)
    process = job.start()
    eventually(lambda: saved_updates(job, "norm") == 0)
    process.stop(signal.SIGKILL)
    sent = send(job, 10, 1)
    job.run_to_end()
    assert_saved(job, sent)

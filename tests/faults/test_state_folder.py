import errno
import os
import resource
from contextlib import contextmanager

import pytest

from sketchd.checkpoint import snapshot
from sketchd.checkpoint.store import list_snapshots
from sketchd.errors import StateError
from tests.faults.truth import (
    CONFIG,
    NORM,
    STREAM,
    assert_saved,
    published,
    saved_updates,
    send,
)
from tests.jobs import command, eventually

#: Its snapshot takes 8 MiB.
LARGE = '[sketches.large]\nplugin = "probe"\nsize = 1048576\n'


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 0x04]) + data[at + 1 :]


DAMAGES = {
    "empty": lambda data: b"",
    "torn": lambda data: data[: len(data) // 2],
    "a bit of the state": lambda data: flip(data, len(data) // 2),
    "a bit of the version": lambda data: flip(data, data.index(b"version") + 7),
}


@contextmanager
def full_disk():
    """The kernel cuts short any write of this process that takes a file past 4 MiB."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4 * 2**20, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_damaged_snapshot_falls_back_to_the_one_before(job, caplog):
    job.configure(CONFIG).create_topic(2)
    sent, state = send(job, 40, 0), job.folder / "state"
    job.run_to_end()
    for kind, damage in DAMAGES.items():
        caplog.clear()
        newest = list_snapshots(state, "kafka")[-1]
        newest.write_bytes(damaged := damage(newest.read_bytes()))
        job.run_to_end()
        assert "trying the one before" in caplog.text, kind
        assert newest.with_suffix(".damaged").read_bytes() == damaged
        assert_saved(job, sent)

    for path in list_snapshots(state, "kafka"):
        path.write_bytes(DAMAGES["torn"](path.read_bytes()))
    with pytest.raises(StateError, match=r"every snapshot .* is damaged"):
        job.run_to_end()


def test_a_newer_format_is_refused_and_left_alone(job, monkeypatch):
    job.configure(CONFIG).create_topic(1)
    job.run_to_end()
    newer = job.folder / "state" / "kafka-000009.snapshot"
    saved = job.snapshot()
    with monkeypatch.context() as patch:
        patch.setattr(snapshot, "VERSION", 2)
        snapshot.write_snapshot(saved, newer)
    with pytest.raises(StateError, match=r"format 2, and this sketchd reads up to 1\. Run the new"):
        job.run_to_end()
    assert newer.exists()


def test_a_full_disk_loses_nothing(job):
    job.configure(STREAM + NORM + LARGE).create_topic(2)
    early = send(job, 40, 0)
    with job.running() as estimates:
        eventually(lambda: saved_updates(job, "large") == saved_updates(job, "norm") == 40)
        with full_disk():
            published(estimates, sent := early + send(job, 40, 1))
            [problem] = eventually(estimates.status.problems)
            assert "cannot write a snapshot" in problem
            assert_saved(job, early)
        eventually(lambda: not estimates.status.problems())
    assert_saved(job, sent)

    late = send(job, 40, 2)
    with full_disk(), pytest.raises(StateError, match="cannot write a snapshot"):
        job.run_to_end()
    assert not any((job.folder / "state").glob(".*.partial"))
    job.run_to_end()
    assert_saved(job, sent + late)


def test_it_does_not_start_from_latest_without_saving_where_that_is(job, monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    job.configure(STREAM + 'start = "latest"\n' + NORM).create_topic(1)
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(StateError, match="No space left"), job.running() as estimates:
        eventually(lambda: estimates.status.phase != "starting")
        phase = estimates.status.phase
    assert phase == "stopping"


def test_a_second_engine_on_the_folder_is_refused(job):
    job.configure(CONFIG).create_topic(1)
    sent = send(job, 10, 0)
    with job.running() as estimates:
        published(estimates, sent)
        second = command("run", job.path, check=False, timeout=120)
        published(estimates, sent := sent + send(job, 10, 1))
    assert second.returncode == 1
    assert second.stderr.startswith("sketchd: another sketchd is using the state folder")
    assert_saved(job, sent)

import threading
import time
import weakref

import numpy as np
import pytest

from sketchd import Sketch
from sketchd.checkpoint import checkpointer
from sketchd.errors import Stopped
from sketchd.run.emit import emitter
from sketchd.run.tasks.copy_lock import CopyLock
from sketchd.run.tasks.prefault import BLOCK_BYTES, prefault
from sketchd_plugins.norm import SparseNorm
from tests.jobs import await_snapshots, eventually

SIZE = BLOCK_BYTES // 8


@pytest.fixture
def prefaulted(monkeypatch):
    """The module that asked, and the bytes, for each request of a block or more."""
    requests = []
    for module in (checkpointer, emitter):

        def noted(size, stop, module=module):
            requests.extend([(module, size)] * (size >= BLOCK_BYTES))
            prefault(size, stop)

        monkeypatch.setattr(module, "prefault", noted)
    return requests


def test_a_stop_does_not_wait_for_the_rest_of_the_pages():
    stop = threading.Event()
    stop.is_set = iter([False, True]).__next__
    with pytest.raises(Stopped):
        prefault(3 * BLOCK_BYTES, stop)


def test_an_estimate_of_a_sliding_window_gets_memory_for_one_pane(job, prefaulted):
    job.configure(
        '[streams.a]\ntopic = "$topic"\ntime = "at"\n[sketches.n]\nplugin = "norm"\n'
        f'size = {SIZE}\nwindow = {{ size = "4h", every = "1h" }}',
        state='every = "1h"',
    )
    job.create_topic(1)
    hours = range(400_000, 400_004)
    job.send([{"row": 1, "col": 1, "value": 1, "at": 3600 * hour} for hour in hours])
    with job.running():
        sizes = eventually(lambda: [size for module, size in prefaulted if module is emitter])
    assert max(sizes) < 2 * BLOCK_BYTES


def test_estimates_and_snapshots_get_their_memory_ready_unless_input_is_quiet(job, prefaulted):
    sent = 0

    def send_one():
        nonlocal sent
        job.send([{"row": 1, "col": 1, "value": 1}])
        sent += 1
        eventually(lambda: estimates.last(updates=sent))
        return {module for module, _ in prefaulted}

    job.configure(f'[streams.a]\ntopic = "$topic"\n[sketches.n]\nplugin = "norm"\nsize = {SIZE}')
    job.create_topic(1)
    with job.running() as estimates:
        eventually(lambda: send_one() == {checkpointer, emitter})
        await_snapshots(estimates.status, 2)  # The first may have begun before the last update.
        published = len(estimates)
        eventually(lambda: len(estimates) > published + 1)
        before = len(prefaulted)
        eventually(lambda: len(estimates) > published + 4)
        assert len(prefaulted) == before
    saved = job.snapshot().sketches["n"]["tally"]["panes"][0]["sketch"]["sums"]
    assert estimates[-1]["result"]["value"] == np.abs(saved).max() == sent


def test_an_estimate_and_a_snapshot_never_hold_a_large_copy_at_once(job, monkeypatch):
    arrays, counts, original = [], [], Sketch.copy

    def slow(value):
        time.sleep(0.15)
        return 0.0

    def counted(sketch):
        twin = original(sketch)
        arrays.append(weakref.ref(twin.sums))
        counts.append(sum(array() is not None for array in arrays))
        return twin

    monkeypatch.setattr(emitter, "LARGE_BYTES", 0)
    monkeypatch.setattr(emitter, "time_to_copy", lambda size: 60)
    monkeypatch.setattr(Sketch, "copy", counted)
    monkeypatch.setattr(SparseNorm, "value", slow)
    job.configure(
        '[streams.a]\ntopic = "$topic"\n[sketches.n]\nplugin = "norm"\nsize = 64',
        output='every = "100ms"',
        state='every = "100ms"',
    )
    job.create_topic(1)
    with job.running() as estimates, job.producer() as producer:

        def send_one():
            producer.send(job.topic, b'{"row": 1, "col": 1, "value": 1}').get()
            return len(counts) > 12 and len(estimates) > 3

        eventually(send_one)
        eventually(lambda: all(array() is None for array in arrays))  # Once the input is quiet.
        assert set(counts) == {1}


def test_the_lock_is_given_up_on_after_a_while():
    lock, pauses = CopyLock(), []
    with lock.held(60, pytest.fail), lock.held(0.05, lambda: pauses.append(time.sleep(0.01))):
        assert pauses
    with lock.held(60, pytest.fail):
        pass

import threading

import numpy as np
import pytest

import sketchd
from sketchd.api import spare
from sketchd.errors import Stopped
from tests.jobs import await_snapshots, eventually

SIZE = spare.LARGE // 8


def test_a_copy_uses_a_lent_buffer_that_fits_and_no_other():
    sketch = sketchd.create("norm", size=SIZE).add(np.eye(9))
    short, fitting = buffers = [spare.touched(8 * n, threading.Event()) for n in (SIZE - 1, SIZE)]
    with spare.lending(buffers):
        twins = sketch.copy(), sketch.copy()
    sketch.add(np.eye(9))
    assert [np.shares_memory(twin.sums, fitting) for twin in twins] == [True, False]
    assert len(buffers) == 1 and buffers[0] is short
    assert all(np.array_equal(2 * twin.sums, sketch.sums) for twin in twins)


def test_a_stop_does_not_wait_for_the_rest_of_a_buffer():
    stop = threading.Event()
    stop.is_set = iter([False, True]).__next__
    with pytest.raises(Stopped):
        spare.touched(3 * spare.LARGE, stop)


def test_an_estimate_of_a_sliding_window_gets_memory_for_one_pane(job, monkeypatch):
    made, touched = [], spare.touched

    def noted(size, stop):
        made.append(threading.current_thread().name)
        return touched(size, stop)

    def send(hours):
        job.send([{"row": 1, "col": 1, "value": 1, "at": 3600 * hour} for hour in hours])

    job.configure(
        '[streams.a]\ntopic = "$topic"\ntime = "at"\n[sketches.n]\nplugin = "norm"\n'
        f'size = {SIZE}\nwindow = {{ size = "4h", every = "1h" }}',
        state='every = "1h"',
    )
    job.create_topic(1)
    monkeypatch.setattr(spare, "touched", noted)
    send([400_000, 400_001, 400_002, 400_002])
    with job.running() as estimates:
        eventually(lambda: estimates.last(updates=4))
        published = len(estimates)
        eventually(lambda: len(estimates) > published + 2)
        made.clear()
        send([400_002])
        eventually(lambda: estimates.last(updates=5))
    # None, if the update came between making memory ready and asking for the copy.
    assert made.count("sketchd-estimates") <= 1


def test_estimates_and_snapshots_get_their_memory_ready_unless_input_is_quiet(job, monkeypatch):
    made, touched, sent = [], spare.touched, 0

    def noted(size, stop):
        buffer = np.zeros_like(touched(size, stop))
        made.append((threading.current_thread().name, buffer))
        return buffer

    def send_one():
        nonlocal sent
        job.send([{"row": 1, "col": 1, "value": 1}])
        sent += 1
        eventually(lambda: estimates.last(updates=sent))
        return {thread for thread, buffer in made if buffer.any()}

    monkeypatch.setattr(spare, "touched", noted)
    job.configure(f'[streams.a]\ntopic = "$topic"\n[sketches.n]\nplugin = "norm"\nsize = {SIZE}')
    job.create_topic(1)
    with job.running() as estimates:
        eventually(lambda: send_one() == {"sketchd-estimates", "sketchd-snapshots"})
        await_snapshots(estimates.status, 2)  # The first may have begun before the last update.
        before, published = len(made), len(estimates)
        eventually(lambda: len(estimates) > published + 3)
        assert len(made) == before
    saved = job.snapshot().sketches["n"]["tally"]["panes"][0]["sketch"]["sums"]
    assert estimates[-1]["result"]["value"] == np.abs(saved).max() == sent

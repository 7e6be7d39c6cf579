import threading

import numpy as np

import sketchd
from sketchd.api import spare
from tests.jobs import eventually

SIZE = spare.LARGE // 8


def test_a_copy_uses_a_lent_buffer_that_fits_and_no_other():
    sketch = sketchd.create("norm", size=SIZE).add(np.eye(9))
    short, fitting = buffers = [spare.touched(8 * SIZE - 8), spare.touched(8 * SIZE)]
    with spare.lending(buffers):
        twins = sketch.copy(), sketch.copy()
    sketch.add(np.eye(9))
    assert [np.shares_memory(twin.sums, fitting) for twin in twins] == [True, False]
    assert len(buffers) == 1 and buffers[0] is short
    assert all(np.array_equal(2 * twin.sums, sketch.sums) for twin in twins)


def test_estimates_and_snapshots_get_their_memory_ready_unless_input_is_quiet(job, monkeypatch):
    made, touched, sent = [], spare.touched, 0

    def noted(size):
        buffer = np.zeros_like(touched(size))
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
        for _ in range(2):  # The first may have begun before the last update.
            seen = estimates.status.snapshot_time
            eventually(lambda seen=seen: estimates.status.snapshot_time != seen)
        before, published = len(made), len(estimates)
        eventually(lambda: len(estimates) > published + 3)
        assert len(made) == before
    saved = job.snapshot().sketches["n"]["tally"]["panes"][0]["sketch"]["sums"]
    assert estimates[-1]["result"]["value"] == np.abs(saved).max() == sent

import threading

import numpy as np
import pytest

from sketchd.checkpoint import checkpointer
from sketchd.errors import Stopped
from sketchd.run.emit import emitter
from sketchd.run.tasks.prefault import BLOCK_BYTES, prefault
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

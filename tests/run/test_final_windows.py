"""Final windows are estimated on the emitter's thread, and kept until they are published."""

import threading

from sketchd.api.registry import installed
from tests.event_time.streams import MINUTE, START, finals
from tests.faults.probe import METHODS, Probe
from tests.jobs import await_snapshots, eventually

CONFIG = """
[streams.a]
topic = "$topic"
time = "t"
[sketches.s]
plugin = "probe"
window = { size = "1m", grace = 0, idle = "1h" }
"""


def at(minute, value):
    return {"row": 0, "col": 0, "value": value, "t": START + minute * MINUTE}


def test_a_slow_final_estimate_blocks_no_update_and_is_not_lost_by_a_stop(job, monkeypatch):
    is_estimating, released, estimate = threading.Event(), threading.Event(), Probe.estimate

    def stuck_on_the_first_window(sketch):
        if sketch.total[0] == 7:
            is_estimating.set()
            released.wait(90)
        return estimate(sketch)

    monkeypatch.setitem(installed().plugins, "probe", METHODS)
    job.configure(CONFIG).create_topic(1)
    job.send([at(0, 3), at(0, 4), *[at(1, 10)] * 5])
    with monkeypatch.context() as patch:
        patch.setattr(Probe, "estimate", stuck_on_the_first_window)
        with job.running() as estimates:
            assert is_estimating.wait(90)
            job.send([at(1, 10)])
            eventually(lambda: estimates.status.sketches["s"].updates == 8)
            await_snapshots(estimates.status, 2)
    assert not finals(estimates, "s")
    resumed = job.run_to_end()
    released.set()
    assert [e["result"]["total"] for e in finals(resumed, "s")] == [7]
    assert resumed[-1]["result"]["total"] == 60

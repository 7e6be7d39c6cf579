import threading

import pytest

from sketchd.checkpoint.snapshot import read_snapshot
from sketchd.errors import LogChangedError
from tests.faults.probe import Probe
from tests.faults.truth import (
    CONFIG,
    NORM,
    PROBE,
    RESIDUAL,
    STREAM,
    assert_saved,
    dead_letters,
    expire,
    published,
    send,
)


def test_a_new_sketch_catches_up_while_the_others_go_on(job, monkeypatch, caplog):
    job.configure(STREAM + NORM).create_topic(2)
    sent, released = send(job, 100, 0), threading.Event()
    job.run_to_end()
    job.configure(STREAM + NORM + PROBE)
    monkeypatch.setattr(Probe, "half_updated", lambda _: released.wait(90))
    with job.running() as estimates:
        published(estimates, sent := sent + send(job, 100, 1), "norm")
        assert estimates.status.sketches["probe"].updates == 0
        released.set()
        published(estimates, sent)
    assert "probe: catching up" in caplog.text
    assert "norm: catching up" not in caplog.text
    assert min(e["updates"] for e in estimates if e["sketch"] == "norm") >= 100
    assert_saved(job, sent)


def test_a_changed_seed_size_or_mapping_is_rebuilt(job, caplog):
    job.configure(CONFIG).create_topic(2)
    sent = send(job, 40, 0)
    job.run_to_end()
    larger = NORM.replace("64", "128") + "seed = 5\n"
    transposed = STREAM + 'row = "col"\ncol = "row"\n'
    changes = [
        ("seed", STREAM + NORM + "seed = 5\n" + RESIDUAL, ["norm"]),
        ("parameters", STREAM + larger + RESIDUAL, ["norm"]),
        ("stream mapping", transposed + larger + RESIDUAL, ["norm", "residual"]),
    ]
    for seed, (what, config, rebuilt) in enumerate(changes, 1):
        caplog.clear()
        before = job.snapshot().sketches["norm"]["definition"]
        sent += send(job, 40, seed)
        job.configure(config).run_to_end()
        said = [message for message in caplog.messages if "rebuilt" in message]
        assert said == [f"{n}: its {what} changed, so it is rebuilt from the log" for n in rebuilt]
        assert_saved(job, sent)
        kept = max((job.folder / "state").glob("*.kept"))
        assert read_snapshot(kept).sketches["norm"]["definition"] == before

    caplog.clear()
    kept.rename(kept.with_name("kafka-000099.snapshot"))
    job.configure(changes[-2][1]).run_to_end()
    assert "rebuilt" not in caplog.text
    assert_saved(job, sent)


def test_a_rebuild_that_the_log_cannot_support_is_refused(job, caplog):
    job.configure(CONFIG).create_topic(1)
    sent = send(job, 40, 0)
    job.run_to_end()
    expire(job, 15)
    job.configure(STREAM + NORM + "seed = 5\n" + RESIDUAL + PROBE)
    with pytest.raises(LogChangedError, match=r"seed changed, but .* 0 to 14\. Either undo"):
        job.run_to_end()

    estimates = job.run_to_end(accept_loss=True)
    assert "a loss was accepted" in estimates.last("norm")["warnings"][-1]
    assert f"probe starts without {job.topic}[0] offsets 0 to 14" in caplog.text
    assert_saved(job, sent, "residual")
    assert_saved(job, sent[15:], "norm", "probe")


def test_what_only_a_new_sketch_rejects_becomes_a_dead_letter(job):
    job.configure(STREAM + NORM).create_topic(1)
    job.send([{"row": 1, "col": 1, "value": 1, "site": "x"}, {"row": 1, "col": 1, "value": 1}])
    job.run_to_end()
    job.configure(STREAM + NORM + PROBE + 'group_by = "site"\n')
    assert job.run_to_end().last("probe")["rejected"] == 1
    assert "'site'" in dead_letters(job)[1]["reason"]

import gzip
import json
import shutil
from pathlib import Path

import pytest

from sketchd.api.registry import installed
from sketchd.config import load_config
from tests import every_method
from tests.every_method import assert_same_result, methods, notebook_result
from tests.jobs import Collected, eventually, run_files

FIXTURES = Path(__file__).parents[1] / "snapshots"


def assert_all_match_the_notebook(estimates):
    for name, type_, stream in methods():
        expected = Collected()
        expected.publish(notebook_result(type_, stream))
        assert_same_result(estimates.last(name)["result"], expected[0], name)


def test_live_on_kafka_and_through_a_snapshot(job):
    job.configure(every_method.config())
    every_method.send(job, 0)
    with job.running() as estimates:
        eventually(
            lambda: all((estimates.last(name) or {}).get("updates") for name, *_ in methods()), 240
        )
    every_method.send(job, 1)
    assert_all_match_the_notebook(job.run_to_end())


def test_through_workers_and_a_reducer(job, caplog):
    job.configure(every_method.config() + '[scale_out]\nevery = "100ms"\nsession_timeout = "5m"')
    for half in (0, 1):
        every_method.send(job, half)
        job.run_to_end(role="worker")
    with caplog.at_level("INFO", "sketchd"):
        assert_all_match_the_notebook(job.run_to_end(role="reducer"))
    assert "catching up" not in caplog.text, "the deltas did not join"


def write_files(folder, halves):
    files = {}
    for streams, messages in (
        (("entries", "vector", "timed"), every_method.entry_messages),
        (("rows", "columns"), every_method.row_messages),
    ):
        path = folder / f"{streams[0]}.jsonl"
        path.write_text("".join(json.dumps(m) + "\n" for half in halves for m in messages(half)))
        files |= dict.fromkeys(streams, path)
    return files


@pytest.mark.parametrize("release", sorted(FIXTURES.glob("v*")), ids=lambda path: path.name)
def test_a_released_snapshot_opens_and_continues(release, tmp_path, caplog, monkeypatch):
    """The fixtures are never made again: a new format or a new method adds a folder."""
    (tmp_path / "state").mkdir()
    snapshot = gzip.decompress((release / "snapshot.gz").read_bytes())
    (tmp_path / "state" / "file-000001.snapshot").write_bytes(snapshot)
    shutil.copy(release / "job.toml", tmp_path)
    files = write_files(tmp_path, (0, 1))
    with caplog.at_level("INFO", "sketchd"):
        resumed = run_files(tmp_path / "job.toml", **files)
    assert not caplog.text, "state was rebuilt, not continued"
    shutil.rmtree(tmp_path / "state")
    if release.name == "v1":  # It had no exact start, and its sketches go on as sketches.
        monkeypatch.setattr("sketchd.api.registry.can_start_exact", lambda type_: False)
    for expected in run_files(tmp_path / "job.toml", **files):
        wanted = {key: expected[key] for key in ("sketch", "group", "window") if key in expected}
        if not (expected["window"] and expected["window"]["final"]):
            actual = resumed.last(**wanted)
            assert actual["updates"] == expected["updates"] > 0
            if release.name == "v1-anomaly":  # Its baselines lack `jumps`, which start afresh.
                scores = [estimate["result"].pop("score") for estimate in (actual, expected)]
                assert scores[0] == pytest.approx(scores[1], rel=0.01)
            assert_same_result(actual["result"], expected["result"], expected["sketch"])


def test_every_method_has_a_released_snapshot():
    configs = [load_config(path, on_files=True) for path in FIXTURES.glob("v*/job.toml")]
    saved = {spec.recipe.type for config in configs for spec in config.sketches.values()}
    assert saved == {type_ for types in installed().plugins.values() for type_ in types.values()}

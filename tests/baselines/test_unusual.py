"""From `unusual = true` in a config to events, the same however the windows arrive."""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from sketchd.baselines.expectation import WARM_UP
from sketchd.checkpoint.merging import merge_snapshots
from sketchd.checkpoint.snapshot import read_snapshot
from sketchd.checkpoint.store import newest_snapshot
from sketchd.config import load_config
from sketchd.describe.snapshots import contents
from sketchd.errors import ConfigError, SketchdError
from sketchd.monitor.rule import CALM_WINDOWS, epoch_ms
from sketchd.output.estimate import timestamp
from tests.baselines.scored import Trailing, verdicts
from tests.event_time.streams import MINUTE, START, finals
from tests.jobs import eventually, run_files

SKETCH = """
[streams.a]
topic = "$topic"
time = "t"
[sketches.s]
plugin = "scored"
window = { size = "1m", grace = 0, idle = "1h" }
"""
SCORE = '[alerts.odd]\nsketch = "s"\nunusual = true\n'
TOTAL = '[alerts.volume]\nsketch = "s"\nfield = "total"\nunusual = true\n'
SPIKE, SILENCE = 70, range(110, 114)


def traffic(minutes):
    counts = np.random.default_rng(0).integers(95, 106, 200)
    counts[SPIKE] = 400
    return [
        {"row": 0, "col": 0, "value": int(counts[minute]), "t": START + minute * MINUTE + half}
        for minute in minutes
        if minute not in SILENCE
        for half in (0, MINUTE // 2)
    ]


def on_file(folder, text, minutes=range(150)):
    """A later call with more minutes appends to the file."""
    folder.mkdir(exist_ok=True)
    (folder / "job.toml").write_text(text.replace("$", ""))
    (folder / "a.jsonl").write_text("".join(json.dumps(u) + "\n" for u in traffic(minutes)))
    return run_files(folder / "job.toml", a=folder / "a.jsonl")


def story(events, alert):
    return [
        (event["state"], (epoch_ms(event["window"]["start"]) - START) // MINUTE)
        for event in events
        if event["alert"] == alert
    ]


def test_a_file_a_backlog_a_crash_and_scale_out_agree(job):
    text, state = SKETCH + SCORE + TOTAL, job.folder / "state"
    expected = verdicts(on_file(job.folder / "file", text))
    assert len(expected) == 149
    job.configure(text).create_topic(2)

    job.send(traffic(range(60)))
    with job.running() as live:
        eventually(lambda: finals(live, "s"))
    shutil.copytree(state, job.folder / "before")
    job.send(traffic(range(60, 150)))
    resumed = job.run_to_end()
    assert verdicts([*live, *resumed]) == expected

    # A crash loses all since the last snapshot, but not the alerts' own file.
    shutil.copy(state / "kafka-alerts.json", job.folder / "before")
    shutil.rmtree(state)
    (job.folder / "before").rename(state)
    assert verdicts([*live, *job.run_to_end()]) == expected
    events = [json.loads(record.value) for record in job.records(f"{job.output}.alerts")]
    assert story(events, "volume") == [
        ("firing", SPIKE),
        ("resolved", SPIKE + CALM_WINDOWS),
        ("firing", SILENCE[0]),
        ("resolved", SILENCE[-1] + CALM_WINDOWS),
    ]
    spike = next(event for event in events if event["alert"] == "odd")
    said = expected[START + SPIKE * MINUTE, None]
    assert (spike["field"], spike["value"]) == ("score", said["score"])
    assert spike["expected"] == {"low": said["odd"]["low"], "high": said["odd"]["high"]}
    assert spike["causes"] == [{"kind": "key", "key": "0", "value": 800}]
    assert any(event["summary"].startswith("No data arrived") for event in events)

    shutil.rmtree(state)
    assert verdicts(job.run_to_end()) == expected

    shutil.rmtree(state)
    job.run_to_end(role="worker")
    assert verdicts(job.run_to_end(role="reducer")) == expected


def test_any_windowed_sketch_can_be_watched_and_others_publish_no_empty_window(tmp_path, caplog):
    norm = SKETCH.replace("scored", "norm")
    assert len(finals(on_file(tmp_path, norm), "s")) == 149 - len(SILENCE)
    silent = finals(on_file(tmp_path, norm + SCORE), "s")[SILENCE[0]]
    verdict = silent["unusual"]["odd"]
    assert (silent["updates"], verdict["value"], verdict["firing"]) == (0, 0, True)
    assert 100 < verdict["low"] < 190 < verdict["expected"] < 210 < verdict["high"]
    assert "alert odd firing: No data arrived" in caplog.text


def test_a_hold_waits_for_unusual_windows_in_a_row(tmp_path, caplog):
    on_file(tmp_path, SKETCH + TOTAL + 'hold = "2m"')
    [line] = [line for line in caplog.messages if "firing" in line]
    assert f"at {timestamp(START + SILENCE[2] * MINUTE)[11:16]} UTC" in line


def test_changing_the_rules_keeps_the_sketch_and_the_other_rules(tmp_path):
    def last(rules, minutes):
        estimates = finals(on_file(tmp_path, SKETCH + rules + "[state]\n", range(minutes)), "s")
        assert estimates[-1]["result"]["learned"] == minutes - 2
        assert len(estimates) < 60
        return {name: v["high"] is not None for name, v in estimates[-1].get("unusual", {}).items()}

    assert last(TOTAL, 50) == {"volume": True}
    assert last(TOTAL + "sensitivity = 2\n" + SCORE, 60) == {"volume": True, "odd": False}
    assert last(TOTAL + SCORE, 102) == {"volume": True, "odd": True}
    assert last(TOTAL.replace("total", "learned") + SCORE, 105) == {"volume": False, "odd": True}
    assert last("", 108) == {}


def test_what_rules_learned_in_an_earlier_release_is_kept(tmp_path):
    """The snapshot is of the first 60 minutes, and is never made again."""
    saved = gzip.decompress(Path(__file__).with_name("rules.snapshot.gz").read_bytes())
    (tmp_path / "state" / "job").mkdir(parents=True)
    (tmp_path / "state" / "job" / "file-000001.snapshot").write_bytes(saved)
    resumed = finals(on_file(tmp_path, SKETCH + SCORE + TOTAL + "[state]\n", range(80)), "s")
    assert len(resumed) == 20
    for rule in ("odd", "volume"):
        assert resumed[SPIKE - 59]["unusual"][rule]["firing"]
        assert not resumed[0]["unusual"][rule]["firing"]


def test_a_baseline_that_cannot_be_copied_stops_its_own_sketch(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(Trailing, "copy", lambda _: 1 / 0)
    with pytest.raises(SketchdError, match=r"no result from s;"):
        on_file(tmp_path, SKETCH + '[sketches.other]\nplugin = "norm"')
    assert "division by zero" in caplog.text


def test_a_rule_that_a_frozen_period_left_unready_says_so(tmp_path):
    period = f'baseline = {{ until = "{timestamp(START + 30 * MINUTE)}" }}\n'
    [warning] = finals(on_file(tmp_path, SKETCH + period + TOTAL), "s")[-1]["warnings"]
    assert f"alerts.volume cannot fire: it learned 30 of the {WARM_UP}" in warning


def test_a_snapshot_shows_its_scores_and_a_merged_one_learns_afresh(tmp_path, caplog):
    paths = []
    for site, first in (("one", 0), ("two", 1)):
        last = on_file(tmp_path / site, SKETCH + TOTAL + "[state]\n", range(first, 20))[-1]
        paths.append(newest_snapshot(tmp_path / site / "state" / "job"))
        assert contents(paths[-1])[1]["estimates"][0]["result"] == last["result"]
    merged = merge_snapshots([read_snapshot(path) for path in paths])
    assert "baselines" not in merged.sketches["s"]["tally"]
    assert "learns afresh" in caplog.text


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (SKETCH + SCORE + "above = 3", "needs no threshold"),
        (SKETCH + SCORE + "sensitivity = 0", "alerts.odd.sensitivity: should be greater"),
        (SKETCH + '[alerts.a]\nsketch = "s"\nabove = 1\nsensitivity = 2', "`unusual = true`"),
        ('[streams.a]\n[sketches.s]\nplugin = "norm"\n' + SCORE, "give sketches.s a window"),
    ],
)
def test_a_bad_rule_is_refused(tmp_path, text, said):
    (tmp_path / "job.toml").write_text(text.replace("$", ""))
    with pytest.raises(ConfigError, match=said):
        load_config(tmp_path / "job.toml")

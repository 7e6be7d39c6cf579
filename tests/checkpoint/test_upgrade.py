"""State from the first release, which refused or skipped messages that are now read."""

import json

import pytest

from sketchd.api.registry import installed
from sketchd.checkpoint.snapshot import read_snapshot, write_snapshot
from sketchd.checkpoint.store import newest_snapshot
from tests.jobs import run_files
from tests.offline import NOW, TOTALS

CONFIG = """
[state]
dir = "state"
[streams.t]
key = "k"
value = "v"
time = "t"
where = {{ status = 500 }}
[sketches.once]
plugin = "totals"
{0}
[sketches.twice]
plugin = "totals"
method = "two_pass"
{0}
"""
PLAIN = {"k": "a", "v": 1, "t": NOW, "status": 500}


@pytest.mark.parametrize("timing", ["", 'window = { size = "1h" }', 'half_life = "1h"'])
@pytest.mark.parametrize(
    ("then", "now"), [({"v": "??"}, {"v": True}), ({"status": 404}, {"status": 500.0})]
)
def test_a_replay_that_would_see_more_redoes_the_first_pass(
    tmp_path, monkeypatch, timing, then, now
):
    def run(*records):
        lines = (json.dumps({**PLAIN, **record}).ljust(80) + "\n" for record in records)
        (tmp_path / "t.jsonl").write_text("".join(lines))
        return run_files(tmp_path / "job.toml", t=tmp_path / "t.jsonl")

    monkeypatch.setitem(installed().plugins, "totals", TOTALS)
    (tmp_path / "job.toml").write_text(CONFIG.format(timing))
    # The state that the first release made of the file: one record left out, and no later keys.
    run({}, {"k": "b", **now})
    identities = read_snapshot(newest_snapshot(tmp_path / "state")).topics
    for old in (tmp_path / "state").glob("*.snapshot"):
        old.unlink()
    run({}, {"k": "b", **then})
    snapshot = read_snapshot(path := newest_snapshot(tmp_path / "state"))
    for record in snapshot.sketches.values():
        for key in ("quality", "old_verdicts", "differences"):
            del record["tally"][key]
    snapshot.topics = identities
    write_snapshot(snapshot, path)

    for _ in range(2):
        estimates = run({}, {"k": "b", **now}, {"k": "c"})
        assert estimates.last("twice")["result"] == pytest.approx({"a": 1, "b": 1, "c": 1})
        assert estimates.last("once")["result"] == pytest.approx({"a": 1, "c": 1})
    said = "".join(estimates.last("once")["warnings"])
    assert ("an earlier release refused them" in said) == ("v" in then)

import json

import numpy as np
import pytest

from sketchd import ConfigError
from sketchd.config import load_config
from tests.event_time.streams import MINUTE, START, fresh, timed_updates
from tests.jobs import eventually, run_files

STREAM = '[streams.a]\ntopic = "$topic"\ntime = "t"\n[sketches.s]\n'
DECAYED = STREAM + 'plugin = "norm"\nhalf_life = "1m"\n'


def weights(updates):
    times = np.array([update["t"] for update in updates])
    return 0.5 ** ((times.max() - times) / MINUTE)


def test_decay_weighs_each_update_by_its_age_across_restarts(job):
    updates = timed_updates(2000, 10)
    job.configure(DECAYED).create_topic()
    for half in (updates[:1000], updates[1000:]):
        job.send(half)
        value = job.run_to_end().last()["result"]["value"]
    assert value == pytest.approx(fresh(updates, weights=weights(updates))["value"], rel=1e-9)
    assert value < fresh(updates)["value"] / 3


def test_a_backlog_of_thousands_of_half_lives_neither_overflows_nor_grows(job):
    updates = timed_updates(2000, 2000)
    job.configure(DECAYED).create_topic(1)
    job.send(updates)
    last = job.run_to_end().last()
    recent = updates[: -1 if last["warnings"] else None]
    assert last["result"]["value"] == pytest.approx(fresh(recent, weights=weights(recent))["value"])
    assert len(job.snapshot().sketches["s"]["tally"]["panes"]) <= 2


def test_a_wild_time_neither_outweighs_nor_fades_the_rest(job):
    updates = timed_updates(500, 3)
    job.configure(DECAYED).create_topic(1)
    job.send([*updates[:200], {**updates[0], "t": START + 20 * MINUTE}, *updates[200:]])
    last = job.run_to_end().last()
    assert last["result"]["value"] == pytest.approx(
        fresh(updates, weights=weights(updates))["value"]
    )
    assert last["warnings"] == ["1 updates are dated ahead of the rest, and wait"]


def test_decay_works_with_replay_and_with_scale_out(job):
    updates = timed_updates(2000, 5)
    job.configure(
        STREAM + 'plugin = "low_rank"\nmethod = "two_pass"\nk = 2\nsize = 4\nhalf_life = "1m"'
    )
    job.create_topic()
    job.send(updates)
    job.run_to_end(role="worker")
    result = job.run_to_end(role="reducer").last()["result"]
    expected = fresh(updates, "low_rank", weights(updates), method="two_pass", k=2, size=4)
    np.testing.assert_allclose(result["singular_values"], expected["singular_values"])


def test_decay_goes_on_while_the_input_is_quiet(job):
    job.configure(DECAYED.replace('"1m"', '"1s"')).create_topic(1)
    job.send([{"row": 1, "col": 1, "value": 512, "t": START}] * 2)
    with job.running() as estimates:
        eventually(lambda: estimates.last(updates=2))
        first = estimates.last(updates=2)["result"]["value"]
        eventually(lambda: estimates[-1]["result"]["value"] < first / 2)


def test_a_method_that_cannot_scale_is_refused(tmp_path):
    (tmp_path / "job.toml").write_text(DECAYED.replace("$", "").replace('"norm"', '"rank"\nk = 3'))
    with pytest.raises(ConfigError, match="`half_life` needs a method that can scale"):
        load_config(tmp_path / "job.toml")


def test_each_group_has_its_own_sketch_up_to_the_cap(job):
    updates = timed_updates(1000, 1)
    third = [{**update, "site": "c"} for update in updates[:7]]
    grouped = 'plugin = "norm"\ngroup_by = "site"\nmax_groups = 2\n[sketches.all]\nplugin = "norm"'
    job.configure(STREAM + grouped).create_topic(1)
    job.send([*updates, *third, {"row": 1, "col": 1, "value": 1, "t": START}])
    estimates = job.run_to_end()
    for site in "ab":
        estimate = estimates.last("s", group=site)
        assert estimate["result"] == fresh([u for u in updates if u["site"] == site])
        assert estimate["rejected"] == 1
        assert estimate["warnings"][0].startswith("7 updates were left out")
    assert estimates.last("s", group="c") is None
    # A message that lacks only the group's field still counts for the other sketch.
    assert (estimates.last("all")["updates"], estimates.last("all")["rejected"]) == (1008, 0)


def test_quiet_groups_free_their_places_in_a_backlog_too(tmp_path):
    updates = [
        {**u, "site": f"g{(u['t'] - START) // (2 * MINUTE)}"} for u in timed_updates(600, 12)
    ]
    (tmp_path / "job.toml").write_text(
        '[streams.a]\ntime = "t"\n[sketches.s]\nplugin = "norm"\n'
        'window = { size = "1m" }\ngroup_by = "site"\nmax_groups = 2'
    )
    extra = [{**updates[-1], "site": site} for site in ("second", "third")]
    (tmp_path / "a.json").write_text(json.dumps(updates + extra))
    estimates = run_files(tmp_path / "job.toml", a=tmp_path / "a.json")
    assert sum(e["updates"] for e in estimates) == 601
    assert "1 updates were left out" in estimates[-1]["warnings"][0]

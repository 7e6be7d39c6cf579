import json

import numpy as np
import pytest

from sketchd import ConfigError
from sketchd.config import load_config
from tests.event_time.streams import (
    MINUTE,
    START,
    assert_equal_to_fresh_norms,
    finals,
    fresh,
    span,
    timed_updates,
    within,
)
from tests.jobs import eventually, run_files


def config(window='size = "1m"', sketch='plugin = "norm"', time='time = "t"'):
    return f"""
        [streams.a]
        topic = "$topic"
        {time}
        [sketches.s]
        {sketch}
        window = {{ {window}, grace = "1s" }}
    """


def one(time, value=1):
    return {"row": "r0", "col": 0, "value": value, "t": time, "site": "a"}


@pytest.mark.parametrize(
    ("window", "count"),
    [('size = "1m"', 9), ('size = "3m", every = "30s"', 19)],
    ids=["tumbling", "sliding"],
)
def test_each_window_equals_a_fresh_sketch_of_its_data(job, window, count):
    updates = timed_updates(3000, 10)
    job.configure(config(window)).create_topic()
    job.send(updates)
    estimates = job.run_to_end()
    assert len({span(estimate) for estimate in finals(estimates, "s")}) == count
    assert not estimates[-1]["window"]["final"]
    assert_equal_to_fresh_norms([*finals(estimates, "s"), estimates[-1]], updates)


def test_the_kafka_timestamp_is_the_default_time(job):
    updates = timed_updates(300, 3)
    job.configure(config(time="")).create_topic(2, configs={"retention.ms": "-1"})
    with job.producer() as producer:
        for u in updates:
            value = b'{"row": "%s", "col": %d, "value": %d}' % (
                u["row"].encode(),
                u["col"],
                u["value"],
            )
            producer.send(job.topic, value, timestamp_ms=u["t"])
    closed = finals(job.run_to_end(), "s")
    assert len(closed) == 2
    assert_equal_to_fresh_norms(closed, updates)


def test_a_backlog_drops_nothing_as_late_however_uneven_the_partitions(job):
    padding = "x" * 4000  # So that the first partition takes several fetches, and the second one.
    heavy, light = (
        [{**u, "pad": padding} for u in timed_updates(4000, 20)],
        timed_updates(100, 20, 1),
    )
    job.configure(config('size = "1m", idle = "1s"')).create_topic(3)
    job.send(heavy, partition=0, batch_size=2**19)
    job.send(light, partition=1)
    with job.running() as estimates:
        eventually(lambda: len(finals(estimates, "s")) >= 19)
    assert estimates[-1]["late"] == 0
    assert_equal_to_fresh_norms(finals(estimates, "s"), heavy + light)


def test_an_idle_partition_does_not_hold_windows_open_and_late_updates_are_counted(job):
    updates = timed_updates(300, 3)
    job.configure(config('size = "1m", idle = "1s"')).create_topic(2)
    job.send(updates, partition=0)
    with job.running() as estimates:
        eventually(lambda: len(finals(estimates, "s")) >= 2)
        job.send([one(START), one(START + MINUTE)], partition=1)
        late = eventually(lambda: estimates.last(late=2))
    assert "raise `window.grace`" in late["warnings"][0]
    assert_equal_to_fresh_norms([*finals(estimates, "s"), late], updates)


def test_a_partition_that_is_busy_with_other_data_does_not_hold_windows_open(job):
    updates = [u for u in timed_updates(300, 3) if u["site"] == "a"]
    stream = 'time = "t"\nwhere = { site = "a" }'
    job.configure(config('size = "1m", idle = "2s"', time=stream)).create_topic(2)
    job.send(updates, partition=0)
    with job.running() as estimates, job.producer() as producer:
        eventually(
            lambda: (
                producer.send(job.topic, b'{"site": "b"}', partition=1) and finals(estimates, "s")
            )
        )
    assert_equal_to_fresh_norms(finals(estimates, "s"), updates)


@pytest.mark.parametrize("has_room", [True, False])
def test_an_unsorted_file_loses_nothing_while_its_windows_fit_in_memory(tmp_path, caplog, has_room):
    updates = [*timed_updates(2000, 10), *timed_updates(2000, 10, 1)]
    limits = "" if has_room else '[limits]\nsketch_memory = "10KB"'
    (tmp_path / "job.toml").write_text(config().replace("$", "") + limits)
    lines = (json.dumps({**u, "pad": "x" * 3000}) + "\n" for u in updates)  # For several pieces.
    (tmp_path / "a.jsonl").write_text("".join(lines))
    estimates = run_files(tmp_path / "job.toml", a=tmp_path / "a.jsonl")
    assert sum(e["updates"] for e in estimates) + estimates[-1]["late"] == len(updates)
    assert ("raise `window.grace`" not in caplog.text) == has_room
    if has_room:
        assert_equal_to_fresh_norms(estimates, updates)


def test_the_last_window_closes_when_the_input_goes_quiet(job):
    job.configure(config('size = "1s", idle = "1s"')).create_topic(2)
    job.send([one(START, 3), one(START + 1, 4)], partition=0)
    with job.running() as estimates:
        (closed,) = eventually(lambda: finals(estimates, "s"))
        emptied = eventually(lambda: span(estimates[-1])[0] > START and estimates[-1])
    assert (closed["result"]["value"], emptied["result"]["value"]) == (7, 0)


@pytest.mark.parametrize("position", [0, 150, 300], ids=["first", "middle", "last"])
@pytest.mark.parametrize("ahead", [30 * MINUTE, 10**12], ids=["half an hour", "decades"])
def test_one_wild_time_expires_nothing(job, position, ahead):
    updates, later = timed_updates(300, 3), timed_updates(300, 3, 1, START + 3 * MINUTE)
    job.configure(config()).create_topic(1)
    job.send([*updates[:position], one(START + ahead), *updates[position:]])
    first = job.run_to_end()
    job.send(later)
    closed = finals(first + job.run_to_end(), "s")
    assert [(span(e)[0] - START, e["late"]) for e in closed] == [(i * MINUTE, 0) for i in range(5)]
    assert_equal_to_fresh_norms(closed, updates + later)


def test_windows_survive_restarts_and_each_is_final_once(job):
    updates, closed = timed_updates(1200, 6), []
    job.configure(config('size = "2m", every = "1m"')).create_topic()
    for start in range(0, 1200, 240):
        job.send(updates[start : start + 240])
        closed += finals(job.run_to_end(), "s")
    assert [span(e)[1] for e in closed] == [START + i * MINUTE for i in range(1, 6)]
    assert_equal_to_fresh_norms(closed, updates)


def test_windows_and_groups_work_with_replay(job):
    updates = timed_updates(4000, 4)
    sketch = 'plugin = "low_rank"\nmethod = "two_pass"\nk = 2\nsize = 4\ngroup_by = "site"'
    job.configure(config('size = "2m", every = "1m"', sketch)).create_topic()
    job.send(updates)
    closed = finals(job.run_to_end(), "s")
    assert [e["group"] for e in closed] == ["a", "b"] * 3
    for estimate in closed:
        expected = fresh(within(updates, estimate), "low_rank", method="two_pass", k=2, size=4)
        np.testing.assert_allclose(
            estimate["result"]["singular_values"], expected["singular_values"]
        )
    assert ["change" in e["result"] for e in closed] == [False] * 2 + [True] * 4


def test_windows_work_with_scale_out(job):
    updates = timed_updates(2000, 5)
    job.configure(config() + '[scale_out]\nevery = "100ms"').create_topic()
    for half in (updates[:1000], updates[1000:]):
        job.send(half)
        job.run_to_end(role="worker")
    closed = finals(job.run_to_end(role="reducer"), "s")
    assert [e["late"] for e in closed] == [0] * 4
    assert_equal_to_fresh_norms(closed, updates)


def test_sparse_recovery_names_the_keys_that_changed_most(job):
    steady = [(f"host{i}", 100) for i in range(20)]
    minutes = [[*steady, ("leaver", 60)], [*steady, ("riser", 80)], steady]
    job.configure(
        config(sketch='plugin = "sparse_recovery"\nk = 2', time='time = "t"\nkey = "host"')
    ).create_topic(1)
    job.send(
        {"host": host, "value": value, "t": START + minute * MINUTE + 2000}
        for minute, hosts in enumerate(minutes)
        for host, value in hosts
    )
    change = finals(job.run_to_end(), "s")[1]["result"]["change"]
    assert [(item["key"], item["value"]) for item in change["items"]] == [
        ("riser", 80),
        ("leaver", -60),
    ]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (config('size = "1m", every = "45s"'), "whole multiple"),
        (config('size = "1 fortnight"'), "window.size: should be a number and a unit"),
        (config('sise = "1m"'), "Did you mean 'size'"),
        (config(sketch='plugin = "norm"\nhalf_life = "1m"'), "not both"),
    ],
)
def test_a_bad_window_is_refused(tmp_path, body, message):
    (tmp_path / "job.toml").write_text(body.replace("$", ""))
    with pytest.raises(ConfigError, match=message):
        load_config(tmp_path / "job.toml")

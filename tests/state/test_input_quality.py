"""Doubts about the input reach the estimate's warnings."""

import json

import pytest

from sketchd import SketchdError
from tests.jobs import run_files
from tests.offline import NOW, Offline

VECTOR = 'key = "k"\nvalue = "v"\n'
GOOD = {"k": "a", "v": 1}


@pytest.mark.parametrize(("good", "warns"), [(297, True), (298, False)])
def test_one_message_in_a_hundred_refused_names_the_commonest_reason(good, warns):
    job = Offline(VECTOR).send(b"{", *[GOOD] * good).restart()
    job.send({"k": "a", "v": "x"}).restart().send({"k": "a", "v": "y"}, None)
    expected = "t: 3 of 300 messages (1%) were refused and are left out. The commonest reason: "
    assert job.warning.startswith(expected + "field 'v' is 'x'; expected a finite") == warns
    assert ("`sql`" in job.warning, bool(job.warning)) == (warns, warns)


def test_a_recent_fault_shows_after_a_long_clean_history():
    job = Offline(VECTOR)
    for _ in range(5):
        job.send(*[b'{"k": "a", "v": 1}'] * 10_000)
    assert "200 of the last 10,200 messages" in job.send(*[{"k": "a"}] * 200).warning
    assert "`defaults`" in job.warning


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ('where = { knd = "x" }', "none of 2 records has the field 'knd' of `where`"),
        ('where = { kind = "X" }', "`where` keeps none of 2 records"),
        ("where = { on = 1 }\ndefaults = { on = 1 }", "has the field 'on'"),
    ],
)
def test_a_filter_that_cannot_be_meant(settings, warning):
    job = Offline(VECTOR + settings).send({**GOOD, "kind": "x"}, GOOD).restart()
    assert warning in job.warning
    assert job.send({**GOOD, "knd": "x", "kind": "X", "on": 1}).warning == ""


def test_implausible_times():
    job = Offline(VECTOR + 'time = "t"', 'window = { size = "1d" }').send({**GOOD, "t": NOW})
    assert job.warning == ""
    assert "1970" in job.send({**GOOD, "t": 20516}).restart().warning


def test_a_workers_counts_add_to_the_reducers():
    reducer, worker = Offline(VECTOR).send(*[GOOD] * 9), Offline(VECTOR).send(b"{").restart()
    reducer.state.merge(worker.state)
    assert "1 of 10 messages (10%)" in reducer.warning and "not valid json" in reducer.warning


def run(tmp_path, *records):
    (tmp_path / "job.toml").write_text(f'[streams.t]\n{VECTOR}[sketches.s]\nplugin = "norm"')
    (tmp_path / "t.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    return run_files(tmp_path / "job.toml", t=tmp_path / "t.jsonl")


def test_a_file_run_that_could_read_nothing_fails(tmp_path):
    with pytest.raises(SketchdError, match="no record of t could be read") as raised:
        run(tmp_path, {"key": "a", "v": 1})
    assert raised.value.exit_code == 1


def test_a_file_run_points_out_keys_that_look_alike(tmp_path):
    [warning] = run(tmp_path, {"k": "Paris", "v": 1}, {"k": "paris ", "v": 1})[-1]["warnings"]
    assert "'Paris'" in warning and "'paris '" in warning


@pytest.mark.parametrize(
    ("member", "condition", "warning"),
    [
        ("Kind", "i.Kind <> 'void'", "none of 2 records has the field 'items.Kind' of `fields`"),
        ("Kind", "i.Kind IS NULL", "none of 2 records has the field 'items.Kind' of `fields`"),
        ("kind", "i.kind = 'X'", "`sql` gives no row for any of 2 records"),
    ],
)
def test_a_query_that_cannot_be_meant(member, condition, warning):
    def job():
        return Offline(
            f'{VECTOR}fields.items = "STRUCT(k VARCHAR, v DOUBLE, {member} VARCHAR)[]"\n'
            f'sql = "SELECT i.k, i.v FROM messages, UNNEST(items) AS t(i) WHERE {condition}"'
        )

    worker, reducer = job().send({"items": [{**GOOD, "kind": "x"}]}, {"items": [GOOD]}), job()
    reducer.state.merge(worker.restart().state)
    assert warning in reducer.warning
    assert worker.send({"items": [{**GOOD, member: "X"}]}).warning == ""


def test_a_misspelled_list_is_named_without_its_members():
    job = Offline(
        f'{VECTOR}fields.item = "STRUCT(k VARCHAR, v DOUBLE)[]"\n'
        'sql = "SELECT i.k, i.v FROM messages, UNNEST(item) AS t(i)"'
    )
    warning = "t: none of 1 records has the field 'item' of `fields`; check its name"
    assert job.send({"items": [GOOD]}).warning == warning


def test_a_list_in_a_filter_that_repeats_its_record():
    job = Offline(VECTOR + 'where = { tags = ["x", "y"] }')
    block = {"k": "a", "v": [1, 2], "tags": ["x", "y"]}
    assert job.send({**GOOD, "tags": ["x", "z"]}, block).warning == ""
    assert "1 records have a list in 'tags'" in job.send({**GOOD, "tags": ["x", "y"]}).warning

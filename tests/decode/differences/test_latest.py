import numpy as np
import pytest

from sketchd import ConfigError
from sketchd.decode.differences import table
from tests.offline import NOW, Offline, in_batches, totals_of

BY_ID = 'latest = "id"\nkey = "k"\nvalue = "v"\n'
BY_KEY = 'latest = "@key"\nkey = "k"\nvalue = "v"\n'
ORDERS = """
fields = { id = "BIGINT", open = "BOOLEAN", items = "STRUCT(sku VARCHAR, qty DOUBLE)[]" }
sql = "SELECT i.sku, i.qty FROM messages, UNNEST(items) AS t(i) WHERE open"
key = "sku"
value = "qty"
"""
HOUR = 3_600_000


def row(id, k, v, **more):
    return {"id": id, "k": k, "v": v, **more}


@pytest.mark.parametrize("method", ["one_pass", "two_pass"])
@pytest.mark.parametrize("seed", range(3))
def test_the_sketch_equals_the_table_after_every_batch(seed, method, monkeypatch):
    monkeypatch.setattr(table, "_KEPT_DELETIONS", 4)
    monkeypatch.setattr(table, "_ROWS_AT_ONCE", 7)
    rng, rows = np.random.default_rng(seed), {}
    job = Offline(BY_ID + 'retract = "gone"\nwhere = { on = true }', f'method = "{method}"')
    for batch in in_batches(rng, range(900)):
        values, keys = [], []
        for _ in batch:
            id, k, v, kind = rng.integers([60, 9, 50, 12]).tolist()
            new = row(id, f"city {k}" if k % 2 else k, v, on=kind != 0)
            values.append({1: None, 2: {"id": id, "gone": "true", "v": "?"}}.get(kind, new))
            keys.append(id)
            rows.pop(id, None)
            rows.update({id: new} if kind > 2 else {})
        job.send(*values, keys=keys)
        if rng.random() < 0.3:
            job.restart()
        assert job.result == totals_of((r["k"], r["v"]) for r in rows.values())
    assert (job.rejections, job.warning) == ([], "")


@pytest.mark.parametrize(
    ("key", "settings"),
    [
        (b"7", ""),
        ({"id": 7}, ""),
        ({"schema": None, "payload": {"id": 7}}, ""),
        ("7", ""),
        ((7).to_bytes(8), 'key_format = "long"'),
    ],
)
def test_a_tombstone_gives_its_id_in_any_usual_key(key, settings):
    job = Offline(BY_ID + settings).send(row(7, "a", 1), row(8, "b", 2), keys=[key, None])
    assert job.send(None, keys=[key]).result == {"b": 2}
    assert job.warning == ""


def test_a_tombstone_whose_key_is_not_the_id_removes_nothing_and_says_so():
    job = Offline(BY_ID).send(row(1, "a", 1), row(2, "b", 2), keys=[b"2", b"1"]).restart()
    assert job.send(None, keys=[b"2"]).result == {"a": 1, "b": 2}
    assert "1 records are tombstones whose message key does not give the id" in job.warning


def test_an_id_of_several_fields():
    job = Offline('latest = ["a", "b"]\nkey = "a"\nvalue = "v"')
    job.send(
        *({"a": a, "b": b, "v": v} for a, b, v in [(1, 2, 1), (2, 1, 2), (1, 3, 4), (1, 2, 8)])
    )
    assert job.result == {"1": 12, "2": 2}
    assert job.send(None, keys=[{"a": 1, "b": 3}]).result == {"1": 8, "2": 2}


def test_a_list_holds_versions_in_turn_and_a_block_holds_one():
    job = Offline(BY_ID).send([row(1, "a", 1), row(2, "c", 4), row(1, "b", 2)])
    assert job.result == {"b": 2, "c": 4}
    assert job.send(row(1, ["x", "y", "z"], [1, 2, 3])).result == {"x": 1, "y": 2, "z": 3, "c": 4}
    assert job.restart().send(row(1, ["y", "w"], 5)).result == {"y": 5, "w": 5, "c": 4}
    assert job.send(row([1, 2, 1], "q", [1, 2, 4])).result == {"q": 6}


def test_under_a_message_key_the_whole_message_is_the_version():
    job = Offline(BY_KEY).send([row(0, "a", 1), row(0, "b", 2)], row(0, "a", 4), keys=[b"p", b"q"])
    assert job.result == {"a": 5, "b": 2}
    assert job.send([], keys=[b"p"]).result == {"a": 4}


@pytest.mark.parametrize("method", ["one_pass", "two_pass"])
@pytest.mark.parametrize("id", ["id", "@key"])
def test_a_query_gives_a_version_of_several_rows_or_of_none(id, method):
    def order(number, is_open=True, **items):
        lines = [{"sku": sku, "qty": qty} for sku, qty in items.items()]
        return {"id": number, "open": is_open, "items": lines}

    job = Offline(f'latest = "{id}"{ORDERS}', f'method = "{method}"')
    job.send(order(1, tea=1, jam=2), order(2, tea=4), order(1, tea=8, egg=1, ham=2), keys=[1, 2, 1])
    assert job.result == {"tea": 12, "egg": 1, "ham": 2}
    assert job.send(order(1, False, tea=8), keys=[1]).result == {"tea": 4}
    assert job.send(None, keys=[2]).result == {}


def test_a_refused_message_leaves_the_old_version_and_always_warns():
    job = Offline(BY_ID).send(*(row(i, "a", 1) for i in range(500)))
    job.send(row(1, "a", "many"), {"k": "a", "v": 1})
    assert job.result == {"a": 500}
    assert ["'v' is 'many'" in job.rejections[0], "'id' is missing" in job.rejections[1]] == [
        True
    ] * 2
    assert "2 of 502 messages" in job.warning


def test_a_record_of_another_kind_needs_no_id():
    job = Offline(BY_ID + 'where = { kind = "x" }').send(row(1, "a", 1, kind="x"), {"kind": "y"})
    assert (job.result, job.rejections) == ({"a": 1}, [])


def test_a_null_leaves_its_id_out_unless_it_has_a_default():
    messages = row(1, "a", 1), row(2, "b", 2), row(1, None, 4)
    job = Offline(BY_ID).send(*messages)
    assert job.result == {"b": 2} and "1 records have a null" in job.warning
    assert Offline(BY_ID + 'defaults = { k = "?" }').send(*messages).result == {"?": 4, "b": 2}


@pytest.mark.parametrize("order", [1, -1], ids=["old first", "new first"])
@pytest.mark.parametrize(("newer", "result"), [(row(1, "b", 2), {"b": 2}), (None, {})])
def test_when_an_id_moves_between_partitions_the_later_timestamp_wins(order, newer, result):
    job = Offline(BY_KEY, partitions=2)
    for partition, value in [(0, row(1, "a", 1)), (1, newer)][::order]:
        job.send(value, keys=[b"p"], partition=partition, at=NOW + partition).restart()
    assert (job.result, job.warning) == (result, "")


def test_a_move_with_equal_timestamps_warns():
    job = Offline(BY_ID, partitions=2).send(row(1, "a", 1)).send(row(1, "b", 2), partition=1)
    assert "the wrong one may have won" in job.restart().warning


def test_each_topic_has_ids_of_its_own():
    job = Offline(BY_ID + 'topic = ["t", "u"]').send(row(1, "a", 1)).send(row(1, "a", 2), topic="u")
    assert job.result == {"a": 3}


@pytest.mark.parametrize("method", ["one_pass", "two_pass"])
def test_a_row_leaves_the_window_and_the_group_that_it_was_in(method):
    job = Offline(BY_ID, f'method = "{method}"\nwindow = {{ size = "1h" }}\ngroup_by = "g"')
    job.send(row(1, "a", 1, g="x"), row(2, "b", 2, g="x")).restart()
    job.send(row(1, "a", 4, g="y"), at=NOW + HOUR)
    assert {f.group: result for f, result in job.answers().items()} == {
        "x": {"b": 2},
        "y": {"a": 4},
    }


def test_replacing_a_row_of_a_forgotten_window_is_not_late():
    job = Offline(BY_ID, 'window = { size = "1h" }').send(row(1, "a", 1))
    job.state.closed = NOW // HOUR + 5
    job.state.purge(job.state.closed)
    assert job.send(row(1, "a", 4), at=NOW + 5 * HOUR).result == {"a": 4}
    assert job.state.counts["late"] == 0


def test_under_decay_a_row_is_taken_back_with_the_weight_that_it_has():
    job = Offline(BY_ID, 'half_life = "1h"').send(row(1, "a", 8), row(2, "b", 8))
    job.send(row(1, "c", 1), row(3, "d", 1), at=NOW + 2 * HOUR)
    assert {"a": 0, **job.result} == pytest.approx({"a": 0, "b": 2, "c": 1, "d": 1})


def test_whole_rows_give_the_regression_of_the_table():
    rng, rows = np.random.default_rng(0), {}
    job = Offline(
        'latest = "id"\ncolumns = ["x", "y"]', 'target = "y"\nintercept = true', plugin="regression"
    )
    for batch in in_batches(rng, rng.integers(0, 40, 300).tolist()):
        new = [{"id": id, "x": rng.normal(), "y": rng.normal()} for id in batch]
        rows |= {record["id"]: record for record in new}
        job.send(*new)
    slope, intercept = np.polyfit(*([r[name] for r in rows.values()] for name in "xy"), 1)
    assert job.result["coefficients"]["x"] == pytest.approx(slope, 1e-12)
    assert job.result["intercept"] == pytest.approx(intercept, 1e-12)


def test_memory_is_counted_and_given_back():
    count, job = 60_000, Offline('latest = "id"\nkey = "k"\nvalue = "v"')
    [differencer] = job.state.differencers.values()
    for version in range(4):
        names = [f"{version} a name of some length {i % 9}" for i in range(count)]
        job.send(row(list(range(count)), names, 1))
    fields = 8 + (8 + len(names[0])) + 8
    assert (
        count * (fields - 8)
        < differencer.memory()
        <= count * (fields + 32)
        < 2 * job.state.memory()
    )
    job.send(row(list(range(count)), None, 1))
    assert (job.result, differencer.memory() < 1000) == ({}, True)


@pytest.mark.parametrize(
    ("stream", "sketch", "message"),
    [
        ('counter = "h"\nlatest = "h"', "", "remove `latest`"),
        ('counter = "h"\nvalue = 1', "", "the field with the running total"),
        ('counter = "h"\ndefaults = { value = 0 }', "", "would pass for a restart"),
        ('counter = "h"', 'method = "two_pass"', "needs a one-pass `method`"),
        (f'latest = "sku"{ORDERS}', "", "read from the message and not from the query"),
    ],
)
def test_what_cannot_be_right_is_refused_at_start(stream, sketch, message):
    with pytest.raises(ConfigError, match=message):
        Offline(stream, sketch)


@pytest.mark.parametrize(
    ("write", "settings"),
    [
        (lambda id: id.to_bytes(4), ""),
        (lambda id: b"shop" + (NOW + 60_000 * id).to_bytes(8), ""),
        (lambda id: {"shop": "a", "till": id}, 'key_format = "json"'),
    ],
    ids=["Java integer", "windowed", "structure"],
)
def test_any_message_key_can_be_the_id(write, settings):
    job = Offline(f'latest = "@key"\nkey = "k"\nvalue = "v"\n{settings}')
    ids, values = (1, 200, 201, 200, 2), ({"k": "a", "v": 2**n} for n in range(5))
    job.send(*values, keys=[*map(write, ids)]).restart().send(
        None, None, keys=[write(1), write(201)]
    )
    assert (job.result, job.rejections, job.warning) == ({"a": 24}, [], "")

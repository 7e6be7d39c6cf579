"""Scripted events, in the forms and orders that tests/debezium sees from the real connector."""

import json

import pytest

from sketchd.decode.formats.debezium import PLACEHOLDER
from tests.offline import NOW, Offline

FIXED = 'cdc = "debezium"\nkey = "k"\nvalue = "v"\n'
LATEST = FIXED + 'latest = "id"\n'
both_ways = pytest.mark.parametrize("stream", [FIXED, LATEST], ids=["fixed", "latest"])
both_methods = pytest.mark.parametrize("method", ['method = "one_pass"', 'method = "two_pass"'])


def row(id, v, k=None):
    return {"id": id, "k": k or f"r{id}", "v": v}


def event(op, lsn, before=None, after=None, *, commit=None, snapshot=None, table="a", time=None):
    """`commit` is the previous transaction's; by default each event is a transaction."""
    previous = None if op == "r" or commit == 0 else str(commit or lsn - 1)
    source = {"connector": "postgresql", "table": table, "snapshot": snapshot, "lsn": lsn}
    source |= {"sequence": json.dumps([previous, str(lsn)]), "ts_ms": time or NOW + 1000 * lsn}
    return {"op": op, "before": before, "after": after, "source": source}


def insert(lsn, id, v, **options):
    return event("c", lsn, None, row(id, v), **options)


def snapshot(lsn, *rows):
    flags = ["first", *["true"] * (len(rows) - 2), "last"][-len(rows) :]
    return [event("r", lsn, None, r, snapshot=flag) for r, flag in zip(rows, flags, strict=True)]


def send(job, *events, **options):
    """As the connector does: keyed by the id, with a tombstone after each delete."""
    values, keys = [], []
    for each in events:
        image = each["after"] or each["before"]
        values += [each, None] if each["op"] == "d" else [each]
        keys += [image and {"id": image["id"]}] * (len(values) - len(keys))
    return job.send(*values, keys=keys, **options).restart()


HISTORY = [
    insert(10, 1, 1, commit=9),
    *(insert(20, id, 2, commit=15) for id in (2, 3, 4)),  # COPY
    event("u", 18, row(1, 1), row(1, 5), commit=25, time=NOW + 30_000),  # It commits later.
    event("d", 31, row(2, 2)),
    insert(32, 2, 7),
]
TABLE = {"r1": 5, "r2": 7, "r3": 2, "r4": 2}


@both_ways
@both_methods
@pytest.mark.parametrize(("crash", "resume"), [(2, 0), (3, 1), (5, 3), (7, 0), (7, 5), (7, 6)])
def test_events_that_are_sent_again_count_once(stream, method, crash, resume):
    job = send(Offline(stream, method), *HISTORY[:crash])
    before = job.result
    assert send(job, *HISTORY[resume : crash - 1] or HISTORY[resume:crash]).result == before
    assert send(job, *HISTORY[resume:]).result == TABLE
    assert (job.rejections, job.warning) == ([], "")


@both_ways
def test_mysql_positions(stream):
    def binlog(file, pos, number, id):
        source = {"connector": "mysql", "file": f"bin.{file:06}", "pos": pos, "row": number}
        return {"op": "c", "after": row(id, 1, "a"), "before": None, "source": source}

    events = [binlog(1, 900, 0, 1), binlog(1, 900, 1, 2), binlog(2, 4, 0, 3)]
    assert send(Offline(stream), *events, *events).result == {"a": 3}


@both_ways
def test_new_changes_from_a_lower_position_are_not_dropped(stream):
    job = send(Offline(stream), event("t", 50), *(insert(90, 1, 1), insert(5, 2, 2, time=2 * NOW)))
    assert job.result == {"r1": 1, "r2": 2}
    assert ("position went back" in job.warning) == (stream == FIXED)


@both_ways
@both_methods
def test_a_truncate_empties_the_sketch_once(stream, method):
    tail = [insert(40, 8, 1), event("t", 50), insert(60, 9, 3)]
    job = send(send(Offline(stream, method), *HISTORY), *tail)
    assert job.result == {"r9": 3}
    assert send(job, *tail, insert(70, 1, 1)).result == {"r9": 3, "r1": 1}
    assert (job.rejections, job.warning) == ([], "")


@pytest.mark.parametrize("order", [1, -1], ids=["truncate first", "truncate last"])
def test_with_latest_a_truncate_reaches_every_partition_whatever_was_read_first(order):
    job = Offline(LATEST, partitions=2)
    partitions = [[insert(10, 1, 1), event("t", 50)], [insert(20, 2, 2), insert(60, 4, 4)]]
    for number, events in list(enumerate(partitions))[::order]:
        send(job, *events, partition=number)
    assert send(job, event("t", 50), partition=1).result == {"r4": 4}
    assert job.warning == ""


def test_with_latest_a_truncate_spares_other_tables_and_topics():
    job = Offline(LATEST + 'topic = ["t", "u"]')
    send(send(job, insert(10, 1, 1), insert(11, 1, 2, table="b")), insert(12, 1, 4), topic="u")
    assert send(job, event("t", 50)).result == {"r1": 6}


@pytest.mark.parametrize(("partitions", "table"), [(2, "a"), (1, "b")])
def test_without_latest_a_truncate_that_cannot_be_followed_says_so(partitions, table):
    job = Offline(FIXED, partitions=partitions)
    send(job, insert(10, 1, 1), insert(11, 2, 1, table=table), event("t", 50))
    assert "no longer matches the table" in job.warning


def test_with_latest_a_second_snapshot_removes_the_rows_that_it_lacks():
    job = send(Offline(LATEST), *snapshot(10, row(1, 1), row(2, 2), row(3, 3)), insert(20, 4, 4))
    first, *rest = snapshot(50, row(2, 9), row(3, 3), row(5, 5))
    assert send(job, first).result == {"r1": 1, "r2": 9, "r3": 3, "r4": 4}
    was_open = insert(45, 6, 6, commit=0, time=NOW + 50_000)
    assert send(job, *rest, was_open).result == {"r2": 9, "r3": 3, "r5": 5, "r6": 6}
    assert job.warning == ""


@pytest.mark.parametrize("order", [1, -1])
def test_a_second_snapshot_reaches_partitions_that_get_none_of_its_rows(order):
    one, two, three, four = snapshot(10, *(row(id, id) for id in (1, 2, 3, 4)))
    new_two, new_one = snapshot(50, row(2, 9), row(1, 8))
    job = Offline(LATEST, partitions=3)
    for number, events in list(enumerate([[one, new_one], [two, four, new_two], [three]]))[::order]:
        send(job, *events, partition=number)
    assert job.result == {"r1": 8, "r2": 9}


def test_a_snapshot_far_smaller_than_the_table_warns_of_a_filter():
    job = send(Offline(LATEST), *snapshot(10, *(row(id, 1) for id in range(9))))
    assert "had 1 rows where there were 9" in send(job, *snapshot(50, row(1, 1))).warning


@both_ways
def test_an_incremental_snapshot_is_harmless_or_named(stream):
    again = event("r", 40, None, row(1, 5), snapshot="incremental")
    job = send(Offline(stream), *HISTORY, again)
    assert (job.result == TABLE, "a second snapshot" in job.warning) == (
        stream == LATEST,
        stream == FIXED,
    )


def test_without_latest_only_a_second_snapshot_warns():
    job = send(Offline(FIXED), *snapshot(10, row(1, 1), row(2, 2)), insert(20, 3, 1, commit=0))
    assert job.warning == ""
    assert "a second snapshot" in send(job, *snapshot(50, row(1, 1))).warning


def test_with_latest_no_before_image_is_needed():
    job = send(Offline(LATEST), insert(10, 1, 1), insert(11, 2, 2), event("u", 12, None, row(1, 5)))
    assert send(job, event("d", 13, {"id": 2, "k": "", "v": 0})).result == {"r1": 5}
    assert job.send(None, keys=[{"id": 1}]).result == {}  # Compaction removed its delete event.
    assert (job.rejections, job.warning) == ([], "")


def test_with_latest_a_toasted_column_keeps_its_value():
    job = Offline('cdc = "debezium"\nlatest = "id"\nkey = "doc.k"\nvalue = "v"\nwhere = { on = 1 }')
    old = {"id": 1, "doc": '{"k": "a"}', "v": None, "on": 0}
    new = {"id": 1, "doc": PLACEHOLDER, "v": 2, "on": 1}
    assert send(job, event("c", 10, None, old), event("u", 11, None, new)).result == {"a": 2}
    assert job.warning == ""
    assert send(job, event("c", 12, None, {**new, "id": 2})).result == {"a": 2}
    assert "no earlier row had them" in job.warning


@both_ways
def test_rows_of_only_an_id_or_only_zeros_are_valid(stream):
    empty, zeros = {"id": 1, "k": None, "v": None}, {"id": 2, "k": "", "v": 0}
    job = send(Offline(stream), event("c", 10, None, empty), event("u", 11, empty, row(1, 4)))
    send(job, event("c", 12, None, zeros), event("d", 13, zeros))
    send(job, event("c", 14, None, {**empty, "id": 3}), event("d", 15, {**empty, "id": 3}))
    assert (job.result, job.rejections, job.warning) == ({"r1": 4}, [], "")


@pytest.mark.parametrize(
    "padding", [{"k": "", "v": 0.0}, {"k": None, "v": None}, {"k": "x", "v": 0}]
)
def test_without_latest_a_padded_delete_warns_lastingly(padding):
    job = send(Offline(FIXED), insert(10, 1, 1), event("d", 11, {"id": 1, **padding}))
    assert "REPLICA IDENTITY FULL" in send(job, event("c", 12, None, {"id": 2, **padding})).warning


def test_without_latest_a_connector_with_unknown_positions_warns():
    unknown = {**insert(10, 1, 1), "source": {"connector": "oracle", "scn": "5"}}
    assert "repeats count twice" in send(Offline(FIXED), unknown).warning


@both_ways
def test_change_events_through_a_query(stream):
    query = 'fields = { id = "INT", v = "INT" }\n'
    query += 'sql = "SELECT id % 2 AS k, v FROM messages WHERE v < 7"'
    job = send(Offline(stream + query), *HISTORY, *HISTORY[2:])
    assert job.result == {"1": 7, "0": 2}
    assert send(job, event("t", 50), insert(60, 1, 1)).result == {"1": 1}


def test_equal_rows_with_no_key_at_one_position_warn_but_their_repeats_do_not():
    first, second = insert(10, 1, 1), insert(20, 2, 2)
    assert Offline(FIXED).send(first, second).send(first, second).warning == ""
    assert "may be separate rows" in Offline(FIXED).send(first, second, second).warning


@pytest.mark.parametrize(("size", "sent"), [(3, 2), (3, 1), (1, 1)])
def test_without_latest_a_second_snapshot_of_an_idle_database_warns(size, sent):
    rows = snapshot(10, *(row(id, 1) for id in range(size)))
    assert "a second snapshot" in send(Offline(FIXED), *rows[:sent], *rows).warning
    assert "a second snapshot" in send(send(Offline(FIXED), *rows[:sent]), *rows).warning


@both_ways
@pytest.mark.parametrize("fetch", [1, 2, 6])
def test_copied_rows_that_share_a_message_key_all_count(stream, fetch):
    job, events = Offline(stream), [insert(20, id, id / 4, commit=15) for id in (1, 2, 3)] * 2
    for start in range(0, 6, fetch):
        job.send(*events[start : start + fetch], keys=[{"tenant": 1}] * fetch).restart()
    assert (job.result, job.warning) == ({"r1": 0.25, "r2": 0.5, "r3": 0.75}, "")


def from_server(name, each):
    return {**each, "source": {**each["source"], "name": name}}


@both_ways
@pytest.mark.parametrize("table", ["a", "b"])
def test_each_connector_has_its_own_positions(stream, table):
    events = [
        from_server("east", insert(900, 1, 1, time=NOW + 5)),
        from_server("west", insert(20, 2, 2, time=NOW + 4, table=table)),
    ]
    job = send(send(Offline(stream), *events), *events)
    assert job.result == {"r1": 1, "r2": 2}
    assert "several connectors" in job.warning if table == "a" else job.warning == ""


@both_ways
def test_shards_in_their_own_topics_each_have_a_snapshot(stream):
    job = Offline(stream + 'topic = ["t", "u"]')
    send(send(job, *snapshot(10, row(1, 1))), *snapshot(70, row(1, 2)), topic="u")
    assert (job.result, job.warning) == ({"r1": 3}, "")


def test_a_later_row_of_zeros_in_the_same_fetch_does_not_hide_a_padded_delete():
    zeros = {"k": "", "v": 0}
    delete, real = event("d", 11, {"id": 1, **zeros}), event("c", 12, None, {"id": 2, **zeros})
    assert "REPLICA IDENTITY FULL" in send(Offline(FIXED), insert(10, 1, 1), delete, real).warning

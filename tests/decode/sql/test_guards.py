"""A message on which the query fails, or that expands too far, is refused alone."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.fuzz.decoding import Decoding
from sketchd.decode.sql import query as query_module
from sketchd.decode.sql.limits import MAX_ROWS, TOO_MANY

GOOD, BAD = {"id": "5", "n": 1}, {"id": "five", "n": 1}
LISTS = "".join(f'fields.{name} = "BIGINT[]"\n' for name in "abc")


def decoding(sql, fields='fields = { id = "VARCHAR", n = "BIGINT" }'):
    return Decoding(f'{fields}\nsql = "{sql}"\nkey = "k"\nvalue = "v"')


def encoded(*messages):
    return [json.dumps(message).encode() for message in messages]


@pytest.mark.parametrize(
    ("sql", "said"),
    [
        ("SELECT n k, id::INT v FROM messages", "compute CAST(id AS INTEGER); id is five"),
        ("SELECT n k, 5 v FROM messages WHERE id = 5", "compute (id = 5); id is five"),
        ("SELECT n k, unnest([id])::INT v FROM messages", "cannot compute"),
        ("SELECT n k, if(id = '5', 5, error('no ' || id)) v FROM messages", "refuses it: no five"),
        ("SELECT n k, 5 v FROM messages WHERE assert_true(id = '5') IS NULL", "refuses it"),
        ("SELECT n k, x v FROM messages JOIN (VALUES (5)) t(x) ON x = id", "'five'"),
        ("SELECT n k, (SELECT id)::INT v FROM messages", "'five'"),
    ],
)
def test_a_failure_refuses_its_whole_message_and_no_other(query, sql, said):
    first, bad, partly_bad, last = query(sql)(GOOD, BAD, [GOOD, BAD], GOOD)
    assert first == last == [("1", 5)]
    assert said in bad and bad == partly_bad


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT n k, 5 v FROM messages WHERE regexp_matches(id, '^[0-9]+$') AND id::INT > 0",
        "SELECT n k, 5 v FROM messages WHERE NOT (SELECT false) AND id <> 'five' AND id::INT > 0",
        "SELECT n k, 5 v FROM (FROM messages WHERE id NOT LIKE '%f%v%') WHERE id::INT > 0",
        "SELECT n k, v FROM messages, UNNEST([if(id <> 'five' AND id::INT > 0, 5, 0)]) v WHERE v",
    ],
)
def test_a_filter_protects_what_follows_it_in_a_batch_of_any_size(sql):
    updates = decoding(sql).decode(encoded(GOOD, BAD) * 10_000)
    assert not updates.rejections and updates.owners.tolist() == list(range(0, 20_000, 2))


def test_many_bad_messages_cost_one_more_query(monkeypatch):
    stream, runs = decoding("SELECT n k, id::INT v FROM messages"), []
    run = query_module._Session.run
    monkeypatch.setattr(query_module._Session, "run", lambda *a: runs.append(1) or run(*a))
    updates = stream.decode(encoded(GOOD, BAD) * 3000)
    assert [r.offset for r in updates.rejections] == list(range(1, 6000, 2))
    assert (updates.batch.values.sum(), len(runs)) == (15_000, 2)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT id k, 1 v FROM messages, range(n)",
        "SELECT id k, 1 v FROM messages, range(n) WHERE range < 1",
        "SELECT id k, len(generate_series(n, 1, -1)) v FROM messages",
        "SELECT id k, len(range(now, now + to_seconds(n), INTERVAL 1 SECOND)) v "
        "FROM (SELECT *, TIMESTAMP '2026-01-01' AS now FROM messages)",
        "SELECT id k, len(repeat('x', n)) v FROM messages",
        "SELECT id k, len(list_resize([1], n)) v FROM messages",
        "SELECT id k, len(lpad('x', least(n, 2e9)::INT, 'y')) v FROM messages",
        "SELECT id k, len([[y for y in range(m)] for x in range(m)]) v "
        "FROM (SELECT *, least(n, 5000) m FROM messages)",
        "SELECT repeat(id, least(n, 4000)) k, 1 v FROM messages, range(least(n, 100000))",
    ],
)
def test_a_huge_list_or_text_is_refused_before_it_is_built(query, sql):
    assert query(sql)(GOOD, {"id": "5", "n": 10**12}) == [[("5", 1)], TOO_MANY]


@pytest.mark.parametrize("join", [", UNNEST({0}) t{0}", " LEFT JOIN UNNEST({0}) t{0} ON true"])
def test_a_product_of_long_lists_is_refused_even_if_few_rows_would_be_kept(join):
    joins = "".join(map(join.format, "abc"))
    stream = decoding(f"SELECT ta k, 1 v FROM messages{joins} WHERE ta + tb + tc = 0", LISTS)
    lists = [{name: list(range(size)) for name in "abc"} for size in (100, 101, 30_000, 1)]
    updates = stream.decode(encoded(*lists))
    assert updates.owners.tolist() == [0, 3]
    assert [r.reason for r in updates.rejections] == [TOO_MANY] * 2


def test_the_cap_is_for_a_message_and_not_for_its_records_or_its_fetch():
    stream = decoding("SELECT 1 k, 1 v FROM (SELECT unnest(range(n)) x FROM messages) WHERE x = 0")
    full, half = {"n": MAX_ROWS}, {"n": MAX_ROWS // 2 + 1}
    updates = stream.decode(encoded(full, full, full, {"n": MAX_ROWS + 1}, [half, half], half))
    assert updates.owners.tolist() == [0, 1, 2, 5]
    assert [r.offset for r in updates.rejections] == [3, 4]


def test_deeply_nested_replacements_stay_cheap(query):
    nested = "replace(" * 15 + "id" + "".join(f", '{i}', '{i + 1}')" for i in range(5, 20))
    assert query(f"SELECT {nested} k, n v FROM messages")(GOOD) == [[("20", 1)]]


def test_threads_share_a_query():
    stream = decoding("SELECT n k, id::INT v FROM messages, range(n)")

    def outcome(n):
        updates = stream.decode(encoded({**GOOD, "n": n}, {**BAD, "n": n}) * 50)
        return updates.batch.values.sum(), len(updates.rejections)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(outcome, range(1, 13))) == [(250 * n, 50) for n in range(1, 13)]

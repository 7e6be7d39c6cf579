"""What reaches a query, and what its output becomes."""

import json
from collections import Counter

import pytest

from benchmarks.fuzz import sql as fuzz
from benchmarks.fuzz.decoding import Decoding

SHOW = "SELECT coalesce(x::VARCHAR, 'null') k, 1 v FROM messages"
SKUS = "SELECT i.sku k, i.qty v FROM messages, UNNEST(items) t(i)"
ORDER = {"items": [{"sku": "tea", "qty": 2}]}


@pytest.mark.parametrize(
    ("type", "fitting", "misfits"),
    [
        ("INTEGER", [(7.0, "7"), ("-7", "-7"), (None, "null")], [2.7, "2.7", 2**31, "x", "", [1]]),
        ("UBIGINT", [(2**64 - 1, str(2**64 - 1)), (2**53 + 1, str(2**53 + 1))], [-1, 1e19]),
        ("DOUBLE", [(3, "3.0"), ("1e3", "1000.0")], ["1_0", "1e999", {"a": 1}]),
        ("DECIMAL(5,2)", [(2.7, "2.70"), ("-999.99", "-999.99")], [2.705, 1000]),
        ("VARCHAR", [("é\n😀", "é\n😀"), (7.0, "7"), (True, "true")], [["a"], {"a": 1}]),
        ("BOOLEAN", [(False, "false"), ("TRUE", "true")], [2, "maybe"]),
        ("DATE", [("2026-03-04", "2026-03-04")], ["2026-02-30", "2026-03-04T10:00:00", 20260304]),
        ("TIMESTAMP", [("2026-03-04T10:00:00+02:00", "2026-03-04 08:00:00")], [1772618700, "now"]),
        ("ENUM('a')", [("a", "a")], ["b"]),
        ("INT[2]", [([1, None], "[1, NULL]"), ("[1,2]", "[1, 2]")], [[1], [1, 2.5], 1]),
        ("STRUCT(a INT)", [({"b": "x"}, "{'a': NULL}")], [{"a": 0.5}, [], "a"]),
        ("MAP(INT, INT)", [({"1": 2}, "{1=2}")], [{"a": 2}, {"1": 2, "01": 3}, [1]]),
        ("JSON", [({"a": [1]}, '{"a":[1]}'), ("a", '"a"')], []),
    ],
)
def test_a_value_fits_its_type_or_refuses_its_message(query, type, fitting, misfits):
    values = [value for value, _ in fitting] + misfits
    verdicts = query(SHOW, {"x": type})(*({"x": value} for value in values), {})
    assert verdicts[: len(fitting)] == [[(shown, 1)] for _, shown in fitting]
    assert all("does not fit" in reason for reason in verdicts[len(fitting) : -1])
    assert verdicts[-1] == [("null", 1)]


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_a_misfit_is_named_by_its_path(query, format):
    assert query(SKUS, format=format)({"items": [{"qty": 1}, {"qty": "two"}]}, ORDER) == [
        "field 'items.1.qty' is 'two', which does not fit DOUBLE",
        [("tea", 2)],
    ]


def test_a_query_takes_the_messages_that_a_plain_stream_takes(query):
    order = json.dumps(ORDER).encode()
    once = [
        b'{"a": NaN, "b": "\xff", ' + order[1:],
        b"\0\0\0\0\7" + order,
        {"schema": None, "payload": ORDER},
        json.dumps(ORDER),
    ]
    verdicts = query(SKUS)(*once, order + b"\n" + order, [ORDER, ORDER], None, order[:-1])
    assert verdicts[:-1] == [[("tea", 2)]] * 4 + [[("tea", 2)] * 2] * 2 + [[]]
    assert "not valid json" in verdicts[-1]


def test_csv_cells_and_paths_are_fields(query):
    sql = "SELECT a k, b * 2 v FROM messages"
    assert query(sql, {"a": "TEXT", "b": "INT"}, format="csv")(b"x,4") == [[("x", 8)]]
    sql = 'SELECT "a.b" k, "c.0" v FROM messages'
    assert query(sql, {"a.b": "TEXT", "c.0": "INT"})({"a": {"b": "x"}, "c": [4]}) == [[("x", 4)]]


def test_a_query_reads_the_key_and_the_topic(query):
    sql = 'SELECT "@topic" k, coalesce("@key", 0) + 1 v FROM messages'
    decode = query(sql, {"@topic": "VARCHAR", "@key": "INT"})
    *good, bad, binary = decode({}, [{}, {}], {}, {}, {}, keys=[b"4", b"5", None, b"x", b"\xff"])
    assert good == [[("t", 5)], [("t", 6)] * 2, [("t", 1)]]
    assert "'@key' is 'x'" in bad and "not UTF-8" in binary


def test_every_single_valued_output_can_be_a_key(query):
    uuid = "0f8fad5b-d9cb-469f-a165-70867728950e"
    outputs = {
        "n > 0": "true",
        "n * 3.50": "7",
        "n * 0.25": "0.50",
        "(n::HUGEINT << 100) + 1": str(2**101 + 1),
        "n::UBIGINT << 62": str(2**63),
        f"'{uuid}'::UUID": uuid,
        "'a'::ENUM('a')": "a",
        "to_json('b')": "b",
        "DATE '2026-03-04'": "2026-03-04",
        "make_timestamp(n)": "1970-01-01T00:00:00.000002",
        "to_timestamp(n)": "1970-01-01T00:00:02+00:00",
    }
    names = [f"c{i}" for i in range(len(outputs))]
    listed = ", ".join(f"{output} {name}" for output, name in zip(outputs, names, strict=True))
    decode = query(f"SELECT {listed}, n * 0.25 v FROM messages", keyed=f"key = {names}\nvalue='v'")
    assert decode({"n": 2}) == [[("|".join(outputs.values()), 0.5)]]


@pytest.mark.parametrize("time", ["to_timestamp(n)", "epoch_ms(n * 1000)", "DATE '2026-03-04'"])
def test_where_defaults_and_time_apply_to_the_output(query, time):
    decode = query(
        f"SELECT id k, words['x'] v, len(items) = 0 AS bare, {time} t FROM messages",
        more='where = { bare = true }\ndefaults = { k = "unknown", v = 1 }\ntime = "t"',
        sketch='window.size = "1h"',
    )
    messages = {"n": 1772582400, "items": []}, {"n": 1772582400, **ORDER}
    assert decode(*messages, show=("row", "value", "time")) == [[("unknown", 1, 1772582400000)], []]


def test_a_time_with_an_offset_is_not_shifted_again_by_time_zone(query):
    more = 'time = "t"\ntime_zone = "Europe/Paris"'
    decode = query(
        "SELECT 1 k, 1 v, t FROM messages", {"t": "TIMESTAMP"}, more, 'window.size = "1h"'
    )
    local, offset = decode(
        {"t": "2026-03-04 01:00:00"}, {"t": "2026-03-04T00:00:00Z"}, show=["time"]
    )
    assert local == [(1772582400000,)] and "need TIMESTAMPTZ" in offset


def test_ordinary_json_never_reaches_the_library():
    stream = Decoding(
        'fields = { items = "STRUCT(sku TEXT, qty DECIMAL(9,2))[]", words = "MAP(TEXT, INT)", '
        f'at = "TIMESTAMP", id = "TEXT" }}\nsql = "{SKUS}"\nkey = "k"\nvalue = "v"'
    )
    message = {**ORDER, "words": {"é😀": 1}, "at": "2026-03-04T10:05:00.123456789Z", "id": 7}
    updates = stream.decode([json.dumps(message).encode()] * 3 + [None])
    assert (updates.owners.tolist(), stream.by_library) == ([0, 1, 2], 0)


def test_the_compiled_reader_agrees_with_the_library():
    seen = sum(map(fuzz.check, range(5)), Counter())
    assert seen["compiled"] > seen["messages"] / 4 and seen["refused"] > seen["messages"] / 10

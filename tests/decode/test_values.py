"""Booleans, whole floats, `where` and `defaults`."""

import struct
from decimal import Decimal

import pytest

import sketchd
from sketchd.api.registry import installed
from sketchd.decode.updates import DecodeStats


def keys_of(verdicts):
    return [v if isinstance(v, str) else [update[0] for update in v] for v in verdicts]


def test_booleans_are_values_keys_and_groups(stream):
    entries = stream('row = ["a", "b"]', 'group_by = "g"')
    message = {
        "a": [True, "x"],
        "b": ["y", False],
        "col": True,
        "value": [True, "FALSE"],
        "g": False,
    }
    updates = entries.updates(message, show=("row", "col", "value", "group"))
    assert updates == [("true|y", "true", 1, "false"), ("x|false", "true", 0, "false")]
    same = stream('key = "k"\nvalue = 1')({"k": True}, {"k": "true"}, show=["row_id"])
    assert same[0] == same[1]


def test_whole_floats_are_integer_keys(stream):
    counts = stream('key = "k"\nvalue = 1')
    verdicts = counts(*({"k": k} for k in (7.0, -0.0, 2.0**53, "7.0")), show=["row"])
    assert keys_of(verdicts) == [["7"], ["0"], [str(2**53)], ["7.0"]]
    assert "is 7.5; expected a string or an integer" in counts.refusal({"k": 7.5})


def test_whole_decimals_and_csv_cells_are_integer_keys(stream_of, monkeypatch):
    monkeypatch.setitem(installed().formats, "decimal", lambda data: {"k": Decimal(data.decode())})
    decimals = stream_of("decimal", 'key = "k"\nvalue = 1')(b"7.00", b"7E+2", b"7.50")
    assert keys_of(decimals) == [["7"], ["700"], ["7.50"]]
    cells = stream_of("csv", 'key = "k"').updates(b"7.0,True\n07.0,false\n7.10,2.0")
    assert cells == [("7", "0", 1), ("07.0", "0", 0), ("7.10", "0", 2)]


@pytest.mark.parametrize(
    ("wanted", "kept", "skipped"),
    [
        ("500", [500, 500.0, "500", "500.0"], [500.5, "0500", None, True]),
        ("500.0", [500, 500.0, "500", "500.00"], [501]),
        ("0.1", [0.1, "0.10", struct.unpack("f", struct.pack("f", 0.1))[0]], [0.1000001]),
        ('"1.10"', ["1.10", 1.1], ["1.1"]),
        ("true", [True, "true", "True", "TRUE"], [1, False, "truer"]),
        ('[500, "a", false]', [500.0, "a", False], [502, "A", 0]),
        (str(list(range(20))), [0, 19.0, "7"], [20]),
        (str(2**53 + 1), [2**53 + 1, str(2**53 + 1)], [2**53, 2.0**53]),
    ],
)
def test_where(stream, wanted, kept, skipped):
    counts = stream(f'key = "k"\nvalue = 1\nwhere = {{ s = {wanted} }}')
    verdicts = counts(*({"k": 1, "s": s} for s in kept + skipped), {"k": 1})
    assert list(map(len, verdicts)) == [1] * len(kept) + [0] * (len(skipped) + 1)
    assert (counts.stats.records, counts.stats.kept) == (len(verdicts), len(kept))


def test_defaults_fill_every_kind_of_field(stream):
    filled = stream(
        'row = "@key"\ncol = "a.b"\ntime = "t"\nwhere = { kind = "sale" }\n'
        'defaults = { "@key" = 7, '
        'a.b = "none", value = 0.5, t = "2020-01-01", kind = "sale", site = "hq" }',
        'half_life = "1h"\ngroup_by = "site"',
    )
    nulls = dict.fromkeys(["a", "value", "t", "kind", "site"])
    given = {"a": {"b": "x"}, "value": 0, "t": 1_600_000_000, "site": ""}
    shown = ("row", "col", "value", "time", "group")
    verdicts = filled(
        {"z": 1}, nulls, given, {"kind": "view"}, keys=[None, None, b"k", None], show=shown
    )
    default = [("7", "none", 0.5, 1_577_836_800_000, "hq")]
    assert verdicts == [default, default, [("k", "x", 0, 1_600_000_000_000, "")], []]
    assert "not UTF-8" in filled.refusal(given, keys=[b"\xff"])


def test_a_default_never_hides_a_field_that_is_there(stream):
    vector = stream('key = "k"\nvalue = "a.n"\ndefaults = { k = "none", a.n = 0 }')
    absent, hidden = {"k": "a", "a": None}, {"k": "a", "a": '{"n": 2}'}
    wrapped = {"schema": None, "payload": {"k": "b", "a": {"n": 3}}}
    verdicts = vector(absent, absent, hidden, wrapped, *[absent] * 3, show=("row", "value"))
    assert verdicts[1:5] == [[("a", 0)], [("a", 2)], [("b", 3)], [("a", 0)]]
    assert "unnest it with `sql`" in vector.refusal({"a": [{"n": 1}]})
    assert "not valid JSON" in vector.refusal({"a": '{"n": 1'})


def test_defaults_apply_to_both_images_of_a_change(stream_of):
    table = stream_of("json", 'cdc = "debezium"\nkey = "id"\ndefaults = { value = 5 }')
    empty, full = {"id": 1, "value": None}, {"id": 1, "value": 2}
    assert table.updates({"op": "u", "before": empty, "after": full}, show=["value"]) == [
        (-5,),
        (2,),
    ]
    assert table.updates({"op": "d", "before": empty}, show=["value"]) == [(-5,)]
    assert "REPLICA IDENTITY" in table.refusal({"op": "d", "before": {"id": 1}})


@pytest.mark.parametrize(
    ("format", "table", "error"),
    [
        ("json", "defaults = { valeu = 0 }", "nothing reads 'valeu'. Did you mean 'value'"),
        ("json", 'defaults = { value = "none" }', "must be a number"),
        ("json", "where = { kind = [] }", "no record would be kept"),
        ("json", 'topic = ["a", "b c"]', "a topic name has only"),
        ("json", 'key = "@key.id"\nkey_format = "long"', "has no fields"),
        ("long", "", "has no field 'row'"),
    ],
)
def test_configs_that_cannot_work(stream_of, format, table, error):
    with pytest.raises(sketchd.ConfigError, match=error):
        stream_of(format, table)


def test_stats_count_each_message_once(stream):
    vector = stream('key = "k"\nwhere = { kind = "a", typo = 1 }\ndefaults = { typo = 1 }')
    good = {"k": 1, "value": 1, "kind": "a"}
    vector(good, [good, {"kind": "b"}], {**good, "k": [1, 2]}, {**good, "k": None}, b"\xc1", None)
    assert vector.stats == DecodeStats(5, 6, 5, {"kind": 6, "typo": 0})


def test_implausible_times_of_kept_records_are_suspects(stream):
    timed = stream('key = "k"\nvalue = 1\ntime = "t"\nwhere = { k = 1 }', 'half_life = "1h"')
    timed({"k": 1, "t": 20_000}, {"k": 2, "t": 20_000}, {"k": 1, "t": 1_600_000_000})
    assert [("1970" in said, count) for said, count in timed.stats.suspects.items()] == [(True, 1)]

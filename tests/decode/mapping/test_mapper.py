import json
from datetime import UTC, datetime

import msgpack
import pytest

from benchmarks.fuzz.decoding import KAFKA_TIME, Decoding
from sketchd.log import Messages, Partition

TIMED = 'half_life = "1h"'
NOON = 1_797_768_000_000  # 2026-12-20T12:00:00Z


def test_a_dotted_name_reaches_inside_unless_a_field_has_that_very_name(stream):
    vector = stream('key = "user.address.city"\nvalue = "user.spent"')
    nested = {"user": {"address": {"city": "Oslo", "spent": 9}, "spent": 2}, "city": "Rome"}
    assert vector(nested, {**nested, "user.spent": 3}) == [[("Oslo", "0", 2)], [("Oslo", "0", 3)]]
    assert "'user.address.city' is missing" in vector.refusal({"user": {"address": 1, "spent": 2}})


def test_a_constant_value_counts_records(stream):
    counts = stream("value = 1")
    assert counts.updates({"row": [1, 2], "col": 3, "value": 9}) == [("1", "3", 1), ("2", "3", 1)]


def test_the_message_key(stream):
    entries, message = stream('row = "@key"'), {"col": [1, 2], "value": 3, "@key": "no"}
    single = {"col": 1, "value": 3}
    assert entries(message, single, single, single, keys=["é".encode(), b"42", None, b"\xff"]) == [
        [("é", "1", 3), ("é", "2", 3)],
        [("42", "1", 3)],
        *["the message's key is missing or is not UTF-8 text"] * 2,
    ]


def test_a_field_of_the_message_key(stream_of):
    vector = stream_of("json", 'key = "@key.id"')
    keys = [b'{"id": 7}', b'{"schema": null, "payload": {"id": 8}}', b'"id"', None, b"{"]
    plain, wrapped, text, absent, broken = vector(*[{"value": 1}] * 5, keys=keys)
    assert (plain, wrapped) == ([("7", "0", 1)], [("8", "0", 1)])
    assert "'@key.id' is missing" in text and text == absent
    assert "from the message's key: not valid json" in broken


def test_several_fields_make_one_key(stream):
    tensor = stream('row = ["a", "b"]\ncol = ["c", "d"]')
    message = {"a": "x", "b": -5, "c": -(2**63), "d": "", "value": 1}
    assert tensor.updates(message) == [("x|-5", f"{-(2**63)}|", 1)]

    vector = stream('key = ["a", "b"]\nvalue = 1')
    pairs = [("p|q", "r"), ("p", "q|r"), ("p\\", "|r"), (1, 2), ("1", "2")]
    verdicts = vector(*({"a": a, "b": b} for a, b in pairs), show=("row", "row_id"))
    assert [name for ((name, _),) in verdicts] == [r"p\|q|r", r"p|q\|r", r"p\\|\|r", "1|2", "1|2"]
    assert len({id for ((_, id),) in verdicts}) == 4
    assert "4096 bytes" in vector.refusal({"a": "k" * 2048, "b": "k" * 2048})


def test_numbers_may_be_strings(stream):
    texts = {"12": 12, "-1.5e3": -1500, " 7 ": 7, "+.5": 0.5, "007": 7, "1" + "0" * 30: 1e30}
    verdicts = stream('key = "k"')(*({"k": 1, "value": text} for text in texts), show=["value"])
    assert verdicts == [[(number,)] for number in texts.values()]


def test_where_skips_other_records_whatever_they_hold(stream):
    sales = stream('key = "k"\nwhere = { kind = "sale", shop.id = 7, paid = true }')
    sale = {"kind": "sale", "shop": {"id": 7}, "paid": True, "k": "a", "value": 1}
    others = [{**sale, "kind": "Sale"}, {**sale, "paid": 1}, {**sale, "shop": None}, {"value": "x"}]
    assert sales(*others) == [[]] * 4
    assert sales([*others, sale], {**sale, "shop": {"id": "7"}}) == [[("a", "0", 1)]] * 2
    block = {**sale, "kind": ["view", "sale"], "value": [None, 2]}
    assert sales.updates(block) == [("a", "0", 2)]
    assert "'value' is null" in sales.refusal({**sale, "value": None})


def test_groups_and_kafka_times(stream):
    grouped = stream("", f'{TIMED}\ngroup_by = ["site", "rack"]')
    entry = {"row": 1, "col": 2, "value": 3, "site": "a"}
    verdicts = grouped({**entry, "rack": 1}, {**entry, "rack": [2, 3]}, show=("group", "time"))
    assert verdicts == [[("a|1", KAFKA_TIME)], [("a|2", KAFKA_TIME + 1), ("a|3", KAFKA_TIME + 1)]]
    assert "'rack' is missing" in grouped.refusal(entry)


def test_a_wild_kafka_time_can_still_be_written_as_a_date():
    value = json.dumps({"row": 1, "col": 2, "value": 3}).encode()
    records = [(0, -1, value, None), (1, 2**63 - 1, value, None)]
    updates = Decoding("", TIMED).decoder.decode(Messages.of(Partition("t", 0), 0, 2, records))
    assert [datetime.fromtimestamp(ms // 1000, UTC).year for ms in updates.times] == [1970, 8999]


def test_times(stream):
    times = {
        NOON // 1000: 0, NOON / 1000 + 0.001: 1, NOON + 5: 5, str(NOON + 5): 5,
        NOON * 10**3 + 1999: 1, NOON * 10**6 + 1_999_999: 1,
        "2026-12-20T12:00:00Z": 0, "2026-12-20 12:00:00.1239": 123, "2026-12-20T13:30+01:30": 0,
        "2026-12-20T07:00:01-0500": 1000, "2026-12-20": -12 * 3_600_000,
    }  # fmt: skip
    timed = stream('key = "k"\nvalue = 1\ntime = "at"', TIMED)
    verdicts = timed(*({"k": 1, "at": time} for time in times), show=["time"])
    assert verdicts == [[(NOON + after,)] for after in times.values()]
    for bad in (-1, 1e30, "1969-12-31T23:59:59Z", "2026-02-30T00:00:00Z", "noon", None, True):
        assert "expected an epoch time" in timed.refusal({"k": 1, "at": bad})


@pytest.mark.parametrize(
    ("unit", "ms"), [("s", 7 * 10**9), ("ms", 7 * 10**6), ("us", 7000), ("ns", 7)]
)
def test_a_time_unit_settles_small_numbers(stream_of, unit, ms):
    timed = stream_of("json", f'key = "k"\nvalue = 1\ntime = "at"\ntime_unit = "{unit}"', TIMED)
    assert timed.updates({"k": 1, "at": 7_000_000}, show=["time"]) == [(ms,)]


def test_msgpack_timestamps_and_integer_map_keys(stream_of):
    timed = stream_of("msgpack", 'key = "k"\nvalue = 1\ntime = "at"', TIMED)
    message = {"k": 1, "at": msgpack.Timestamp(NOON // 1000, 5_000_000), "unread": {1: 2}}
    assert timed.updates(message, show=["time"]) == [(NOON + 5,)]


def test_a_whole_row_has_one_time(stream):
    rows = stream('whole = "rows"\ntime = "at"', TIMED)
    message = {"row": 1, "col": [1, 2], "value": 1, "at": [NOON, NOON + 10**7]}
    assert rows.updates(message, show=["time"]) == [(NOON,), (NOON,)]

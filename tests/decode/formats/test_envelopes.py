"""Kafka Connect's wrapper and Debezium's events, in the shapes that those tools write."""

import base64
import json

import numpy as np
import pytest

from tests.offline import Offline

TABLE = 'cdc = "debezium"\nrow = "id"\ncolumns = ["price", "units"]'
OLD = {"id": 7, "name": "tea", "price": 2.5, "units": 4}
NEW = {**OLD, "price": 3.0}
ADD_OLD, ADD_NEW = ([("7", "price", price), ("7", "units", 4)] for price in (2.5, 3))
DROP_OLD = [("7", "price", -2.5), ("7", "units", -4)]


def event(op, before=None, after=None):
    source = {"connector": "postgresql", "db": "shop", "schema": "public", "table": "sales"}
    return {"before": before, "after": after, "source": source, "op": op, "ts_ms": 1797768000000,
            "transaction": None}  # fmt: skip


def struct(**fields):
    return {"type": "struct", "fields": [{**s, "field": name} for name, s in fields.items()]}


def decimal(scale):
    parameters = {"scale": str(scale), "connect.decimal.precision": "10"}
    name = "org.apache.kafka.connect.data.Decimal"
    return {"type": "bytes", "name": name, "version": 1, "parameters": parameters}


def unscaled(number):
    """As Java's BigInteger.toByteArray, in base64."""
    return base64.b64encode(number.to_bytes(number.bit_length() // 8 + 1, signed=True)).decode()


def wrapped(payload, schema=None):
    return {"schema": schema, "payload": payload}


def test_a_connect_wrapper_is_opened(stream):
    vector, record = stream('key = "k"\nwhere = { on = true }'), {"k": "a", "value": 1, "on": True}
    schema = struct(k={"type": "string"}, value={"type": "int32"})
    verdicts = vector(wrapped(record, schema), wrapped([record]), wrapped(None), record)
    assert verdicts == [[("a", "0", 1)], [("a", "0", 1)], [], [("a", "0", 1)]]


def test_a_wrapper_is_seen_when_no_field_of_the_value_is_needed(stream):
    counts = stream('key = "@key"\nvalue = 1\nretract = "undo"')
    messages = wrapped({"undo": True}), wrapped(None), {"payload": 1}
    assert counts(*messages, keys=[b"k"] * 3) == [[("k", "0", -1)], [], [("k", "0", 1)]]


def test_a_stream_may_name_the_wrappers_parts_itself(stream):
    vector = stream('key = "schema"\nvalue = "payload.n"')
    assert vector.updates(wrapped({"n": 2}, "v1")) == [("v1", "0", 2)]


@pytest.mark.parametrize(
    ("number", "scale", "value"),
    [(12345, 2, 123.45), (-1, 3, -0.001), (128, 0, 128), (0, 8, 0), (7, -2, 700),
     (10**40 + 1, 38, 100)],
)  # fmt: skip
def test_decimals_are_decoded_with_their_scale(stream_of, number, scale, value):
    vector, text = stream_of("json", 'key = "k"\nvalue = "a.b"'), unscaled(number)
    messages = [
        wrapped({"k": 1, "a": {"b": text}}, struct(a=struct(b=decimal(scale)))),
        wrapped({"k": 1, "a": {"b": value}}, struct(a=struct(b=decimal(scale)))),
        wrapped({"k": 1, "a": {"b": text}}, struct(a={"type": "map", "values": decimal(scale)})),
        wrapped({"k": 1, "a.b": [text]}, struct(**{"a.b": {"items": decimal(scale)}})),
        {"k": 1, "a": {"b": {"scale": scale, "value": text}}},
    ]
    assert vector(*messages) == [[("1", "0", value)]] * 5


def test_a_decimal_that_cannot_be_decoded(stream_of):
    vector = stream_of("json", 'key = "k"')
    bad = wrapped({"k": 1, "value": "?"}, struct(value=decimal(2)))
    assert "does not fit its Connect schema" in vector.refusal(bad)
    huge = {"k": 1, "value": {"scale": -(10**30), "value": "AQ=="}}
    assert "expected a finite number" in vector.refusal(huge)
    bare = event("c", None, {**OLD, "price": unscaled(250)})
    assert "decimal.handling.mode=string" in stream_of("json", TABLE).refusal(bare)


def test_each_kind_of_change(stream_of):
    events = [event("r", None, OLD), event("c", None, OLD), event("u", OLD, NEW), event("d", OLD)]
    note = {"op": "m", "message": {"prefix": "p", "content": "YQ=="}}
    expected = [ADD_OLD, ADD_OLD, DROP_OLD + ADD_NEW, DROP_OLD, [], []]
    table = stream_of("json", TABLE)
    assert table(*events, None, note) == expected
    assert table(*map(wrapped, [*events, None, note])) == expected


def test_decimals_in_both_images_and_in_the_key(stream_of):
    row = struct(price=decimal(2))
    old, new = ({**OLD, "price": unscaled(cents)} for cents in (250, 300))
    message = wrapped(event("u", old, new), struct(before=row, after=row))
    key = json.dumps(wrapped({"id": {"scale": 0, "value": unscaled(7)}})).encode()
    table = stream_of("json", TABLE.replace('"id"', '"@key.id"'))
    assert table.updates(message, keys=[key]) == DROP_OLD + ADD_NEW


def test_a_table_may_have_a_column_named_payload(stream_of):
    table = stream_of("json", 'cdc = "debezium"\nkey = "id"\nvalue = "payload"')
    assert table.updates(wrapped(event("c", None, {"id": 1, "payload": 2}))) == [("1", "0", 2)]


@pytest.mark.parametrize(
    "change",
    [
        event("u", None, NEW),
        event("u", {"id": 7}, NEW),
        event("d"),
        event("d", {"id": 7}),
    ],
)
def test_a_change_without_its_old_row_names_the_setting(stream_of, change):
    reason = stream_of("json", TABLE).refusal(change)
    assert "REPLICA IDENTITY FULL" in reason and "binlog_row_image=FULL" in reason


@pytest.mark.parametrize(
    "change",
    [
        event("u", {**dict.fromkeys(OLD), "id": 7}, NEW),
        event("d", {**dict.fromkeys(OLD), "id": 7}),
        event("d", {"id": 7, "name": "", "price": 0.0, "units": 0}),
    ],
)
def test_a_padded_old_row_names_the_setting_in_a_warning(change):
    warning = Offline(TABLE).send(event("c", None, OLD), change).warning
    assert "REPLICA IDENTITY FULL" in warning and "binlog_row_image=FULL" in warning


def test_a_row_of_zeros_can_be_deleted(stream_of):
    zeros = {"id": 7, "price": 0, "units": 0}
    assert len(stream_of("json", TABLE).updates(event("d", zeros))) == 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (OLD, "not a Debezium change event"),
        (event("u", OLD), "no `after` image"),
        (event("c", None, json.dumps(OLD)), "relational connector"),
        (event("u", OLD, {**NEW, "units": "NaN"}), "'units' is 'NaN'"),
    ],
)
def test_other_events_that_are_refused(stream_of, change, reason):
    assert reason in stream_of("json", TABLE).refusal(change)


def test_the_updates_add_up_to_the_tables_complete_rows_that_pass_the_filter(stream_of):
    random, rows, events = np.random.default_rng(0), {}, []
    for _ in range(300):
        id, price, units = random.integers([20, 9, 9]).tolist()
        new = {"id": id, "name": "ab"[price % 2], "price": price, "units": units or None}
        old = rows.pop(id, None)
        if old and random.random() < 0.3:
            events.append(event("d", old))
        else:
            events.append(event("u" if old else "c", old, rows.setdefault(id, new)))
    sums = np.zeros((20, 2))
    for verdict in stream_of("json", TABLE + '\nwhere = { name = "a" }')(*events):
        for id, column, value in verdict if isinstance(verdict, list) else ():
            sums[int(id), int(column == "units")] += value
    table = np.zeros((20, 2))
    for id, row in rows.items():
        table[id] = (row["price"], row["units"]) if row["units"] and row["name"] == "a" else 0
    assert table.any() and (sums == table).all()

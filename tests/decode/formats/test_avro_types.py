import time
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from tests.decode.formats.schemas import avro, loader, origin, record, serving

NOON = datetime(2026, 3, 4, 12, tzinfo=UTC)
MS, DAYS = int(NOON.timestamp()) * 1000, 20_516
PARIS = 'time_zone = "Europe/Paris"'
DECAY = 'half_life = "1h"\n'


def logical(base, name, **more):
    return {"type": base, "logicalType": name, **more}


def connect(base, name):
    return {"type": base, "connect.name": f"io.debezium.time.{name}"}


@pytest.mark.parametrize(
    ("declared", "base", "value"),
    [
        ("string", "bytes", b"\xff\xfe"),
        ({"type": "map", "values": "string"}, {"type": "map", "values": "bytes"}, {"a": b"\xc3"}),
        (logical("long", "timestamp-millis"), "long", 2**63 - 1),
        (logical("long", "local-timestamp-micros"), "long", -(2**63)),
        (logical("int", "date"), "int", 2**31 - 1),
        (logical("int", "time-millis"), "int", 86_400_000),
        (logical("bytes", "decimal", precision=4), "bytes", b"\x7f" * 5000),
        (logical("bytes", "decimal", precision=2, scale=5), "bytes", b"\1"),
        (logical("bytes", "decimal"), "bytes", b"\1"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_value_refuses_a_message_only_if_it_is_read(
    stream_of, schema_file, declared, base, value
):
    table = schema_file(record("R", odd=["null", declared], k="string", value="int"))
    data = avro(
        record("R", odd=["null", base], k="string", value="int"),
        {"odd": value, "k": "a", "value": 2},
    )
    assert stream_of("avro", table + 'key = "k"').updates(data) == [("a", "0", 2)]
    assert "odd" in stream_of("avro", table + 'key = "odd"').refusal(data)


def test_an_invalid_logical_type_is_its_base_type(stream_of, schema_file):
    table = schema_file(
        record(
            "R",
            row=logical("string", "uuid"),
            col=logical("string", "date"),
            value=logical("long", "decimal", precision=4, scale=2),
        )
    )
    plain = record("R", row="string", col="string", value="long")
    data = avro(plain, {"row": "n/a", "col": "today", "value": 250})
    assert stream_of("avro", table).updates(data) == [("n/a", "today", 250)]


def test_padding_is_told_from_a_prefix(stream_of, schema_file):
    schema = record("R", a="int", b="int", c="int", row="int", col="int", value="double")
    data = avro(schema, {"a": 0, "b": 1, "c": 1, "row": 4, "col": 5, "value": 0.0})
    padded, prefixed, junk = stream_of("avro", schema_file(schema))(
        data + bytes(9), b"\0\0\0\0\2" + data, data + b"\0\1"
    )
    assert padded == [("4", "5", 0)]
    assert "add a [schema_registry]" in prefixed and "left over" in junk


@pytest.mark.parametrize(
    ("declared", "count", "more", "expected"),
    [
        (connect("int", "Date"), DAYS, "", MS - 12 * 3_600_000),
        (connect("long", "Timestamp"), 5, "", 5),
        (connect("long", "MicroTimestamp"), 5000, "", 5),
        (connect("long", "NanoTimestamp"), MS * 10**6, PARIS, MS - 3_600_000),
        (connect("long", "MicroTimestamp"), 5000, 'time_unit = "s"', 5_000_000),
        (logical("long", "timestamp-nanos"), 5 * 10**6, PARIS, 5),
        (logical("long", "local-timestamp-millis"), MS, "", MS),
        (logical("long", "local-timestamp-nanos"), MS * 10**6, PARIS, MS - 3_600_000),
    ],
)  # fmt: skip
def test_times(stream_of, schema_file, monkeypatch, declared, count, more, expected):
    table = schema_file(record("R", id=declared, value="int", at=["null", declared]))
    plain = record("R", id="long", value="int", at=["null", "long"])
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Asia/Tokyo")
        time.tzset()
        timed = stream_of("avro", f'{table}key = "value"\ntime = "at"\n{more}', DECAY)
        verdicts = timed(avro(plain, {"id": 1, "value": 2, "at": count}), show=["time"])
    time.tzset()
    assert verdicts == [[(expected,)]]


def test_only_the_time_field_of_a_change_event_is_converted(stream_of, schema_file):
    day = connect("int", "Date")
    row = record("Row", born=day, value="int", day=day)
    envelope = record("Envelope", before=["null", row], after=["null", "Row"], op="string")
    old, new = ({"born": 7, "value": 1, "day": DAYS + shift} for shift in (0, 1))
    table = schema_file(envelope) + 'cdc = "debezium"\nkey = "born"\ntime = "day"'
    data = avro(envelope, {"before": old, "after": new, "op": "u"})
    updates = stream_of("avro", table, DECAY).updates(data, show=("row", "value", "time"))
    assert updates == [("7", -1, DAYS * 86_400_000), ("7", 1, (DAYS + 1) * 86_400_000)]


def test_a_readers_schema_resolves_only_what_is_read(stream_of, schema_file):
    def colour(*symbols):
        return {"type": "enum", "name": "Colour", "symbols": symbols}

    reader = record("R", colour=colour("RED"), k="string", value="int", day="int", new="int")
    reader["fields"][3]["aliases"] = ["date"]
    writer = record(
        "R", colour=colour("RED", "TEAL"), k="string", value="int", date=connect("int", "Date")
    )
    data = avro(writer, {"colour": "TEAL", "k": "a", "value": 2, "date": DAYS}, 1)
    writer["fields"][1]["default"] = None  # Invalid, but registries have accepted such defaults.
    with serving() as registry:
        registry.add(1, writer)
        timed = stream_of(
            "avro", schema_file(reader) + 'key = "k"\ntime = "day"', DECAY + registry.table
        )
        assert timed.updates(data, show=("row", "time")) == [("a", DAYS * 86_400_000)]


def test_a_single_value_as_key_and_as_value(stream_of):
    with serving() as registry:
        registry.add(1, "string")
        registry.add(2, "long")
        table = 'key_format = "avro"\nkey = "@key"\nvalue = "@value"'
        updates = stream_of("avro", table, registry.table).updates(
            avro("long", 9, 2), keys=[avro("string", "a", 1)]
        )
    assert updates == [("a", "0", 9)]


def test_records_fit_their_arrow_schema(tmp_path, schema_file):
    schema = record(
        "Order",
        price=logical("bytes", "decimal", precision=9, scale=2),
        huge=logical("bytes", "decimal", precision=60),
        at=["null", logical("long", "timestamp-micros")],
        day=logical("int", "date"),
        amount=["int", "double"],
        items={"type": "array", "items": record("Item", sku="string", raw="bytes")},
        tags={"type": "map", "values": "boolean"},
        event=[record("Paid", sum="int"), record("Sent", to="string")],
        mixed=["string", "int"],
        parent=["null", "Order"],
    )
    same = {"price": Decimal("1.25"), "at": NOON, "day": date(2026, 3, 4), "amount": 2}
    same |= {"huge": Decimal(2**140), "items": [{"sku": "tea", "raw": b"\xff"}]}
    data = avro(
        schema, {**same, "tags": {"a": True}, "event": {"to": "x"}, "mixed": 1, "parent": None}
    )
    load = loader(tmp_path, 'format = "avro"\n' + schema_file(schema))
    arrow = load.arrow_schema(data, origin())
    assert arrow is load.arrow_schema(data, origin())
    (row,) = pa.Table.from_pylist([load(data, origin())], arrow).to_pylist()
    assert row == {**same, "tags": [("a", True)], "event": {"sum": None, "to": "x"}}

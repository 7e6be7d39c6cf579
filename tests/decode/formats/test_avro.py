import base64
import threading
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import pytest

from benchmarks.fuzz.decoding import Decoding
from sketchd.errors import ConfigError, Stopped
from tests.decode.formats.schemas import Impatient, avro, record, serving
from tests.jobs import eventually

V1 = record("Entry", row="int", col="string", value="int")
V2 = record("Entry", note=["null", "string"], value="double", col="string", row="long")
ENTRY, READ = {"row": 1, "col": "a", "value": 3}, [("1", "a", 3)]


@pytest.fixture
def registry():
    with serving() as server:
        server.add(1, V1)
        server.add(2, V2)
        yield server


def test_a_schema_file(stream_of, schema_file):
    entries, data = stream_of("avro", schema_file(V1)), avro(V1, ENTRY)
    read, short, prefixed = entries(data, data[:-1], b"\0\0\0\0\1" + data)
    assert read == READ and "cut short" in short and "registry's prefix" in prefixed
    with pytest.raises(ConfigError, match=r"cannot read .*schema.avsc as an Avro schema"):
        stream_of("avro", schema_file(record("Entry", row="integer")))


def test_lists_blocks_and_logical_types(stream_of, schema_file):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    block = record(
        "Block",
        row={"type": "string", "logicalType": "uuid"},
        col={"type": "enum", "name": "Side", "symbols": ["BUY", "SELL"]},
        value={"type": "array", "items": money},
        at=["null", {"type": "long", "logicalType": "timestamp-micros"}],
    )
    schema, at = {"type": "array", "items": block}, datetime.fromtimestamp(1_800_000_000.25, UTC)
    content = {"row": UUID(int=5), "col": "SELL", "value": [Decimal("-1.25"), Decimal(3)], "at": at}
    timed = stream_of("avro", schema_file(schema) + 'time = "at"', 'half_life = "1h"')
    updates = timed.updates(avro(schema, [content]), show=("row", "col", "value", "time"))
    assert updates == [(str(UUID(int=5)), "SELL", v, 1_800_000_000_250) for v in (-1.25, 3)]


def test_no_message_can_overflow_the_stack_or_loop_for_ever(stream_of, schema_file):
    chain = stream_of(
        "avro",
        schema_file(record("Link", k="int", value="int", next=["null", "Link"])) + 'key = "k"',
    )
    short, *long = chain(*(b"\2\4\2" * links + b"\2\4\0" for links in (100, 150, 300_000)))
    assert short == [("1", "0", 2)]
    assert long == ["not valid avro: it nests deeper than 128 levels"] * 2
    for nothing in ("null", record("Empty"), {"type": "fixed", "name": "No", "size": 0}):
        with pytest.raises(ConfigError, match="items that take no bytes"):
            stream_of("avro", schema_file(record("R", a={"type": "array", "items": nothing})))


def test_schemas_evolve_and_each_is_fetched_once(stream_of, registry):
    entries = stream_of("avro", "", registry.table, stop=threading.Event())
    old, new = avro(V1, ENTRY, 1), avro(V2, {**ENTRY, "note": None}, 2)
    *read, unknown, bare = entries(old, new, old, new, avro(V1, ENTRY, 3), avro(V1, ENTRY))
    assert read == [READ] * 4 and "has no schema 3" in unknown and "5-byte prefix" in bare
    # A schema that is not under the topic's subject is looked for once more, without it.
    assert registry.asked == [f"/schemas/ids/{number}" for number in (1, 2, 3, 3)]


def test_a_schema_file_beside_a_registry_renames_and_fills_in(stream_of, registry, schema_file):
    reader = record("Entry", weight="double", amount="double")
    reader["fields"][0]["default"], reader["fields"][1]["aliases"] = 0.5, ["value"]
    registry.add(3, key := record("Key", id="long"))
    rows = 'row = "@key.id"\ncolumns = ["weight", "amount"]'
    table = stream_of("avro", schema_file(reader) + rows, registry.table)
    updates = table.updates(avro(V1, ENTRY, 1), keys=[avro(key, {"id": 9}, 3)])
    assert updates == [("9", "weight", 0.5), ("9", "amount", 3)]


def test_references(stream_of, registry):
    def to(*names):
        return [{"name": f"x.{name}", "subject": f"s/{name}", "version": 1} for name in names]

    registry.add("s%2FCell/versions/1", cell := record("x.Cell", row="int", col="string"))
    registry.add(
        "s%2FAdd/versions/1", record("x.Add", at="x.Cell", value="int"), references=to("Cell")
    )
    registry.add("s%2FSee/versions/1", record("x.See", at="x.Cell"), references=to("Cell"))
    registry.add(3, ["x.See", "x.Add"], references=to("See", "Add"))
    registry.add(4, ["x.Gone"], references=to("Gone"))
    registry.add(5, {}, schemaType="PROTOBUF")
    body = b"\2" + avro(record("x.Add", at=cell, value="int"), {"at": ENTRY, "value": 3})
    entries = stream_of("avro", 'row = "at.row"\ncol = "at.col"', registry.table)
    read, gone, other = entries(*(b"\0" + number.to_bytes(4) + body for number in (3, 4, 5)))
    assert read == READ and "no version 1 of 's/Gone'" in gone and "PROTOBUF, not Avro" in other


def test_debezium_in_avro(stream_of, registry):
    scaled = record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes")
    row = record("Value", id="int", value=scaled)
    registry.add(
        3,
        envelope := record("Envelope", before=["null", row], after=["null", "Value"], op="string"),
    )
    old, new = ({"id": 1, "value": {"scale": 1, "value": raw}} for raw in (b"\x19", b"\xfb"))
    table = stream_of("avro", 'cdc = "debezium"\nkey = "id"', registry.table)
    message = avro(envelope, {"before": old, "after": new, "op": "u"}, 3)
    assert table.updates(message) == [("1", "0", -2.5), ("1", "0", -0.5)]


def test_only_the_registrys_own_word_refuses_a_message(registry, caplog):
    registry.faults = [(500, {"error_code": 50001}), (404, b"<html>"), (404, {"error_code": 404}),
                       (401, {}), (200, b"<html>"), (200, {}), (429, {})]  # fmt: skip
    login, stop = 'username = "ann"\npassword = "hunter2"', Impatient()
    decoding = Decoding('format = "avro"', registry.table + login, stop=stop)
    updates = decoding.decode([avro(V1, ENTRY, 1)])
    assert len(updates) == 1 and stop.pauses == [0.25, 0.5, 1, 2, 4, 8, 10]
    assert registry.logins == {"Basic " + base64.b64encode(b"ann:hunter2").decode()}
    assert "check schema_registry.url" in caplog.text and "username and password" in caplog.text
    assert "hunter2" not in caplog.text

    registry.is_down = True
    stop.set()
    with pytest.raises(Stopped):
        decoding.decode([avro(V2, {**ENTRY, "note": None}, 2)])


def test_an_outage_pauses_the_engine_and_loses_nothing(job, registry):
    job.configure(
        '[streams.s]\ntopic = "$topic"\nformat = "avro"\n'
        f'[sketches.n]\nplugin = "norm"\nsize = 64\n{registry.table}'
    ).create_topic(2)
    job.send([avro(V1, ENTRY, 1)] * 10)
    later = [avro(V2, {**ENTRY, "note": None}, 2), avro(V1, ENTRY, 1), avro(V2, ENTRY, 2)] * 10

    with job.running() as estimates:
        eventually(lambda: estimates.last(updates=10))
        registry.is_down = True
        job.send(later)
        eventually(lambda: registry.asked.count("/schemas/ids/2") >= 2)
        assert estimates[-1]["updates"] < 40
    # It stopped during the outage, and starts again during it.
    asked = len(registry.asked)
    with job.running() as estimates:
        eventually(lambda: len(registry.asked) > asked)
        registry.is_down = False
        last = eventually(lambda: estimates.last(updates=40))
    assert last["rejected"] == 0 and last["result"]["value"] == pytest.approx(40 * 3)
    assert job.records(f"{job.output}.dead-letter") == []

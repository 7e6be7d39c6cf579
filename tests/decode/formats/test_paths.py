"""Where a field may lie, and what may stand around it."""

import json

import pytest

RECORD, READ = {"k": "a", "value": 2}, [("a", "0", 2)]
TIMED = 'half_life = "1h"'


@pytest.mark.parametrize(
    ("path", "holder"),
    [
        ("v.1", {"v": [1, 2, 3]}),
        ("v.0.n", {"v": [{"n": 2}]}),
        ("v.0", {"v": {"0": 2}}),
        ("tags.http.status.n", {"tags": {"http.status": {"n": 2}}}),
        ("a.b.c", {"a": {"b.c": 9, "b": {"c": 2}}}),
        ("log.n", {"log": '{"n": 2, "unread": NaN}\n'}),
        ("log.v.0", {"log": json.dumps({"v": "[2]"})}),
        ("@value.n", {"n": 2}),
        ("@value", {"@value": 2}),
    ],
)
def test_a_path_finds_its_field(stream, path, holder):
    assert stream(f'key = "k"\nvalue = "{path}"').updates({"k": "a", **holder}) == READ


def test_a_message_that_is_a_list_of_values_or_a_string(stream):
    assert stream('key = "@value.0"\nvalue = "@value.1"').updates(["a", 2]) == READ
    assert stream('key = "k"').updates(json.dumps(RECORD)) == READ


def test_lists_of_records_and_maps_point_to_sql(stream):
    assert "`sql`" in stream('key = "items.sku"\nvalue = 1').refusal({"items": [{"sku": "tea"}]})
    assert "`sql`" in stream('key = "words"\nvalue = 1').refusal({"words": {"tea": 3}})


def test_json_lines(stream_of):
    line, wrapped = json.dumps(RECORD), json.dumps({"schema": None, "payload": RECORD})
    vector = stream_of("json", 'key = "k"')
    assert vector.updates(f"{line}\r\n{line}{line}\n\0\0".encode()) == READ * 3
    assert vector.updates(f"{wrapped}\n[{line}]\n{line}".encode()) == READ * 3
    assert "not valid json" in vector.refusal(f"{line}\n{line[:-1]}".encode())


def test_csv_ignores_bad_bytes_in_unread_cells_and_padding(stream_of):
    lines = stream_of("csv", 'key = "k"\nheader = ["k", "note", "value"]')
    assert lines.updates(b"a,caf\xe9,2\r\n\0\0") == READ


def wrapped(payload, **schemas):
    fields = [{"field": name, **schema} for name, schema in schemas.items()]
    return {"schema": {"type": "struct", "fields": fields}, "payload": payload}


def test_base64_is_never_silently_a_number(stream_of):
    vector = stream_of("json", 'key = "k"')
    base64, word = vector({**RECORD, "value": "B88="}, {**RECORD, "value": "none"})
    assert "decimal.handling.mode" in base64 and "decimal" not in word
    assert [("look like digits" in said, n) for said, n in vector.stats.suspects.items()] == [
        (True, 1)
    ]

    digits = {**RECORD, "value": "1234"}
    assert "decimal.handling.mode" in vector.refusal(wrapped(digits, value={"type": "bytes"}))
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    kept_on = stream_of("json", 'key = "payload.k"\nvalue = "payload.value"')
    assert kept_on.updates(wrapped(digits, value=decimal)) == [("a", "0", -26588.24)]
    assert vector.updates(wrapped({**RECORD, "unread": "?"}, unread=decimal)) == READ


def test_times_from_jackson_and_from_connects_logical_types(stream_of):
    timed, day = stream_of("json", 'key = "k"\ntime = "t"', TIMED), 86_400_000
    date = {"type": "int32", "name": "io.debezium.time.Date"}
    logical = wrapped({**RECORD, "k": 5, "t": 20_000}, k=date, t=date)
    verdicts = timed({**RECORD, "t": [2024, 10, 4, 12, 0]}, logical, show=("row", "time"))
    assert verdicts == [[("a", 20_000 * day + day // 2)], [("5", 20_000 * day)]]


@pytest.mark.parametrize(
    ("name", "count", "zone", "hours"),
    [
        ("io.debezium.time.Date", 20_000, "UTC", 0),
        ("io.debezium.time.Timestamp", 20_000 * 86_400_000, "Etc/GMT+5", 5),
        ("org.apache.kafka.connect.data.Timestamp", 20_000 * 86_400_000, "Etc/GMT+5", 0),
    ],
)
def test_logical_times_apply_wherever_the_wrapper_is(stream_of, name, count, zone, hours):
    message = wrapped({**RECORD, "t": count}, t={"type": "int64", "name": name})
    as_key = {"keys": [json.dumps(message).encode()]}

    def time_of(settings, *messages, **options):
        stream = stream_of("json", f'value = 1\ntime_zone = "{zone}"\n{settings}', TIMED)
        return stream(*messages, show=("time",), **options)

    right = [[((20_000 * 24 + hours) * 3_600_000,)]]
    reordered = dict(reversed(message.items()))
    assert time_of('key = "payload.k"\ntime = "payload.t"', message, reordered) == right * 2
    assert time_of('key = "schema.type"\ntime = "payload.t"', message) == right
    assert time_of('key = "k"\ntime = "@key.t"', RECORD, **as_key) == right
    assert time_of('key = "k"\ntime = "@key.payload.t"', RECORD, **as_key) == right
    declared = "TIMESTAMPTZ" if "connect" in name else "TIMESTAMP"
    query = f'fields = {{ k = "VARCHAR", t = "{declared}" }}\nsql = "FROM messages"'
    assert time_of(f'key = "k"\ntime = "t"\n{query}', message) == right


def test_a_field_named_payload_need_not_be_in_a_wrapper(stream):
    timed = stream('key = "payload.k"\nvalue = 1\ntime = "payload.t"', TIMED)
    inner = {"payload": {"k": "a", "t": 20_000 * 86_400}}
    days = wrapped({"k": "a", "t": 20_000}, t={"name": "io.debezium.time.Date"})
    messages = inner, {"type": "x", **inner}, {"schema": "v1", **inner}, days
    assert timed(*messages, show=("row", "time")) == [[("a", 20_000 * 86_400_000)]] * 4


@pytest.mark.parametrize(
    ("declared", "selected"),
    [
        ("'payload.value' = 'DOUBLE'", '"payload.value"'),
        ("payload = 'STRUCT(value DOUBLE)'", "payload.value"),
    ],
)
def test_a_query_gets_the_decimals_of_a_wrapper_that_is_left_on(stream_of, declared, selected):
    sql = json.dumps(f"SELECT 'a' AS k, {selected} AS value FROM messages")
    query = stream_of("json", f'key = "k"\nfields = {{ {declared} }}\nsql = {sql}')
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    assert query.updates(wrapped({"value": "1234"}, value=decimal)) == [("a", "0", -26588.24)]
    assert "decimal.handling.mode" in query.refusal({"payload": {"value": "B88="}})

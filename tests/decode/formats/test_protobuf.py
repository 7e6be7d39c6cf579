import io
import re
import shutil
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import proto
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message_factory import GetMessageClass

from benchmarks.fuzz import framing
from sketchd.decode.formats.protobuf import descriptors
from sketchd.errors import ConfigError
from tests.decode.formats.schemas import Impatient, loader, origin, serving

PLACE = """
syntax = "proto2";
package net;
enum Zone { EU = 1; US = 2; }
message Place {
  optional string city = 1 [default = "nowhere"];
  optional int32 floor = 2;
  optional Zone zone = 3 [default = US];
  repeated group Door = 4 { optional sint32 number = 5; }
}
"""
FLOW = """
syntax = "proto3";
package net;
import "common/place.proto";
import "confluent/meta.proto";
import "confluent/type/decimal.proto";
import "google/protobuf/duration.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";

message Ping { int64 src = 1; }
message Flow {
  enum Kind { OTHER = 0; TCP = 6; }
  message Hop { string src = 1; uint64 bytes = 2; }
  string src = 1 [(confluent.field_meta) = { doc: "who sent it" }];
  uint64 bytes = 2;
  Kind kind = 3;
  double share = 4;
  bytes address = 5;
  optional int32 port = 6;
  oneof verdict { string allowed = 7; string denied = 8; }
  google.protobuf.Timestamp at = 9;
  google.protobuf.Duration took = 10;
  google.protobuf.Int32Value retries = 11;
  google.protobuf.Struct extra = 12;
  confluent.type.Decimal cost = 13;
  map<int32, string> names = 14;
  repeated Hop hops = 15;
  repeated float sizes = 16;
  Place place = 17;
  Flow parent = 18;
  string note = 19;
}
"""
NOON = datetime(2026, 3, 4, 12, 0, 0, 250_000, tzinfo=UTC)
FULL = {
    "src": "a", "bytes": 2**64 - 1, "kind": "TCP", "share": 0.5, "address": b"\n\0\0\1", "port": 0,
    "denied": "", "at": NOON, "took": {"seconds": 1, "nanos": 500_000_000}, "retries": {},
    "extra": {"a": [1, None, {"b": True}]}, "cost": {"value": b"\xfb", "scale": 1},
    "names": {7: "x"}, "hops": [{"src": "h", "bytes": 4}], "sizes": [1.5],
    "place": {"door": [{"number": -2}]}, "parent": {"src": "p"},
}  # fmt: skip
BY_SOURCE = 'key = "src"\nvalue = "bytes"\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protos")
    for name, text in {"common/place.proto": PLACE, "net/flow.proto": FLOW}.items():
        (folder / name).parent.mkdir()
        (folder / name).write_text(text)
    return folder


@pytest.fixture(scope="module")
def table(folder):
    return f"schema_file = '{folder}/net/flow.proto'\nmessage = 'net.Flow'\n"


@pytest.fixture(scope="module")
def Flow(folder):
    (file,) = descriptors.from_file(folder / "net/flow.proto")
    return GetMessageClass(file.message_types_by_name["Flow"])


@pytest.fixture
def registry():
    with serving() as server:
        yield server


@pytest.fixture
def flows(stream_of, table):
    return stream_of("protobuf", table + BY_SOURCE)


def delimited(*messages):
    out = io.BytesIO()
    for message in messages:
        proto.serialize_length_prefixed(message, out)
    return out.getvalue()


def serialized(registry, message, headers=None, field=MessageField.VALUE):
    conf = {"subject.name.strategy.type": "TOPIC"}
    conf |= {} if headers is None else {"schema.id.serializer": header_schema_id_serializer}
    serialize = ProtobufSerializer(type(message), SchemaRegistryClient({"url": registry.url}), conf)
    return serialize(message, SerializationContext("t", field, headers))


def test_every_kind_of_field(tmp_path, table, Flow):
    fields = [field.name for field in Flow.DESCRIPTOR.fields]
    load = loader(tmp_path, f'format = "protobuf"\n{table}{BY_SOURCE}', fields=fields)
    zeros = {"src": "", "bytes": 0, "kind": "OTHER", "share": 0, "address": "0x", "names": {},
             "hops": [], "sizes": [], "note": ""}  # fmt: skip
    assert load(b"", origin()) == zeros
    assert load(Flow(**FULL).SerializeToString(), origin()) == FULL | {
        "address": "0x0a000001",
        "took": 1.5,
        "retries": 0,
        "cost": Decimal("-0.5"),
        "names": {"7": "x"},
        "place": {"city": "nowhere", "zone": "US", "door": [{"number": -2}]},
        "parent": zeros | {"src": "p"},
        "note": "",
    }
    # Values that the schema has no name for, of an open enum and of a closed one.
    unknown = load(b"\x18\x11\x8a\x01\x02\x18\x09", origin())
    assert (unknown["kind"], unknown["place"]["zone"]) == ("17", "9")


def test_records_fit_their_arrow_schema(tmp_path, table, Flow):
    load = loader(tmp_path, f'format = "protobuf"\n{table}{BY_SOURCE}')
    data = Flow(**FULL).SerializeToString()
    arrow = load.arrow_schema(data, origin())
    assert arrow is load.arrow_schema(b"", origin()) and "parent" not in arrow.names
    full, empty = pa.Table.from_pylist([load(d, origin()) for d in (data, b"")], arrow).to_pylist()
    same = ("bytes", "kind", "address", "at", "hops", "sizes")
    assert [full[name] for name in same] == [FULL[name] for name in same]
    assert (full["cost"], full["extra"]) == (-0.5, '{"a": [1.0, null, {"b": true}]}')
    assert (empty["bytes"], empty["port"], empty["at"]) == (0, None, None)


def test_paths_and_times_reach_the_updates(stream_of, table, Flow):
    keys = 'row = "bytes"\ncol = "names.7"\nvalue = "hops.0.bytes"\ntime = "at"'
    timed = stream_of("protobuf", table + keys, 'half_life = "1h"')
    updates = timed.updates(Flow(**FULL).SerializeToString(), show=("row", "col", "value", "time"))
    assert updates == [(str(2**64 - 1), "x", 4, NOON.timestamp() * 1000)]


def test_a_query(stream_of, table, Flow):
    query = """
    fields = { src = "VARCHAR", hops = "STRUCT(bytes BIGINT)[]" }
    sql = "SELECT src, 2 * hop.bytes AS bits FROM messages, UNNEST(hops) AS t(hop)"
    key = "src"
    value = "bits"
    """
    flows = stream_of("protobuf", table + query)
    assert flows.updates(Flow(**FULL).SerializeToString()) == [("a", "0", 8)]


def test_a_message_of_no_bytes_is_a_record_of_zeros(stream_of, table):
    assert stream_of("protobuf", table + 'key = "kind"\nvalue = 1').updates(b"") == [
        ("OTHER", "0", 1)
    ]


def test_what_is_not_read_cannot_refuse_a_message(stream_of, flows, table, Flow):
    data = Flow(src="a", bytes=3, at={"seconds": 2**60}, note="??").SerializeToString()
    data, ends_in_zeros = data.replace(b"??", b"\xff\xfe"), Flow(src="a", bytes=3, port=0)
    newer = data + b"\xf8\x07\x01"
    padded = (data + bytes(5), ends_in_zeros.SerializeToString() + b"\0")
    assert flows(data, newer, *padded) == [[("a", "0", 3)]] * 4
    for field in ("note", "at"):
        assert field in stream_of("protobuf", f'{table}key = "{field}"\nvalue = 1').refusal(data)


def test_other_bytes_do_not_become_zeros(flows, Flow):
    ping = GetMessageClass(Flow.DESCRIPTOR.file.message_types_by_name["Ping"])(src=5)
    whole = Flow(src="abc", bytes=3).SerializeToString()
    others = {
        ping.SerializeToString(): "field 1 does not have the type of net.Flow.src",
        b"\xf8\x07\x01": "it has no field of net.Flow",
        b'{"src": "a", "bytes": 3}': "is not a net.Flow",
        whole[:3]: "cut short",
        whole + b"\0\1": "is not a net.Flow",
        bytes(8): "nothing but zeros",
    }
    for verdict, reason in zip(flows(*others), others.values(), strict=True):
        assert reason in verdict


def test_length_delimited_messages(stream_of, table, flows, Flow):
    a, b, empty = Flow(src="a", bytes=3), Flow(src="b", bytes=4, note="x" * 300), Flow()
    A, B, EMPTY = ("a", "0", 3), ("b", "0", 4), ("", "0", 0)
    series = delimited(a), delimited(b, empty, a) + bytes(3), delimited(empty, a), delimited(empty)
    assert flows(*series) == [[A], [B, EMPTY, A], [EMPTY, A], [EMPTY]]
    assert "cut short" in flows.refusal(delimited(a, b)[:-1])
    # Its length is also the tag of `src`, and its first byte is also that string's length.
    both = delimited(Flow(src="abcdef", bytes=3)) + b"\0"
    assert "both as one message and as length-delimited" in flows.refusal(both)

    told = stream_of("protobuf", f"{table}{BY_SOURCE}delimited = true")
    assert told(*series, both) == [*flows(*series), [("abcdef", "0", 3)]]
    assert "no series" in told.refusal(a.SerializeToString())
    single = stream_of("protobuf", f"{table}{BY_SOURCE}delimited = false")
    assert single.updates(both) == [("\6abcdef\x10\3\0", "0", 0)]


def test_a_series_has_a_limit(flows, Flow, monkeypatch):
    monkeypatch.setattr("sketchd.decode.formats.protobuf.framing.MAX_SERIES", 3)
    most, more = flows(*(delimited(Flow(src="a")) * count for count in (3, 9)))
    assert len(most) == 3 and "over 3 delimited messages" in more


def test_a_descriptor_set_without_its_built_in_imports(stream_of, tmp_path, Flow):
    files = FileDescriptorSet()
    for file in (Flow.DESCRIPTOR.file.dependencies[0], Flow.DESCRIPTOR.file):
        file.CopyToProto(files.file.add())
    (path := tmp_path / "flow.desc").write_bytes(files.SerializeToString())
    flows = stream_of("protobuf", f"schema_file = '{path}'\nmessage = 'Flow'\n{BY_SOURCE}")
    assert flows.updates(Flow(src="a", bytes=3).SerializeToString()) == [("a", "0", 3)]


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        (BY_SOURCE, "set `message` to one of: net.Ping, net.Flow"),
        (BY_SOURCE + "message = 'net.Flwo'", "Did you mean 'net.Flow'?"),
        ("message = 'Flow'\nkey = 'src'\nvalue = 'byte'", "no field 'byte'. Did you mean 'bytes'?"),
        ("message = 'Flow'\nkey = 'hops.0.sr'\nvalue = 1", "net.Flow.Hop has no field 'sr'"),
        ("message = 'Flow'\nkey = 'at.seconds'\nvalue = 1", "'at' is read as one value"),
    ],
)
def test_a_wrong_name_is_a_config_error(stream_of, folder, keys, error):
    with pytest.raises(ConfigError, match=re.escape(error)):
        stream_of("protobuf", f"schema_file = '{folder}/net/flow.proto'\n{keys}")


def test_a_bad_or_missing_schema_is_a_config_error(stream_of, folder, tmp_path):
    with pytest.raises(ConfigError, match=r"needs `schema_file` or a \[schema_registry\]"):
        stream_of("protobuf")
    shutil.copy(folder / "net/flow.proto", tmp_path)
    with pytest.raises(ConfigError, match=r'flow.proto:4:1: Import "common/place.proto" was not'):
        stream_of("protobuf", f"schema_file = '{tmp_path}/flow.proto'")


def test_confluents_serializer(stream_of, registry, table, flows, Flow):
    ping = GetMessageClass(Flow.DESCRIPTOR.file.message_types_by_name["Ping"])(src=5)
    messages = [serialized(registry, m) for m in (Flow(src="a", bytes=3), Flow.Hop(src="h"), ping)]
    # Each was registered anew. One id is enough, and spares two runs of protoc.
    messages = [messages[0][:5] + message[5:] for message in messages]
    stop = Impatient()

    flow, hop, other = stream_of("protobuf", BY_SOURCE, registry.table, stop=stop)(*messages)
    assert (flow, hop) == ([("a", "0", 3)], [("h", "0", 0)])
    assert "net.Ping has no field 'bytes'" in other

    both = stream_of("protobuf", table + BY_SOURCE, registry.table, stop=stop)
    for stream in (flows, both):
        flow, hop, _ = stream(*messages)
        assert flow == [("a", "0", 3)] and "it is a net.Flow.Hop, not a net.Flow" in hop


def test_ids_in_headers_and_keys(tmp_path, registry, Flow):
    headers = []
    data = serialized(registry, Flow.Hop(src="h"), headers, MessageField.KEY)
    load = loader(tmp_path, 'format = "protobuf"', registry.table, ["src"], is_key=True)
    assert load(data, origin(headers, is_key=True)) == {"src": "h"}
    with pytest.raises(ValueError, match="no header names a schema"):
        load(data, origin(is_key=True))


def test_schemas_as_text_and_apicurios_framing(tmp_path, registry, Flow):
    place = {"name": "common/place.proto", "subject": "place", "version": 1}
    outside = place | {"name": "../place.proto"}
    registry.known |= {
        "/schemas/ids/1": {"schemaType": "PROTOBUF", "schema": FLOW, "references": [place]},
        "/subjects/place/versions/1": {"schemaType": "PROTOBUF", "schema": PLACE},
        "/schemas/ids/2": {"schemaType": "PROTOBUF", "schema": "message {"},
        "/schemas/ids/3": {"schemaType": "PROTOBUF", "schema": "", "references": [outside]},
        "/schemas/ids/4": {"schema": '"int"'},
    }  # fmt: skip
    load = loader(tmp_path, 'format = "protobuf"\nmessage = "net.Flow"', registry.table, ["src"])
    body, one = Flow(src="a").SerializeToString(), (1).to_bytes(8)
    assert load(b"\0" + one + b"\6\n\4Flow" + body, origin()) == {"src": "a"}
    assert load(body, origin([("apicurio.value.globalId", one)])) == {"src": "a"}
    for prefix, reason in {
        b"\1\2\x08": r"no message at the indexes \[4\]",
        b"\1\xff\xff\x7f": "no valid message indexes",
        b"\2\0": "Expected message name",
        b"\3\0": "not a plain relative path",
        b"\4\0": "its schema is AVRO, not Protobuf",
    }.items():
        with pytest.raises(ValueError, match=reason):
            load(bytes(4) + prefix + body, origin())


@pytest.mark.parametrize("seed", range(5))
def test_fuzzed_framing(seed):
    assert framing.check(seed)["messages"] > 190

"""Queries on Avro and Protobuf, whose schemas give the types."""

import io
import json
import threading
from datetime import UTC, datetime
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro
import pytest
from google.protobuf import descriptor_pb2

from sketchd import ConfigError

SPENT = "SELECT i.sku k, i.qty * i.price v FROM messages, UNNEST(items) t(i)"


def record(name, **fields):
    listed = [{"name": field, "type": type} for field, type in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def order_schema(qty="int", **more):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    item = record("Item", sku="string", qty=qty, price=price)
    return record("Order", items={"type": "array", "items": item}, **more)


def order(qty, **more):
    return {"items": [{"sku": "tea", "qty": qty, "price": Decimal("1.50")}], **more}


def avro(schema, datum, prefix=b""):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, datum)
    return prefix + out.getvalue()


@pytest.fixture
def from_file(query, tmp_path):
    def make(sql, schema, fields=None, more=""):
        (path := tmp_path / "schema.avsc").write_text(json.dumps(schema))
        return query(sql, fields or {}, f'schema_file = "{path}"\n{more}', format="avro")

    return make


def test_an_avro_schema_gives_the_types(from_file):
    time = {"type": "long", "logicalType": "timestamp-millis"}
    tags = {"type": "map", "values": "long"}
    schema = order_schema(at=time, unread=time, tags=tags, nothing="null")
    sql = SPENT.replace(" v ", " + hour(\"at\") + tags['a'] v ") + " WHERE nothing IS NULL"
    at = datetime(2026, 3, 4, 10, tzinfo=UTC)
    message = avro(schema, order(2, at=at, unread=2**62, tags={"a": 100}, nothing=None))
    assert from_file(sql, schema)(message, None) == [[("tea", 113)], []]


def test_a_schema_file_is_checked_at_start(from_file):
    with pytest.raises(ConfigError, match=r"unknown column 'item'\. Did you mean 'items'"):
        from_file(SPENT.replace("items", "item"), order_schema())


def test_declared_fields_win(from_file):
    fields = {"items": "STRUCT(sku TEXT, qty TINYINT, price DOUBLE)[]"}
    messages = (avro(order_schema(), order(qty)) for qty in (2, 300))
    good, bad = from_file(SPENT, order_schema(), fields)(*messages)
    assert good == [("tea", 3)] and "does not fit TINYINT" in bad


def test_a_change_event_gives_the_types_of_its_rows(from_file):
    schema = record("Event", before=["null", order_schema()], after=["null", "Order"], op="string")
    event = avro(schema, {"before": order(2), "after": order(4), "op": "u"})
    assert from_file(SPENT, schema, more='cdc = "debezium"')(event) == [[("tea", -3), ("tea", 6)]]


def test_each_schema_in_a_fetch_has_its_own_types(query):
    schemas = [order_schema(), order_schema("double"), record("Order", other="int")]

    class Registry(BaseHTTPRequestHandler):
        def do_GET(self):
            schema = schemas[int(self.path.partition("?")[0].rpartition("/")[2]) - 1]
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"schema": json.dumps(schema)}).encode())

    sent = [(0, order(2)), (1, order(0.5)), (2, {"other": 1}), (0, order(4))]
    messages = [avro(schemas[i], datum, bytes([0, 0, 0, 0, i + 1])) for i, datum in sent]
    with HTTPServer(("127.0.0.1", 0), Registry) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        table = f'[schema_registry]\nurl = "http://127.0.0.1:{server.server_port}"'
        first, second, other, last = query(SPENT, {}, sketch=table, format="avro")(*messages)
        with pytest.raises(ConfigError, match="current_date is not determined"):
            query("SELECT current_date k, 1 v FROM messages", {}, sketch=table, format="avro")
        server.shutdown()
    assert [first, second, last] == [[("tea", 3)], [("tea", 0.75)], [("tea", 6)]]
    assert "declare `fields`: unknown column 'items'" in other


def test_a_protobuf_schema_gives_the_types(query, tmp_path):
    # The library's own FileDescriptorProto has these fields, so it can write the messages.
    (path := tmp_path / "file.proto").write_text(
        'syntax = "proto3"; message File { string name = 1; repeated string dependency = 3; }'
    )
    sql = 'SELECT unnest(dependency) k, len(name || "@topic") v FROM messages'
    decode = query(sql, {}, f'schema_file = "{path}"', format="protobuf")
    message = descriptor_pb2.FileDescriptorProto(name="abc", dependency=["x", "y"])
    assert decode(message.SerializeToString()) == [[("x", 4), ("y", 4)]]

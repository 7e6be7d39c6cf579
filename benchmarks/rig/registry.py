"""As much of a schema registry as serializers and readers need, on loopback."""

import json
import os
import uuid
import zlib
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import urlsplit


class Handler(BaseHTTPRequestHandler):
    #: An id follows from its schema, so a topic that an earlier run filled can still be read.
    schemas = {}

    def do_POST(self):
        self._answer(
            200, register(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        )

    def do_GET(self):
        if entry := self.schemas.get(urlsplit(self.path).path):
            self._answer(200, entry)
        else:
            self._answer(404, {"error_code": 40403, "message": "Schema not found"})

    def _answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


def register(posted):
    """Add a schema, and return its entry."""
    number = 1 + zlib.crc32(posted["schema"].encode()) % 1_000_000
    entry = {**posted, "id": number, "guid": str(uuid.UUID(int=number)), "version": 1}
    Handler.schemas[f"/schemas/ids/{number}"] = entry
    return entry


@cache
def registry_url():
    """Starts the registry, which lasts as long as this process."""
    os.environ["no_proxy"] = ",".join(filter(None, [os.environ.get("no_proxy"), "127.0.0.1"]))
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


def avro_serializer(schema):
    """confluent-kafka's own, as a function from a dict to bytes."""
    from confluent_kafka.schema_registry.avro import AvroSerializer

    return _bound(AvroSerializer, schema_str=json.dumps(schema))


def protobuf_serializer(message_class):
    from confluent_kafka.schema_registry.protobuf import ProtobufSerializer

    serialize = _bound(ProtobufSerializer, msg_type=message_class)
    return lambda record: serialize(message_class(**record))


def _bound(serializer_class, **schema):
    from confluent_kafka.schema_registry import SchemaRegistryClient
    from confluent_kafka.serialization import MessageField, SerializationContext

    serializer = serializer_class(
        schema_registry_client=SchemaRegistryClient({"url": registry_url()}),
        conf={"subject.name.strategy.type": "TOPIC"},
        **schema,
    )
    context = SerializationContext("bench", MessageField.VALUE)
    return lambda record: serializer(record, context)

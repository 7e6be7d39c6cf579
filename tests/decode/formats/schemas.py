"""A schema registry on loopback, and other things that the Avro and Protobuf tests share."""

import io
import json
import os
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest.mock import patch
from urllib.parse import unquote

import fastavro

from sketchd.config import load_config
from sketchd.decode.formats.avro import avro_loader
from sketchd.decode.formats.loader import Origin
from sketchd.decode.formats.protobuf import protobuf_loader


def record(name, /, **fields):
    typed = [{"name": field, "type": type} for field, type in fields.items()]
    return {"type": "record", "name": name, "fields": typed}


def avro(schema, content, number=None):
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, content)
    return (b"" if number is None else b"\0" + number.to_bytes(4)) + out.getvalue()


def origin(headers=(), *, is_key=False, topic="t"):
    return Origin(topic, is_key, lambda: list(headers))


def loader(folder, stream, tables="", fields=(), *, is_key=False, stop=None):
    """The loader for a stream's TOML, in a config that lies in `folder`."""
    path = folder / "job.toml"
    path.write_text(f'[streams.t]\n{stream}\n[sketches.s]\nplugin = "norm"\nsize = 64\n{tables}')
    config = load_config(path)
    stream, stop = config.streams["t"], stop or Impatient()
    build = {"avro": avro_loader, "protobuf": protobuf_loader}[stream.format]
    return build(stream, config, stop, fields, is_key=is_key)


class Registry(HTTPServer):
    """The calls that sketchd and confluent-kafka's serializers make. `faults` are answered first.

    `known` holds answers by path, or by path and query. A pair is a status and a body.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Answer)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.table = f'[schema_registry]\nurl = "{self.url}/"\n'
        self.known, self.asked, self.faults, self.logins = {}, [], [], set()
        self.is_down = False

    def add(self, where, schema, **more):
        path = f"/schemas/ids/{where}" if isinstance(where, int) else f"/subjects/{where}"
        self.known[path] = {"schema": json.dumps(schema), **more}


class Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        registry, path = self.server, self.path.partition("?")[0]
        registry.asked.append(path)
        registry.logins.add(self.headers["Authorization"])
        if registry.is_down:
            return  # The connection closes with no answer.
        missing = 404, {"error_code": 40403 if "/ids/" in path else 40401, "message": "not found"}
        usual = registry.known.get(unquote(self.path), registry.known.get(path, missing))
        usual = usual if isinstance(usual, tuple) else (200, usual)
        self._answer(*(registry.faults.pop(0) if registry.faults else usual))

    def do_POST(self):
        known, subject = self.server.known, self.path.partition("?")[0].split("/")[2]
        posted = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        number = 100 + len(known)
        guid = str(uuid.UUID(int=number))
        entry = {**posted, "id": number, "guid": guid, "subject": unquote(subject), "version": 1}
        known[f"/schemas/ids/{number}"] = known[f"/schemas/guids/{guid}"] = entry
        known[f"/subjects/{subject}/versions/1"] = entry
        self._answer(200, entry)

    def _answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def serving():
    with patch.dict(os.environ, no_proxy="127.0.0.1"), Registry() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class Impatient(threading.Event):
    """Notes the pauses between tries instead of taking them."""

    def __init__(self):
        super().__init__()
        self.pauses = []

    def wait(self, timeout):
        self.pauses.append(timeout)
        return self.is_set()

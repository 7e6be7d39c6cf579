"""Avro, with schemas from a file or from a Confluent-compatible registry."""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from threading import Event
from typing import Any

import fastavro
from fastavro import _read_py

from sketchd.config import Config, SchemaRegistry, Stream
from sketchd.decode.formats.compiled.json_parser import PREFIX_SIZE
from sketchd.decode.formats.loader import Loader
from sketchd.decode.formats.nesting import within_depth
from sketchd.decode.formats.schema_registry import client
from sketchd.errors import ConfigError

_WHOLE = "_sketchd_message"


def avro_loader(
    stream: Stream, config: Config, stop: Event, fields: Sequence[str], *, is_key: bool
) -> Loader:
    """Reads a stream's keys or values. `fields` are the paths that will be read; none means all."""
    if not (config.schema_registry or (stream.schema_file and not is_key)):
        raise ConfigError("Avro needs a [schema_registry], or for values a `schema_file`")
    read = AvroFormat(None if is_key else stream.schema_file, config.schema_registry, stop)
    return lambda data, origin: read(data)


def check(stream: Stream, config: Config) -> None:
    """Raises ConfigError for a bad schema file. It uses no network."""
    if stream.format == "avro" and stream.schema_file:
        _load(stream.schema_file)


class AvroFormat:
    """With a registry, each message names its writer's schema, and a file gives the reader's."""

    def __init__(self, file: Path | None, registry: SchemaRegistry | None, stop: Event) -> None:
        self._file = file and _load(file)
        self._registry = registry and client(registry, stop)
        self._writers: dict[int, _Writer] = {}

    def __call__(self, data: bytes) -> Any:
        if not self._registry:
            if not self._file:
                raise ValueError("without a [schema_registry], its schema is not known")
            return self._file.read(data, None)
        if data[:1] != b"\0" or len(data) < PREFIX_SIZE:
            raise ValueError("it does not start with the registry's 5-byte prefix")
        number = int.from_bytes(data[1:PREFIX_SIZE])
        if number not in self._writers:
            self._writers[number] = _Writer(self._registry.schemas(number))
        return self._writers[number].read(data[PREFIX_SIZE:], self._file and self._file.schema)


def _load(file: Path) -> "_Writer":
    try:
        return _Writer([file.read_text("utf-8-sig")])
    except Exception as error:
        raise ConfigError(f"schema_file: cannot read {file} as an Avro schema: {error}") from None


class _Writer:
    """The last of some schemas, which may name the types of those before it."""

    def __init__(self, texts: list[str]) -> None:
        self._named: dict[str, Any] = {}
        for text in texts:
            # A record of one field is encoded as that field. A bare union would lose the names.
            fields = [{"name": _WHOLE, "type": json.loads(text)}]
            holder = {"type": "record", "name": _WHOLE, "fields": fields}
            self.schema = fastavro.parse_schema(holder, self._named)
        self._recurses = False
        self._is_empty: dict[str, bool | None] = {}
        self._survey(self.schema)

    def read(self, data: bytes, reader: Any) -> Any:
        try:
            if self._recurses:
                # The compiled reader would overflow the C stack, and end the process.
                within_depth(lambda: _read_py.schemaless_reader(io.BytesIO(data), self.schema))
            source = io.BytesIO(data)
            record: Any = fastavro.schemaless_reader(source, self.schema, reader)
        except (EOFError, IndexError):
            raise ValueError("it is cut short, or was written with another schema") from None
        if source.tell() != len(data):
            raise ValueError("bytes are left over, so it has another schema or a registry's prefix")
        return record[_WHOLE]

    def _survey(self, schema: Any) -> bool:
        """Notes recursion, and says whether a value of this type takes no bytes."""
        if isinstance(schema, str):
            if schema not in self._named:
                return schema == "null"
            schema = self._named[schema]
        if isinstance(schema, list):
            for branch in schema:
                self._survey(branch)
        elif "fields" in schema:
            name = schema["name"]
            if name not in self._is_empty:
                self._is_empty[name] = None
                fields = [self._survey(field["type"]) for field in schema["fields"]]
                self._is_empty[name] = all(fields)
            self._recurses |= self._is_empty[name] is None
            return bool(self._is_empty[name])
        elif schema["type"] == "array":
            # A few bytes could then claim 2**60 items.
            if self._survey(schema["items"]):
                raise ValueError("its schema has an array of items that take no bytes")
        elif schema["type"] == "map":
            self._survey(schema["values"])
        else:
            return bool(schema["type"] == "null" or schema.get("size") == 0)
        return False

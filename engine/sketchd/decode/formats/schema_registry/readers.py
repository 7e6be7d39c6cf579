"""Keeps a reader for each schema that messages name."""

from collections.abc import Callable
from functools import lru_cache
from threading import Event
from typing import Generic, TypeVar

from sketchd.config import SchemaRegistry
from sketchd.decode.formats.loader import Origin
from sketchd.decode.formats.schema_registry.client import MAX_SCHEMAS, Schema, client
from sketchd.decode.formats.schema_registry.ids import SchemaId

Reader = TypeVar("Reader")


class SchemaReaders(Generic[Reader]):
    """Gives the reader for an id, or raises ValueError with the reason to refuse the message.

    Args:
        format: "Avro" or "Protobuf"; a schema of another type is refused.
        build: Makes a reader from a schema. It is called once for each, even if it fails.
    """

    def __init__(
        self, settings: SchemaRegistry, stop: Event, format: str, build: Callable[[Schema], Reader]
    ) -> None:
        self._client, self._format, self._build = client(settings, stop), format, build
        self._reader = lru_cache(MAX_SCHEMAS)(self._reader_or_reason)

    def __call__(self, schema_id: SchemaId, origin: Origin) -> Reader:
        subject = origin.topic + ("-key" if origin.is_key else "-value")
        reader = self._reader(self._client.schema(schema_id, subject))
        if isinstance(reader, str):
            raise ValueError(reader)
        return reader

    def _reader_or_reason(self, schema: Schema) -> Reader | str:
        if schema.type not in (None, self._format.upper()):
            return f"its schema is {schema.type}, not {self._format}; check the stream's `format`"
        try:
            return self._build(schema)
        except Exception as error:
            return f"cannot use its schema from the registry: {error}"

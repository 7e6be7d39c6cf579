"""The query for each Avro or Protobuf schema, where a stream declares no `fields`."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial
from threading import Event
from typing import Any

import duckdb
import pyarrow as pa

from sketchd.config import Config, Stream
from sketchd.config.streams import is_metadata
from sketchd.decode.formats.loader import Origin
from sketchd.decode.sql.binding import has_star, names_in
from sketchd.decode.sql.database import parse_type, type_from_arrow
from sketchd.decode.sql.query import Query
from sketchd.decode.sql.syntax import Node
from sketchd.decode.sql.types import FieldType, field_type
from sketchd.errors import ConfigError
from sketchd.log import Messages

SCHEMA_FORMATS = ("avro", "protobuf")


class SchemaQueries:
    """`wanted` names the output columns. Threads may share it."""

    def __init__(
        self, tree: Node, wanted: Sequence[str], stream: Stream, config: Config, stop: Event
    ) -> None:
        self._tree, self._wanted, self._is_cdc = tree, wanted, bool(stream.cdc)
        #: The key, topic and headers that the query names. They are text.
        self.metadata = sorted(filter(is_metadata, names_in(tree)))
        self._loader = _loader(stream, config, stop)
        self._query_or_reason = lru_cache(32)(self._try_to_prepare)
        self._latest: tuple[Any, Query | str] = (None, "")
        if stream.schema_file:
            self._prepare(self._loader.arrow_schema(b"", Origin("", False, list)))

    def query(self, messages: Messages, index: int) -> Query:
        """For a message that was decoded. Raises `ValueError` if its schema does not suit."""
        origin = Origin(messages.partition.topic, False, partial(messages.headers, index))
        schema = self._loader.arrow_schema(messages.value(index), origin)
        known, found = self._latest
        if schema is not known:  # Hashing a schema takes longer than decoding a message.
            self._latest = _, found = schema, self._query_or_reason(schema)
        if isinstance(found, str):
            raise ValueError(found)
        return found

    def _try_to_prepare(self, schema: Any) -> Query | str:
        try:
            return self._prepare(schema)
        except ConfigError as error:
            return f"`sql` does not suit the message's schema, so declare `fields`: {error}"

    def _prepare(self, schema: Any) -> Query:
        fields = list(schema)
        if self._is_cdc:
            images = [f.type for f in fields if f.name == "after" and pa.types.is_struct(f.type)]
            fields = [field for image in images for field in image]
        # A field that the query does not name must not be able to refuse a message.
        named = {name.lower() for name in names_in(self._tree)}
        types: dict[str, FieldType] = {}
        for field in fields:
            if field.name.lower() in named or has_star(self._tree):
                with suppress(ConfigError, duckdb.Error):  # The query does not see such a field.
                    types[field.name] = field_type(type_from_arrow(field.type))
        types |= dict.fromkeys(self.metadata, field_type(parse_type("VARCHAR")))
        return Query(self._tree, types, self._wanted, [field.name for field in fields])


def _loader(stream: Stream, config: Config, stop: Event) -> Any:
    if stream.format == "avro":
        from sketchd.decode.formats.avro import avro_loader

        return avro_loader(stream, config, stop, [], is_key=False)
    from sketchd.decode.formats.protobuf import protobuf_loader

    return protobuf_loader(stream, config, stop, [], is_key=False)

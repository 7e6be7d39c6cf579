"""Finds each message's type and its bytes."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from threading import Event
from typing import TYPE_CHECKING, Any

from google.protobuf.descriptor import Descriptor, FileDescriptor

from sketchd.config import Config, Stream
from sketchd.decode.formats.compiled.frames import Frame, cached_plans
from sketchd.decode.formats.loader import Origin
from sketchd.decode.formats.protobuf import descriptors, framing
from sketchd.decode.formats.protobuf.plan import ProtobufPlan
from sketchd.decode.formats.protobuf.records import Converters, check_path
from sketchd.decode.formats.protobuf.wire import AMBIGUOUS, WireParser
from sketchd.decode.formats.schema_registry import (
    SchemaId,
    SchemaReaders,
    from_headers,
    from_prefix,
)
from sketchd.decode.formats.schema_sources import require_source, require_sources
from sketchd.errors import ConfigError

if TYPE_CHECKING:
    import pyarrow as pa

#: A message type within a file: Confluent's indexes, Apicurio's name, or None if it is not said.
_Location = tuple[int, ...] | str | None


class _Reader:
    """Reads the given fields of one message type, or all of them."""

    def __init__(self, descriptor: Descriptor, stream: Stream, fields: Sequence[str]) -> None:
        self.descriptor, self.parser = descriptor, WireParser(descriptor)
        is_whole = not fields or stream.cdc or any(field.startswith("@") for field in fields)
        only = None if is_whole else {field.partition(".")[0] for field in fields}
        converters = Converters(is_tabular=not fields, keeps_bytes=bool(stream.sql) or not fields)
        self.convert = converters.message(descriptor, only)

    @cached_property
    def arrow(self) -> "pa.Schema":
        from sketchd.decode.formats.protobuf.arrow import arrow_schema

        return arrow_schema(self.descriptor)


class ProtobufLoader:
    """Reads with the schema file if there is one, and else with the schema that a message names.

    Args:
        fields: The paths that will be read; none means all, for a query.
    """

    def __init__(
        self, stream: Stream, config: Config, stop: Event, fields: Sequence[str], *, is_key: bool
    ) -> None:
        require_source("Protobuf", stream, config, is_key=is_key)
        self._stream, self._fields, self._is_key = stream, fields, is_key
        self._name = None if is_key else stream.message
        from_file = None if is_key else _load(stream, fields)
        self._from_file = from_file and _Reader(from_file, stream, fields)
        self._files: SchemaReaders[FileDescriptor] | None = None
        if settings := config.schema_registry:
            self._files = SchemaReaders(
                settings, stop, "Protobuf", lambda schema: descriptors.from_registry(schema.texts)
            )
        self._plan = cached_plans(ProtobufPlan)
        self._reader_at = lru_cache(1024)(self._reader_or_reason)
        self._reader_of = lru_cache(1024)(lambda found: _Reader(found, stream, fields))

    def __call__(self, data: bytes, origin: Origin) -> Any:
        reader, messages = self._parse(data, origin)
        records = [reader.convert(message) for message in messages]
        return records[0] if len(records) == 1 else records

    def arrow_schema(self, data: bytes, origin: Origin) -> "pa.Schema":
        """The fields of this message's records. It is the same object for the same schema."""
        return (self._from_file or self._parse(data, origin)[0]).arrow

    def frame(self, data: bytes, origin: Origin, paths: tuple[str, ...]) -> Frame | None:
        """For the compiled parser, of a message that has no schema id in its headers."""
        own, is_series = self._from_file, self._stream.delimited
        if own and is_series:
            return Frame(b"", None)
        if named := self._named(data, origin):
            reader, size = self._named_reader(*named[:2], origin), len(data) - len(named[2])
        elif own:
            reader, size = own, 0
        else:
            return None
        series_from = size if own and is_series is None else None
        return Frame(data[:size], self._plan(reader.descriptor, paths, series_from))

    def _parse(self, data: bytes, origin: Origin) -> tuple[_Reader, list[Any]]:
        own, is_series = self._from_file, self._stream.delimited
        if own and is_series:
            if not (series := own.parser.parse_series(data)) and data != b"\0":
                raise ValueError(f"it is no series of length-delimited {own.descriptor.full_name}")
            return own, series or [own.parser.parse(b"")]
        # A delimited series whose first message is empty starts as a prefix does.
        if (
            own
            and is_series is None
            and data[:1] == b"\0"
            and (series := own.parser.parse_series(data))
        ):
            try:
                self._parse_as_named(data, origin)
            except ValueError:
                return own, series
            if from_prefix(data):
                raise ValueError(AMBIGUOUS)
        return self._parse_as_named(data, origin)

    def _parse_as_named(self, data: bytes, origin: Origin) -> tuple[_Reader, list[Any]]:
        if not (named := self._named(data, origin)):
            if not self._from_file:
                raise ValueError(
                    "it does not start with the registry's prefix, and no header names a schema; "
                    "set `schema_file` for such messages"
                )
            parser = self._from_file.parser
            if self._stream.delimited is False:
                return self._from_file, [parser.parse(data)]
            return self._from_file, parser.parse_unframed(data)
        reader = self._named_reader(*named[:2], origin)
        return reader, [reader.parser.parse(named[2])]

    def _named_reader(self, schema_id: SchemaId, location: _Location, origin: Origin) -> _Reader:
        if self._files:
            file = self._files(schema_id, origin)
        else:
            assert self._from_file
            file = self._from_file.descriptor.file
        if isinstance(reader := self._reader_at(file, location), str):
            raise ValueError(reader)
        return reader

    def _named(self, data: bytes, origin: Origin) -> tuple[SchemaId, _Location, bytes] | None:
        # No field has the number 0, so a plain message starts with neither byte of a prefix.
        if prefixed := from_prefix(data):
            schema_id, rest = prefixed
            location, body = framing.type_name(rest) or framing.message_indexes(rest)
            return schema_id, location, body
        if not (in_header := from_headers(origin)):
            return None
        schema_id, indexes = in_header
        if indexes:
            return schema_id, framing.message_indexes(indexes)[0], data
        name, body = framing.type_name(data) or (None, data)
        return schema_id, name, body

    def _reader_or_reason(self, file: FileDescriptor, location: _Location) -> _Reader | str:
        try:
            return self._reader(file, location)
        except ValueError as error:
            where = "" if self._files else " (by `schema_file`, which must be the producer's)"
            return f"{error}{where}"

    def _reader(self, file: FileDescriptor, location: _Location) -> _Reader:
        wanted = self._from_file.descriptor.full_name if self._from_file else self._name
        if isinstance(location, tuple):
            found = descriptors.message_at(file, location)
        else:
            found = descriptors.find_message([file], location or wanted)
        if wanted and not f".{found.full_name}".endswith(f".{wanted.removeprefix('.')}"):
            raise ValueError(f"it is a {found.full_name}, not a {wanted}")
        if self._from_file:
            return self._from_file
        # Another version of the schema may have the fields that a message can do without.
        stream, side = self._stream, "@key." if self._is_key else ""
        optional = {*stream.defaults, *stream.where, stream.retract}
        _check_fields(found, stream, [f for f in self._fields if side + f not in optional], side)
        return self._reader_of(found)


protobuf_loader = ProtobufLoader


def check(stream: Stream, config: Config) -> None:
    """Raises ConfigError for a bad schema file, message or field name. It uses no network."""
    require_sources("Protobuf", stream, config)
    if stream.format == "protobuf":
        _load(stream, list(stream.fields or stream.read_fields))


def _load(stream: Stream, fields: Sequence[str]) -> Descriptor | None:
    if not (path := stream.schema_file):
        return None
    try:
        files = descriptors.from_file(path)
    except (OSError, ValueError, TypeError) as error:
        raise ConfigError(
            f"schema_file: cannot read {path} as a .proto file or a descriptor set: {error}"
        ) from None
    try:
        found = descriptors.find_message(files, stream.message)
        _check_fields(found, stream, fields)
    except ValueError as error:
        raise ConfigError(f"schema_file {path.name}: {error}") from None
    return found


def _check_fields(found: Descriptor, stream: Stream, fields: Sequence[str], side: str = "") -> None:
    for field in fields:
        # With a query, the stream's other keys name its columns rather than fields.
        if not field.startswith("@") and (not stream.sql or side + field in stream.fields):
            check_path(found, f"after.{field}" if stream.cdc and not side else field)

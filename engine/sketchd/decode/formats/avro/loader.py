"""Finds each message's schema and datum."""

from collections.abc import Sequence
from contextlib import suppress
from threading import Event
from typing import TYPE_CHECKING, Any

from sketchd.config import Config, Stream
from sketchd.decode.formats.avro.datum import DatumReader
from sketchd.decode.formats.avro.plan import AvroPlan
from sketchd.decode.formats.avro.schema import AvroSchema
from sketchd.decode.formats.compiled.frames import Frame, cached_plans
from sketchd.decode.formats.loader import Origin
from sketchd.decode.formats.schema_registry import Schema, SchemaReaders, from_headers, from_prefix
from sketchd.decode.formats.schema_sources import require_source, require_sources
from sketchd.errors import ConfigError

if TYPE_CHECKING:
    import pyarrow as pa

_PREFIXED = "it seems to start with a registry's prefix; add a [schema_registry]"


class AvroLoader:
    """With a registry, each message names its writer's schema, and a file gives the reader's.

    Args:
        fields: The paths that will be read; none means all, for a query.
    """

    def __init__(
        self, stream: Stream, config: Config, stop: Event, fields: Sequence[str], *, is_key: bool
    ) -> None:
        require_source("Avro", stream, config, is_key=is_key)
        self._stream, self._fields = stream, fields
        self._plan = cached_plans(AvroPlan)
        self._time = _time_paths(stream, is_key)
        self._file = None if is_key else _load(stream, is_tabular=not fields)
        self._readers: SchemaReaders[DatumReader] | None = None
        if config.schema_registry:
            self._readers = SchemaReaders(config.schema_registry, stop, "Avro", self._reader)
        if self._file:
            self._file.mark_time(self._time)
            self._only_reader = DatumReader(self._file)
            if self._readers and fields and not any(f.startswith("@") for f in fields):
                # Drop unread fields from the reader's schema, so that they cannot fail resolution.
                names = ("before", "after", "op", "source") if stream.cdc else fields
                self._file.keep({"schema", "payload", *(n.partition(".")[0] for n in names)})

    def __call__(self, data: bytes, origin: Origin) -> Any:
        return self._read(data, origin)[1]

    def arrow_schema(self, data: bytes, origin: Origin) -> "pa.Schema":
        """The fields of this message's records. It is the same object for the same schema."""
        return (self._file or self._read(data, origin)[0].writer).arrow

    def frame(self, data: bytes, origin: Origin, paths: tuple[str, ...]) -> Frame | None:
        """For the compiled parser, of a message that has no schema id in its headers."""
        if not self._readers:
            return Frame(b"", self._plan(self._only_reader, paths))
        if not (prefixed := from_prefix(data)):
            return None
        reader = self._readers(prefixed[0], origin)
        return Frame(data[: len(data) - len(prefixed[1])], self._plan(reader, paths))

    def _read(self, data: bytes, origin: Origin) -> tuple[DatumReader, Any]:
        if not self._readers:
            return self._only_reader, self._read_bare(data)
        prefixed = from_prefix(data)
        try:
            if named := from_headers(origin):
                reader = self._readers(named[0], origin)
                return reader, reader.read(data)[0]
        except ValueError:
            # A job that rewrites messages may have passed on the headers of its input.
            if not (prefixed and prefixed[0].kind == "id"):
                raise
        if not prefixed:
            raise ValueError(
                "it does not start with the registry's 5-byte prefix, and no header names a schema"
            )
        reader = self._readers(prefixed[0], origin)
        return reader, reader.read(prefixed[1])[0]

    def _read_bare(self, data: bytes) -> Any:
        datum, is_padded = self._only_reader.read(data)
        # A prefix shifts every field, and the datum's last zeros then pass for padding.
        if is_padded and data[:2] == b"\0\0" and (prefixed := from_prefix(data)):
            with suppress(ValueError):
                self._only_reader.read(prefixed[1])
                prefixed = None
            if not prefixed:
                raise ValueError(_PREFIXED)
        return datum

    def _reader(self, schema: Schema) -> DatumReader:
        texts = [text for _, text in schema.texts]
        writer = AvroSchema(
            texts, for_sql=bool(self._stream.sql), is_tabular=not self._fields, defaults=False
        )
        writer.mark_time(self._time, self._file)
        return DatumReader(writer, self._file)


avro_loader = AvroLoader


def check(stream: Stream, config: Config) -> None:
    """Raises ConfigError if the stream's Avro has no usable schema. It uses no network."""
    require_sources("Avro", stream, config)
    if stream.format == "avro":
        _load(stream)


def _load(stream: Stream, is_tabular: bool = False) -> AvroSchema | None:
    if not (file := stream.schema_file):
        return None
    try:
        text = file.read_text("utf-8-sig")
        return AvroSchema([text], for_sql=bool(stream.sql), is_tabular=is_tabular)
    except Exception as error:
        raise ConfigError(f"schema_file: cannot read {file} as an Avro schema: {error}") from None


def _time_paths(stream: Stream, is_key: bool) -> list[list[str]]:
    """The paths on this side whose counts of days or nanoseconds should become times."""
    if not stream.time or stream.time_unit or stream.time_format:
        return []
    if not stream.fields.get(stream.time, "DATE").upper().startswith(("DATE", "TIMESTAMP")):
        return []
    # Where the number is also a key or a value, it must stay that key or value.
    is_shared = stream.time in (*stream.key_fields, *stream.number_fields, *stream.where)
    path = stream.time.split(".")
    if (is_shared and not stream.time_zone) or is_key != (path[0] == "@key"):
        return []
    if path[0] in ("@key", "@value"):
        return [path[1:]]
    return [["before", *path], ["after", *path]] if stream.cdc else [path]

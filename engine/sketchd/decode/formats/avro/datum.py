"""Reads one Avro datum, with no prefix."""

import io
from typing import Any

import fastavro
from fastavro import _read_py

from sketchd.decode.formats.avro.schema import WHOLE, AvroSchema
from sketchd.decode.formats.nesting import within_depth

# Bad UTF-8 becomes lone surrogates, which are refused later only in a field that is read.
_OPTIONS: Any = {"handle_unicode_errors": "surrogateescape"}


class DatumReader:
    """Reads data written with `writer`, and resolves them to `reader` if there is one."""

    def __init__(self, writer: AvroSchema, reader: AvroSchema | None = None) -> None:
        self.writer, self.reader = writer, reader

    def read(self, data: bytes) -> tuple[Any, bool]:
        """The datum, and whether zeros follow it."""
        writer, reader = self.writer.parsed, self.reader.parsed if self.reader else None
        source = io.BytesIO(data)
        try:
            if self.writer.recurses:
                # The compiled reader would overflow the C stack, and end the process.
                copy = io.BytesIO(data)
                within_depth(lambda: _read_py.schemaless_reader(copy, writer, **_OPTIONS))
            record: Any = fastavro.schemaless_reader(source, writer, reader, **_OPTIONS)
        except (EOFError, IndexError, OverflowError):
            raise ValueError("it is cut short, or was written with another schema") from None
        if (rest := source.read()).strip(b"\0"):
            raise ValueError("bytes are left over, so it has another schema or a registry's prefix")
        return record[WHOLE], bool(rest)

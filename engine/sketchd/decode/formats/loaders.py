"""Library decoders: each turns one message into dicts and lists, or raises."""

import codecs
import csv
import io
from collections.abc import Callable, Sequence
from functools import partial
from threading import Event
from typing import Any

import msgpack
import msgspec

from sketchd import packing
from sketchd.api.registry import installed
from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_KEY
from sketchd.decode.formats.compiled.json_parser import PREFIX_SIZE
from sketchd.decode.formats.loader import Loader
from sketchd.decode.formats.nesting import MAX_NESTING, within_depth


def build_loader(
    format: str, stream: Stream, config: Config, stop: Event, fields: Sequence[str], *, is_key: bool
) -> Loader:
    """The loader for a stream's keys or its values. `fields` are the paths that will be read."""
    if format == "avro":
        from sketchd.decode.formats.avro import avro_loader

        return avro_loader(stream, config, stop, fields, is_key=is_key)
    if format == "protobuf":
        from sketchd.decode.formats.protobuf import protobuf_loader

        return protobuf_loader(stream, config, stop, fields, is_key=is_key)
    built_in: dict[str, Callable[[bytes], Any]] = {
        "json": load_json,
        "msgpack": load_msgpack,
        "csv": partial(_load_csv, stream),
    }
    load = built_in.get(format) or installed().formats[format]
    return lambda data, _: load(data)


def load_json(data: bytes) -> Any:
    text = data[PREFIX_SIZE:] if data[:1] == b"\0" else data.removeprefix(codecs.BOM_UTF8)
    if text.count(b"[") + text.count(b"{") > MAX_NESTING:
        return within_depth(lambda: msgspec.json.decode(text))
    return msgspec.json.decode(text)


def load_msgpack(data: bytes) -> Any:
    try:
        if len(data) > 1024:
            # Decoding trusts a list's stated length with memory. A dry run allocates nothing.
            dry_run = msgpack.Unpacker(max_buffer_size=len(data), read_size=len(data))
            dry_run.feed(data)
            dry_run.skip()
        return packing.unpack(data, timestamp=3, strict_map_key=False)
    except msgpack.StackError:
        raise ValueError("it nests deeper than 1024 levels") from None
    except msgpack.ExtraData:
        raise ValueError("bytes are left over, so the stream's `format` may be wrong") from None


def _load_csv(stream: Stream, data: bytes) -> list[dict[str, str]]:
    header = list(stream.header or (f for f in stream.read_fields if f != MESSAGE_KEY))
    text = data.decode(stream.encoding or "utf-8-sig")
    records = []
    for line in csv.reader(
        io.StringIO(text, newline=""), delimiter=stream.delimiter or ",", strict=True
    ):
        cells = [cell.strip() for cell in line]
        if any(cells) and cells != header:
            if len(cells) != len(header):
                raise ValueError(
                    f"a line has {len(cells)} cells, not the {len(header)} of {header}; "
                    "set the stream's `header` and `delimiter`"
                )
            record = {name: cell for name, cell in zip(header, cells, strict=True) if cell}
            if stream.decimal == ",":
                for name in record.keys() & stream.number_fields:
                    record[name] = record[name].translate(_SWAP_MARKS)
            records.append(record)
    return records


# A point in a number with decimal commas is ambiguous, and swapping gets it refused.
_SWAP_MARKS = str.maketrans(",.", ".,")

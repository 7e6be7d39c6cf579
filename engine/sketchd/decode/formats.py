"""Library decoders: each turns one message into dicts and lists, or raises."""

import codecs
import csv
import io
from collections.abc import Callable
from functools import partial
from threading import Event
from typing import Any

import msgpack
import msgspec

from sketchd import packing
from sketchd.api.registry import installed
from sketchd.config import Config, Stream
from sketchd.decode.fast_json import PREFIX_SIZE

Format = Callable[[bytes], Any]

MAX_JSON_DEPTH = 512
_TOO_DEEP = f"it nests deeper than {MAX_JSON_DEPTH} levels"


def library_format(name: str, stream: Stream, config: Config, stop: Event) -> Format:
    if name == "avro":
        from sketchd.decode.avro import AvroFormat

        return AvroFormat(stream.schema_file, config.schema_registry, stop)
    built_in: dict[str, Format] = {
        "json": load_json,
        "msgpack": load_msgpack,
        "csv": partial(_load_csv, stream),
    }
    return built_in.get(name) or installed().formats[name]


def load_json(data: bytes) -> Any:
    text = data[PREFIX_SIZE:] if data[:1] == b"\0" else data.removeprefix(codecs.BOM_UTF8)
    try:
        value = msgspec.json.decode(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    # Where recursion gives out depends on the caller, and a replay must reach the same verdict.
    if text.count(b"[") + text.count(b"{") > MAX_JSON_DEPTH:
        level = [value]
        for _ in range(MAX_JSON_DEPTH):
            inner = (item.values() if isinstance(item, dict) else item for item in level)
            level = [item for items in inner for item in items if isinstance(item, dict | list)]
            if not level:
                return value
        raise ValueError(_TOO_DEEP)
    return value


def load_msgpack(data: bytes) -> Any:
    if len(data) > 1024:
        # Decoding trusts a list's stated length with memory. A dry run allocates nothing.
        dry_run = msgpack.Unpacker(max_buffer_size=len(data), read_size=len(data))
        dry_run.feed(data)
        dry_run.skip()
    return packing.unpack(data, timestamp=3)


def _load_csv(stream: Stream, data: bytes) -> list[dict[str, str]]:
    header = list(stream.header or stream.fields)
    text = data.decode(stream.encoding or "utf-8-sig")
    records = []
    for line in csv.reader(io.StringIO(text), delimiter=stream.delimiter or ",", strict=True):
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

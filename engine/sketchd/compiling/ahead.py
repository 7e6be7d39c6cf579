"""Compiles ahead of time, by running a tiny job for each kind of stream and each method."""

import json
import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any, cast

import msgpack

from sketchd.api.registry import SketchType, installed
from sketchd.config.loading import check_config
from sketchd.kafka.sample import as_fetched
from sketchd.log import Log, Messages, Offsets, Partition, TopicInfo
from sketchd.run.emit.replay import solve
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SketchStatus
from sketchd.state.factory import new_state

_PARTITION, _TIME, _SIDE = Partition("t", 0), 1_800_000_000_000, 24
_SCHEMAS = {
    "entry.avsc": json.dumps(
        {
            "type": "record",
            "name": "Entry",
            "fields": [{"name": name, "type": "long"} for name in ("row", "col", "value")],
        }
    ),
    "entry.proto": 'syntax = "proto3"; message E {int64 row = 1; int64 col = 2; int64 value = 3;}',
}
_ENTRY = {"row": "a", "col": 1, "value": "2.5", "at": "2027-01-15T08:00:00Z", "is_set": True}
_JSON = json.dumps(_ENTRY).encode()
_CHANGE = json.dumps({"op": "c", "before": None, "after": _ENTRY, "source": {"lsn": 1}}).encode()
_WINDOW = {"window": {"size": "1m"}}
_TYPES = {"row": "VARCHAR", "col": "BIGINT", "value": "VARCHAR"}
#: Each kind's stream table and a message. The sketch is `norm`, with these further keys.
_STREAMS: dict[str, tuple[dict[str, Any], bytes, dict[str, Any]]] = {
    "JSON": ({}, _JSON, {}),
    "msgpack": ({"format": "msgpack"}, msgpack.packb(_ENTRY), {}),
    "Avro": ({"format": "avro", "schema_file": "entry.avsc"}, b"\2\4\6", {}),
    "Protobuf": ({"format": "protobuf", "schema_file": "entry.proto"}, b"\x08\1\x10\2\x18\3", {}),
    "plain text": ({"format": "string", "key": "@key", "value": "@value"}, b"1", {}),
    "joined keys and headers": ({"key": ["row", "@header.k"], "value": "is_set"}, _JSON, {}),
    "windows": ({"time": "at"}, _JSON, {**_WINDOW, "group_by": "row"}),
    "tables": ({"latest": ["row", "col"]}, _JSON, {}),
    "change events": ({"cdc": "debezium", "latest": "row"}, _CHANGE, {}),
    "SQL": ({"sql": "SELECT * FROM messages", "fields": _TYPES}, _JSON, {}),
}
_SHAPES: dict[str, dict[str, Any]] = {
    "entries": {},
    "vector": {"key": ["row", "col"]},
    "rows": {"whole": "rows"},
    "columns": {"row": "col", "col": "row", "whole": "columns"},
}


def rehearsals() -> Iterator[tuple[str, Callable[[], None]]]:
    """A name for each job, and the function that runs it."""
    os.environ["SKETCHD_COMPILE"] = "eager"
    for name, (stream, message, keys) in _STREAMS.items():
        yield name, partial(_run, stream, {"plugin": "norm", **keys}, [message] * 20)
    for plugin, methods in installed().plugins.items():
        # With no method named, the default one may start exact, which is other code.
        yield plugin, partial(_run_method, next(iter(methods.values())), {})
        for method, type_ in methods.items():
            yield f"{plugin}/{method}", partial(_run_method, type_, {"method": method})


def _run_method(type_: SketchType, choice: dict[str, str]) -> None:
    sketch = {"plugin": type_.plugin, **choice, **type_.example}
    sketch |= {"input": ["t"] * type_.arity[0], **_WINDOW}  # Some methods need one.
    # A few heavy rows, since some methods treat those apart.
    sizes = [1000 if i < 3 else 1 for i in range(_SIDE)]
    rows = [
        {
            "row": f"r{i}",
            "col": list(range(_SIDE)),
            "value": [size * ((7 * i + 11 * j) ** 2 % 101 - 50) for j in range(_SIDE)],
        }
        for i, size in enumerate(sizes)
    ]
    for shape in (shape for shape in _SHAPES if shape in type_.accepts):
        _run(_SHAPES[shape], sketch, [json.dumps(row).encode() for row in rows])


def _run(stream: dict[str, Any], sketch: dict[str, Any], values: list[bytes]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, schema in _SCHEMAS.items():
            Path(folder, name).write_text(schema)
        tables = {"streams": {"t": stream}, "sketches": {"s": sketch}}
        config = check_config(tables, Path(folder, "job.toml"))
        messages = as_fetched(_PARTITION, values, _TIME)
        reader = StreamReader(config, cast(Log, _OneFetch(messages)), Event())
    state = new_state(config.sketches["s"], {_PARTITION: 0})
    for start, end in (0, len(values) - 1), (len(values) - 1, len(values)):
        state.add(reader.decode(messages.between(start, end)))
    if state.counts["rejected"]:
        raise ValueError("its messages were refused")
    new_state(state.spec, {}).restore(state.copy().serialize())
    for outcome in solve(state.freeze_remaining(), reader, {"s": SketchStatus()}).values():
        if isinstance(outcome, Exception):
            raise outcome


class _OneFetch:
    """As much of a `Log` as a replay uses."""

    def __init__(self, messages: Messages) -> None:
        self._messages = messages

    def describe(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        return {"t": TopicInfo("t", {_PARTITION: 0}, {_PARTITION: self._messages.end})}

    def read(self, start: Offsets, end: Offsets, *_: object) -> Generator[Messages, None, None]:
        yield self._messages

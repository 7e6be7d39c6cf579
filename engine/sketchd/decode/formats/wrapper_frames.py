"""Lets the compiled JSON parser read inside Kafka Connect's `schema`/`payload` wrapper.

Each message repeats its schema byte for byte, so the schema is a prefix that is read only once.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

from sketchd.config import Stream
from sketchd.decode.columns import INT, TEXT
from sketchd.decode.formats.compiled.frames import Frame, Parser, cached_plans
from sketchd.decode.formats.compiled.logical import BASE64_DECIMAL, MAX_SCALE, LogicalType
from sketchd.decode.formats.compiled.parsed import NoPlan
from sketchd.decode.formats.compiled.parser import CompiledParser
from sketchd.decode.formats.envelopes import DECIMAL, WRAPPER
from sketchd.decode.formats.json_loader import parse_json
from sketchd.decode.times import connect
from sketchd.log import Messages

#: How a path starts if it names the wrapper's payload itself.
PAYLOAD = "payload."
_START, _PAYLOAD_START = re.compile(rb'\{"schema": ?'), re.compile(r', ?"payload": ?\{')


class WrapperFrames:
    """Gives the `Frame` of a JSON message, wrapped or not.

    Args:
        paths: Those to read from a record, one for each slot. Under `cdc`, a record is an event.
        stream: Says which fields are numbers or times.
        plain: Reads messages that have no wrapper.
        max_bytes: The limit on a message.
        unwraps: False if every path starts with `PAYLOAD`. Then only the time is converted.
    """

    def __init__(
        self, paths: Sequence[str], stream: Stream, plain: Parser, max_bytes: int, *, unwraps: bool
    ) -> None:
        self._outer = "" if unwraps else PAYLOAD
        self._paths = [path.removeprefix(self._outer) for path in paths]
        self._stream, self._max_bytes = stream, max_bytes
        self._plain, self._plan = Frame(b"", plain), cached_plans(self._payload_parser)

    def __call__(self, messages: Messages, index: int) -> Frame | None:
        data = messages.value(index) or b""
        if not (start := _START.match(data)):
            return self._plain
        try:
            # Latin-1 has a character for each byte, so positions carry over.
            end = json.JSONDecoder().raw_decode(text := data.decode("latin-1"), start.end())[1]
        except (ValueError, RecursionError):
            return None
        if not (payload := _PAYLOAD_START.match(text, end)):
            return None
        return Frame(prefix := data[: payload.end()], self._plan(prefix), b"}}", overlap=1)

    def _payload_parser(self, prefix: bytes) -> Parser:
        try:
            schema = parse_json(prefix + b"}}")["schema"]
        except ValueError:
            raise NoPlan from None
        _require_sound(schema)
        leaves = {path: _leaf(schema, path) for path in self._paths}
        found = {slot: self._conversion(path, leaves) for slot, path in enumerate(self._paths)}
        parser = CompiledParser(
            "json",
            list(enumerate(self._paths)),
            self._max_bytes,
            WRAPPER,
            is_envelope=bool(self._stream.cdc),
            logical={slot: conversion for slot, conversion in found.items() if conversion},
        )
        return lambda messages: parser(messages).one_record_each()

    def _conversion(self, path: str, leaves: dict[str, Any]) -> tuple[int, LogicalType] | None:
        """The kind of cell that the schema gives another meaning, and that meaning."""
        stream, leaf, field = self._stream, leaves[path], self._outer + path
        if stream.cdc:
            image, _, field = path.partition(".")
            field = field if image in ("before", "after") else ""
            if field and leaf != leaves[f"after.{field}"]:
                raise NoPlan
        name = leaf.get("name")
        if name == DECIMAL and not self._outer:
            scale = leaf.get("parameters") and str(leaf["parameters"].get("scale"))
            if scale not in map(str, range(MAX_SCALE + 1)):
                raise NoPlan
            return TEXT, LogicalType(BASE64_DECIMAL, int(scale))
        if field in stream.number_fields:
            if leaf.get("type") == "bytes":
                raise NoPlan
        elif field == stream.time and connect.applies(stream):
            if connect.is_plain(name):
                return None
            if not (count := connect.logical_type(name)):
                raise NoPlan
            return INT, count
        return None


def _require_sound(schema: Any) -> None:
    """The library refuses a message if a part of the schema that its payload uses is malformed."""
    if schema is None:
        return
    if not isinstance(schema, dict) or not isinstance(schema.get("parameters") or {}, dict):
        raise NoPlan
    if not isinstance(members := schema.get("fields") or [], list):
        raise NoPlan
    for inner in (*members, schema.get("items"), schema.get("values")):
        _require_sound(inner)
    if not all(member and isinstance(member.get("field"), str) for member in members):
        raise NoPlan


def _leaf(schema: Any, path: str) -> dict[str, Any]:
    """The schema of a path that leads through structs alone; empty if it has none."""
    for part in path.split("."):
        schema = schema or {}
        members = schema.get("fields") or ()
        found = [m for m in members if m["field"].partition(".")[0] == part]
        is_plain = all(member["field"] == part for member in found) and len(found) <= 1
        if not is_plain or schema.get("items") or schema.get("values"):
            raise NoPlan
        schema = found[0] if found else {}
    return dict(schema)

"""Turns an Avro schema and the wanted paths into the steps of `interpreter`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchd.api.key_ids import SPAN_MASK
from sketchd.decode.columns import CONSTANT, INT, NULL, TEXT
from sketchd.decode.formats.avro import interpreter as op
from sketchd.decode.formats.avro.datum import DatumReader
from sketchd.decode.formats.avro.logical import PREFIX
from sketchd.decode.formats.avro.schema import AvroSchema
from sketchd.decode.formats.compiled import logical
from sketchd.decode.formats.compiled.lanes import LANES, Cursors
from sketchd.decode.formats.compiled.logical import LogicalType
from sketchd.decode.formats.compiled.parsed import NoPlan, Wanted, by_first_part
from sketchd.decode.formats.compiled.schema_plan import Output, SchemaPlan
from sketchd.decode.formats.envelopes import WRAPPER
from sketchd.decode.times import connect
from sketchd.log import Messages
from sketchd.native import Mask

_MAX_STEPS = 2**15
_OPS = {
    **dict.fromkeys(("int", "long"), op.LONG),
    **dict.fromkeys(("string", "bytes"), op.BYTES),
    "fixed": op.FIXED,
    "float": op.FLOAT32,
    "double": op.FLOAT64,
    "boolean": op.BOOLEAN,
    "null": op.SET,
}
_SIZES = {"float": 4, "double": 8, "boolean": 1}
_KINDS = {"int": INT, "long": INT, "string": TEXT, "null": NULL}
_TIMES = {"date": LogicalType(logical.DATE, logical.DAY_NANOS)} | {
    f"{zone}timestamp-{unit}": LogicalType(form, nanoseconds)
    for zone, form in (("", logical.UTC_TIME), ("local-", logical.LOCAL_TIME))
    for unit, nanoseconds in (("millis", 10**6), ("micros", 10**3), ("nanos", 1))
}


class AvroPlan(SchemaPlan):
    """Reads data as `reader` does, into a slot for each path.

    Raises `NoPlan` for a schema that recurses, is no record, or must be resolved to another.
    """

    def __init__(self, reader: DatumReader, paths: Sequence[str]) -> None:
        super().__init__(len(paths))
        self._schema = reader.writer
        root = self._schema.resolve(self._schema.root)
        if self._schema.recurses or not isinstance(root, dict) or "fields" not in root:
            raise NoPlan
        names = _unchanged_fields(self._schema, reader.reader or self._schema)
        if names == WRAPPER:
            raise NoPlan
        wanted = [(slot, path.split(".")) for slot, path in enumerate(paths)]
        self._steps: list[list[int]] = []
        self._add(root, [(slot, parts) for slot, parts in wanted if parts[0] in names], 0)
        self._step(op.END)
        self._plan = np.array(self._steps, np.int64)

    def _interpret(self, messages: Messages, cursors: Cursors, out: Output, missed: Mask) -> int:
        waiting = np.zeros(len(self._plan), np.int64)
        control = op.Control(waiting, np.empty((op.MAX_COUNTERS, LANES), np.int64))
        data, table = messages.data, messages.table
        return op.interpret(data, table, self._plan, control, cursors, out, missed)

    def _step(self, code: int, slot: int = -1, kind: int = 0, argument: int = 0) -> list[int]:
        if len(self._steps) == _MAX_STEPS:
            raise NoPlan
        self._steps.append([code, slot, kind, argument])
        return self._steps[-1]

    def _add(self, schema: Any, wanted: Wanted, depth: int) -> None:
        """Add the steps for one value. `wanted` has the rest of each path that reaches it."""
        schema = self._schema.resolve(schema)
        if isinstance(schema, list):
            self._union(schema, wanted, depth)
            return
        type, slots = schema["type"], [slot for slot, parts in wanted if not parts]
        if "fields" in schema and not slots:
            inner = by_first_part(wanted)
            for field in schema["fields"]:
                self._add(field["type"], inner.get(field["name"], []), depth)
        elif type == "null" and not slots:
            return
        elif len(wanted) != len(slots) or (slots and type not in (*_OPS, "enum")):
            self._step(op.FAIL)
        elif type in ("array", "map"):
            self._blocks(schema, depth)
        elif type == "enum":
            self._step(op.ENUM, slots[0] if slots else -1, CONSTANT, len(schema["symbols"]))
            for symbol in schema["symbols"] * len(slots):
                self._step(op.FAIL, argument=self._renderer.constant(symbol)[1])
        elif (size := schema["size"] if type == "fixed" else _SIZES.get(type, 0)) not in range(
            SPAN_MASK
        ):
            raise NoPlan
        elif not slots:
            self._step(_OPS[type], argument=size)
        elif (kind := self._kind(schema)) is None:
            self._step(op.FAIL)
        else:
            self._step(_OPS[type], slots[0], kind, size)

    def _union(self, branches: list[Any], wanted: Wanted, depth: int) -> None:
        self._step(op.UNION, argument=len(branches))
        rows, exits = [self._step(op.FAIL) for _ in branches], []
        for row, branch in zip(rows, branches, strict=True):
            row[op.ARGUMENT] = start = len(self._steps)
            self._add(branch, wanted, depth)
            if len(self._steps) == start:
                exits.append(row)
            elif row is not rows[-1]:
                exits.append(self._step(op.JUMP))
        for row in exits:
            row[op.ARGUMENT] = len(self._steps)

    def _blocks(self, schema: dict[str, Any], depth: int) -> None:
        if depth == op.MAX_COUNTERS:
            raise NoPlan
        start, block = len(self._steps), self._step(op.BLOCK, kind=depth)
        for part in [schema["items"]] if schema["type"] == "array" else ["bytes", schema["values"]]:
            self._add(part, [], depth + 1)
        self._step(op.REPEAT, kind=depth, argument=start)
        block[op.ARGUMENT] = len(self._steps)

    def _kind(self, schema: dict[str, Any]) -> int | None:
        """The kind of a wanted value's cell, or None if only the library converts it."""
        type, name = schema["type"], schema.get("logicalType", "").removeprefix(PREFIX)
        found = _TIMES.get(name)
        if name == "connect" and connect.is_plain(schema.get("connect.name")):
            name = ""
        elif name == "connect" and type != "string":
            found = connect.logical_type(schema["connect.name"])
        elif name == "decimal" and schema.get("scale", 0) <= logical.MAX_SCALE:
            found = LogicalType(logical.DECIMAL, schema.get("scale", 0))
        elif name == "uuid" and type == "string":
            found = LogicalType(logical.UUID)
        if name or type in ("bytes", "fixed"):
            return self._renderer.logical(found) if found else None
        return _KINDS.get(type, 0)


def _unchanged_fields(writer: AvroSchema, reader: AvroSchema) -> set[str]:
    """The names of the reader's fields. Raises `NoPlan` unless the writer has each just so."""
    written, read = (schema.resolve(schema.root) for schema in (writer, reader))
    if reader is not writer:
        if reader.recurses or not isinstance(read, dict) or read.get("name") != written["name"]:
            raise NoPlan
        types = {field["name"]: field["type"] for field in written["fields"]}
        for field in read["fields"]:
            if field.get("aliases") or not _is_same(
                writer, types.get(field["name"], []), reader, field["type"]
            ):
                raise NoPlan
    return {field["name"] for field in read["fields"]}


def _is_same(writer: AvroSchema, written: Any, reader: AvroSchema, read: Any) -> bool:
    def parts(schema: Any) -> tuple[object, list[Any]]:
        """What a type says itself, and the types within it."""
        if isinstance(schema, list):
            return len(schema), schema
        fields = schema.get("fields", ())
        own = [schema.get(key) for key in ("type", "name", "size", "symbols", "logicalType")]
        own += [(field["name"], field.get("aliases")) for field in fields]
        inner = [schema[key] for key in ("items", "values") if key in schema]
        return own, [*inner, *(field["type"] for field in fields)]

    (ours, within), (theirs, inner) = parts(writer.resolve(written)), parts(reader.resolve(read))
    if isinstance(ours, int) and len(set(map(str, within)) - {"null"}) > 1:
        return False  # The library reads a branch as the first to which it can be promoted.
    pairs = zip(within, inner, strict=False)
    return ours == theirs and all(_is_same(writer, a, reader, b) for a, b in pairs)

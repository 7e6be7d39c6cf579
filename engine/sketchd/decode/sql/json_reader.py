"""Reads ordinary JSON messages into an Arrow table, with no Python object for a message.

It takes only values that plainly are of their declared type. `values` decides on the others.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchd.api.key_ids import SPAN_MASK
from sketchd.decode.columns import ARRAY, ESCAPED, FALSE, FLOAT, INT, MAP, MISSING, NULL, TEXT, TRUE
from sketchd.decode.sql import json_scan
from sketchd.decode.sql.json_scan import Values
from sketchd.decode.sql.types import RANGES, TIMESTAMPS, FieldType
from sketchd.decode.sql.values import EXACT_INTEGERS, FLOAT_DIGITS, MAX_FLOAT
from sketchd.log.messages import VALUE_SIZE, Messages, as_bytes
from sketchd.native import Bytes, Ints, Mask
from sketchd.simd import WIDTH

_SHAPES = {"struct": json_scan.STRUCT, "list": json_scan.LIST, "map": json_scan.ENTRIES}
_DAY = r"[12]\d{3}-\d\d-\d\d"
_LOCAL = _DAY + r"[T ]\d\d:\d\d:\d\d(\.\d{1,9})?"
_OFFSET = r"(Z|[-+][01]\d:[0-5]\d)"
_UUID = "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
#: A message with both of these may be Kafka Connect's wrapper.
_WRAPPER = ("schema", "payload")


class JsonReader:
    """Threads may share it. `has_zone` is as for `values.fitter`."""

    def __init__(self, types: Mapping[str, FieldType], max_bytes: int, has_zone: bool) -> None:
        self.types, self.has_zone, self._max_bytes = types, has_zone, max_bytes
        opaque = FieldType("json", "JSON", pa.null())
        fields = {**types, **{name: opaque for name in _WRAPPER if name not in types}}
        self.nodes = [("", FieldType("struct", "", pa.null(), fields))]
        rows, names = [], bytearray()
        for name, type in self.nodes:  # The list grows, breadth first.
            shape = _SHAPES.get(type.kind, json_scan.SCALAR)
            children = len(self.nodes), len(type.children)
            rows.append((shape, *children, len(names), len(name.encode())))
            names += name.encode()
            self.nodes += type.children.items()
        self.plan, self._names = np.array(rows, np.int64), as_bytes(names + bytes(WIDTH))
        self._items_per_message = 1.0

    def read(self, messages: Messages) -> tuple[Any, Ints, Mask]:
        """A table, the message of each of its rows, and the messages that it does not read."""
        stack, nodes = np.empty((json_scan.MAX_DEPTH, 4), np.int64), len(self.plan)
        room = min(int(self._items_per_message * len(messages)), len(messages.data) // 2) + 1
        while True:
            room = max(room, len(messages) + 1)
            cells, parents = np.empty((2, nodes, room), np.int64)
            kinds, counts = np.zeros((nodes, room), np.uint8), np.zeros(nodes, np.int64)
            names_seen = np.zeros((nodes, *json_scan.NAMES_SEEN), np.int64)
            values = Values(kinds, cells, parents, counts, np.empty(1024, np.uint8), names_seen)
            missed = messages.table[:, VALUE_SIZE] > self._max_bytes
            plan = self.plan, self._names
            json_scan.scan(messages.data, messages.table, *plan, stack, values, missed)
            if values.counts.max() < room:
                break
            room *= 4
        self._items_per_message = 1.2 * values.counts.max() / max(len(messages), 1)
        table, owners = _Assembly(self, values, messages.data, missed).table()
        kept = ~missed[owners]
        is_whole = kept.all() or not table.num_columns
        return table if is_whole else table.filter(kept), owners[kept], missed


class _Assembly:
    """Turns one scan's values into arrays. Marks as `missed` each message with an unclear one."""

    def __init__(self, reader: JsonReader, values: Values, text: Bytes, missed: Mask) -> None:
        self._reader, self._values, self._text, self._missed = reader, values, text, missed

    def table(self) -> tuple[Any, Ints]:
        owners, kinds = self._parents(0), self._values.kinds
        nodes = {name: i for i, name in enumerate(self._reader.nodes[0][1].children, 1)}
        has_both = kinds[[nodes[name] for name in _WRAPPER], : len(owners)].all(axis=0)
        self._missed[owners[has_both]] = True
        arrays = {name: self._array(nodes[name], owners) for name in self._reader.types}
        return pa.table(arrays), owners

    def _parents(self, node: int) -> Ints:
        return self._values.parents[node, : self._values.counts[node]]

    def _array(self, node: int, owners: Ints) -> Any:
        """`owners` gives the message of each of the node's positions."""
        type, used = self._reader.nodes[node][1], slice(len(owners))
        kinds, cells = self._values.kinds[node, used], self._values.cells[node, used]
        if type.children:
            fits = kinds == (ARRAY if type.kind == "list" else MAP)
            array = self._container(node, type, owners, _nulls(fits))
        else:
            if self._missed.any():  # One bad date would send the whole column to the library.
                kinds = np.where(self._missed[owners], MISSING, kinds)
            array, fits = self._scalars(type, kinds, cells)
        if not fits.all():
            self._missed[owners[~fits & (kinds != MISSING) & (kinds != NULL)]] = True
        return array

    def _container(self, node: int, type: FieldType, owners: Ints, nulls: Mask | None) -> Any:
        first = int(self._reader.plan[node, json_scan.FIRST_CHILD])
        children = range(first, first + len(type.children))
        mask = None if nulls is None else pa.array(nulls)
        if type.kind == "struct":
            fields = [self._array(child, owners) for child in children]
            return pa.StructArray.from_arrays(fields, list(type.children), mask=mask)
        parents = self._parents(first)
        lengths = np.bincount(parents, minlength=len(owners))
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        items = [self._array(child, owners[parents]) for child in children]
        if type.kind == "list":
            if "size" in type.details:
                self._missed[owners[lengths != type.details["size"]]] = True
            return pa.LargeListArray.from_arrays(offsets, *items, mask=mask)
        if type.children["key"].kind != "varchar":
            self._missed[owners[parents]] = True
            return pa.array([[]] * len(owners), type.arrow, mask=nulls)
        items[0] = items[0].fill_null("")  # Only messages left to the library have null keys.
        codes = items[0].dictionary_encode().indices.to_numpy()
        entries = np.sort(parents * len(codes) + codes)
        self._missed[owners[entries[1:][entries[1:] == entries[:-1]] // max(len(codes), 1)]] = True
        return pa.MapArray.from_arrays(offsets.astype(np.int32), *items, mask=mask)

    def _scalars(self, type: FieldType, kinds: Bytes, cells: Ints) -> tuple[Any, Mask]:
        """An array that is null wherever a value does not plainly fit, and where one does."""
        is_int = kinds == INT
        if type.kind == "boolean":
            fits = (kinds == TRUE) | (kinds == FALSE)
            return pa.array(kinds == TRUE, mask=_nulls(fits)), fits
        if type.kind in (*RANGES, "float", "double", "decimal"):
            return _numbers(type, is_int, kinds == FLOAT, cells)
        strings, is_text = self._strings(kinds, cells)
        if type.kind == "varchar":
            if is_int.any():
                strings = pc.if_else(is_int, pa.array(cells).cast(type.arrow), strings)
            return strings, is_text | is_int
        array = _parsed(type, strings, self._reader.has_zone)
        return array, array.is_valid().to_numpy(zero_copy_only=False)

    def _strings(self, kinds: Bytes, cells: Ints) -> tuple[Any, Mask]:
        is_text, offsets = (kinds == TEXT) | (kinds == ESCAPED), np.zeros(len(kinds) + 1, np.int64)
        out = np.empty((cells & SPAN_MASK).sum(where=is_text) + WIDTH, np.uint8)
        if is_text.any():
            json_scan.write_strings(self._text, kinds, cells, offsets, out)
        validity = None if is_text.all() else pa.py_buffer(np.packbits(is_text, bitorder="little"))
        buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(out)]
        return pa.Array.from_buffers(pa.large_string(), len(kinds), buffers), is_text


def _nulls(fits: Mask) -> Mask | None:
    """Arrow and DuckDB are both much faster with no mask than with an empty one."""
    return None if fits.all() else ~fits


def _numbers(type: FieldType, is_int: Mask, is_float: Mask, cells: Ints) -> tuple[Any, Mask]:
    fits = is_int | is_float
    floats = cells.view(np.float64) if is_float.all() else cells.astype(np.float64)
    if not (is_float.all() or is_int.all()):
        floats = np.where(is_float, cells.view(np.float64), floats * is_int)
    if type.kind in ("float", "double"):
        fits &= np.abs(floats) <= (MAX_FLOAT if type.kind == "float" else np.inf)
        return pa.array(floats, mask=_nulls(fits)), fits
    if type.kind == "decimal":
        unit, digits = 10.0 ** type.details["scale"], min(type.details["precision"], FLOAT_DIGITS)
        whole = np.rint(floats * unit)
        fits &= (np.abs(whole) < 10**digits) & (whole / unit == floats) & (unit <= 1e22)
        low = np.where(fits, whole, 0).astype(np.int64)
        buffers = np.packbits(fits, bitorder="little"), np.stack([low, low >> 63], axis=1)
        return pa.Array.from_buffers(type.arrow, len(low), [*map(pa.py_buffer, buffers)]), fits
    is_whole = is_float & (np.abs(floats) < EXACT_INTEGERS) & (floats == np.rint(floats))
    integers = np.where(is_int, cells, np.where(is_whole, floats, 0).astype(np.int64))
    least, greatest = RANGES[type.kind]
    fits = (is_int | is_whole) & (integers >= least) & (integers <= greatest)
    return pa.array(integers, mask=_nulls(fits)).cast(type.arrow), fits


def _parsed(type: FieldType, strings: Any, has_zone: bool) -> Any:
    def matching(pattern: str) -> Any:
        return pc.if_else(pc.match_substring_regex(strings, f"^{pattern}$"), strings, None)

    try:
        if type.kind == "enum":
            known = pa.array(type.details["values"], type.arrow)
            return pc.if_else(pc.is_in(strings, known), strings, None)
        if type.kind == "uuid":
            return matching(_UUID)
        if type.kind == "date":
            return matching(_DAY).cast(type.arrow)
        if type.kind in TIMESTAMPS:
            local = matching(_LOCAL).cast(pa.timestamp("ns"))
            offset = matching(_LOCAL + _OFFSET).cast(pa.timestamp("ns", "UTC")).cast(local.type)
            chosen = offset if type.kind == "timestamptz" else local
            moments = chosen if has_zone else pc.coalesce(local, offset)
            return pc.floor_temporal(moments, unit="microsecond").cast(type.arrow)
    except pa.ArrowInvalid:
        pass  # Such as 30 February. Arrow does not say which value it was.
    return pa.nulls(len(strings), type.arrow)

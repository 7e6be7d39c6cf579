"""Turns a Protobuf message type and the wanted paths into the tables of `interpreter`."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from google.protobuf.descriptor import Descriptor, FieldDescriptor

from sketchd.decode.columns import MISSING
from sketchd.decode.formats.compiled.lanes import Cursors
from sketchd.decode.formats.compiled.logical import UTC_TIME, LogicalType
from sketchd.decode.formats.compiled.parsed import NoPlan, Wanted, by_first_part
from sketchd.decode.formats.compiled.schema_plan import Output, SchemaPlan
from sketchd.decode.formats.envelopes import WRAPPER
from sketchd.decode.formats.protobuf import interpreter as op
from sketchd.decode.formats.protobuf import well_known
from sketchd.decode.formats.protobuf.records import Converters
from sketchd.decode.formats.protobuf.wire import WireParser, is_repeated
from sketchd.log import Messages
from sketchd.native import Mask

#: Fields and enum values with higher numbers are left to the library.
_MAX_NUMBER = 4095
_F = FieldDescriptor
#: The wire type of each type, and how a wanted value of it is read.
_TYPES = {
    _F.TYPE_DOUBLE: (op.FIXED64, op.DOUBLE),
    _F.TYPE_FLOAT: (op.FIXED32, op.SINGLE),
    _F.TYPE_INT64: (op.VARINT, op.INT64),
    _F.TYPE_UINT64: (op.VARINT, op.UINT64),
    _F.TYPE_INT32: (op.VARINT, op.INT32),
    _F.TYPE_UINT32: (op.VARINT, op.UINT32),
    _F.TYPE_SINT64: (op.VARINT, op.SINT64),
    _F.TYPE_SINT32: (op.VARINT, op.SINT32),
    _F.TYPE_FIXED64: (op.FIXED64, op.UINT64),
    _F.TYPE_FIXED32: (op.FIXED32, op.UINT32),
    _F.TYPE_SFIXED64: (op.FIXED64, op.INT64),
    _F.TYPE_SFIXED32: (op.FIXED32, op.INT32),
    _F.TYPE_BOOL: (op.VARINT, op.BOOL),
    _F.TYPE_ENUM: (op.VARINT, op.ENUM),
    _F.TYPE_STRING: (op.LENGTH, op.STRING),
    _F.TYPE_BYTES: (op.LENGTH, op.FAIL),
    _F.TYPE_MESSAGE: (op.LENGTH, op.MESSAGE),
    _F.TYPE_GROUP: (op.GROUP, op.FAIL),
}
_UNKNOWN, _REFUSED = ([action, op.NO_WIRE, 0, 0, 0, 0, 0] for action in (op.UNKNOWN, op.FAIL))


class ProtobufPlan(SchemaPlan):
    """Reads messages of one type, into a slot for each path. Threads may share it.

    Raises `NoPlan` for a path that meets a list or a map, or ends at a message.

    Args:
        descriptor: The type.
        paths: The fields to read.
        series_from: If a message may also be a length-delimited series, the size of its prefix.
    """

    def __init__(self, descriptor: Descriptor, paths: Sequence[str], series_from: int | None):
        if _is_one_value(descriptor) or WRAPPER.issubset(descriptor.fields_by_name):
            raise NoPlan
        super().__init__(len(paths))
        self._series_from = series_from
        self._nodes: list[list[int]] = []
        self._fields: list[list[int]] = []
        self._constants: list[tuple[int, int, int]] = []
        #: The nodes that only check a type's structure, by its name.
        self._checking: dict[str, int] = {}
        self._groups: dict[Hashable, int] = {}
        self._node(descriptor, [(slot, path.split(".")) for slot, path in enumerate(paths)])
        constants = np.array(self._constants, np.int64).reshape(-1, 3)
        nodes, fields = np.array(self._nodes), np.array(self._fields)
        self._plan = op.Tables(nodes, fields, constants)

    def _interpret(self, messages: Messages, cursors: Cursors, out: Output, missed: Mask) -> int:
        data, table = messages.data, messages.table
        count = op.interpret(data, table, self._plan, op.new_stack(), cursors, out, missed)
        if self._series_from is not None:
            op.mark_possible_series(data, table, self._series_from, missed)
        return count

    def _node(self, descriptor: Descriptor, wanted: Wanted) -> int:
        if not wanted and descriptor.full_name in self._checking:
            return self._checking[descriptor.full_name]
        node = len(self._nodes)
        if not wanted:  # Before its fields, one of which may have this type.
            self._checking[descriptor.full_name] = node
        by_name, defaults = self._wanted_fields(descriptor, wanted)
        highest = max(descriptor.fields_by_number, default=0)
        first, known = len(self._fields), min(highest, _MAX_NUMBER)
        self._nodes.append([first, first + known + 1, len(self._constants), len(defaults)])
        self._constants += defaults
        self._fields += [_REFUSED, *[_UNKNOWN] * known, _REFUSED if highest > known else _UNKNOWN]
        for field in descriptor.fields:
            if field.number <= known:
                row = self._field(field, by_name.get(field.name, []))
                # A second message would merge with the first, and a oneof's member clears the rest.
                oneof = field.containing_oneof
                if oneof and any(member.name in by_name for member in oneof.fields):
                    row[op.EXCLUSIVE] = self._group((node, oneof.name))
                elif field.name in by_name and row[op.ACTION] in (op.MESSAGE, op.SECONDS, op.NANOS):
                    row[op.EXCLUSIVE] = self._group((node, field.number))
                self._fields[first + field.number] = row
        return node

    def _wanted_fields(
        self, descriptor: Descriptor, wanted: Wanted
    ) -> tuple[dict[str, Wanted], list[tuple[int, int, int]]]:
        """The paths by field, and the constants for the slots that an empty message fills."""
        name, ends_here = descriptor.full_name, [slot for slot, parts in wanted if not parts]
        if not wanted:
            return {}, []
        if _is_one_value(descriptor) != bool(ends_here) or (ends_here and len(wanted) > 1):
            raise NoPlan
        if name == well_known.TIMESTAMP:
            kind = self._renderer.logical(LogicalType(UTC_TIME, 1000))
            return {"seconds": wanted, "nanos": wanted}, [(ends_here[0], kind, 0)]
        convert = Converters(is_tabular=False, keeps_bytes=False).message(descriptor)
        empty = convert(WireParser(descriptor).parse(b""))
        if name in well_known.WRAPPERS:
            return {"value": wanted}, [(ends_here[0], *self._renderer.constant(empty))]
        if ends_here:
            raise NoPlan
        by_name = by_first_part(wanted)
        if any(map(is_repeated, (f for f in descriptor.fields if f.name in by_name))):
            raise NoPlan
        slots = [(slot, parts[0]) for slot, parts in wanted if len(parts) == 1]
        return by_name, [(s, *self._renderer.constant(empty[n])) for s, n in slots if n in empty]

    def _field(self, field: Any, wanted: Wanted) -> list[int]:
        wire, action = _TYPES[field.type]
        slot, target, count = wanted[0][0] if wanted else 0, 0, 0
        if action == op.MESSAGE:
            target = self._node(field.message_type, wanted)
        elif not wanted:
            action = op.SKIP
        elif len(wanted) > 1 or wanted[0][1]:
            raise NoPlan
        elif field.containing_type.full_name == well_known.TIMESTAMP:
            action = op.SECONDS if field.name == "seconds" else op.NANOS
        elif action == op.ENUM:
            # Of two aliases, the first names the number.
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            target, count = len(self._constants), min(max(names), _MAX_NUMBER) + 1
            self._constants += [
                (slot, *self._renderer.constant(names[n])) if n in names else (slot, MISSING, 0)
                for n in range(count)
            ]
        return [action, wire, is_repeated(field), 0, slot, target, count]

    def _group(self, owner: Hashable) -> int:
        if len(self._groups) == op.MAX_GROUPS:
            raise NoPlan
        return self._groups.setdefault(owner, 1 + len(self._groups))


def _is_one_value(descriptor: Descriptor) -> bool:
    return descriptor.full_name in (*well_known.WRAPPERS, *well_known.CONVERTERS)

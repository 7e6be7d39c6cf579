"""The Arrow types of an Avro schema's fields, for queries."""

from functools import reduce
from typing import Any

import pyarrow as pa

from sketchd.decode.formats.avro.logical import PREFIX

_TYPES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    # 64 bits throughout, so that a product of two fields neither overflows nor rounds early.
    **dict.fromkeys(("int", "long"), pa.int64()),
    **dict.fromkeys(("float", "double", "wide-decimal"), pa.float64()),
    **dict.fromkeys(("string", "enum", "uuid", "connect"), pa.string()),
    **dict.fromkeys(("bytes", "fixed"), pa.binary()),
    "date": pa.date32(),
    **dict.fromkeys(("time-millis", "time-micros"), pa.time64("us")),
    **{f"timestamp-{unit}": pa.timestamp("us", "UTC") for unit in ("millis", "micros", "nanos")},
    **{f"local-timestamp-{unit}": pa.timestamp("us") for unit in ("millis", "micros", "nanos")},
}


def arrow_schema(root: Any, named: dict[str, Any]) -> pa.Schema:
    """A record's fields, less those that no column can hold. Any other datum is "@value"."""
    found = _type(root, named, ())
    if found is not None and pa.types.is_list(found) and pa.types.is_struct(found.value_type):
        found = found.value_type
    if found is None:
        return pa.schema([])
    return pa.schema(list(found) if pa.types.is_struct(found) else [("@value", found)])


def _type(schema: Any, named: dict[str, Any], within: tuple[str, ...]) -> pa.DataType | None:
    """None for a record inside itself, an empty record, and a union of unlike types."""
    if isinstance(schema, list):
        return reduce(_merged, (_type(branch, named, within) for branch in schema), pa.null())
    if isinstance(schema, str):
        return _type(named[schema], named, within) if schema in named else _TYPES[schema]
    if "fields" in schema:
        if schema["name"] in within:
            return None
        within = (*within, schema["name"])
        return _struct({f["name"]: _type(f["type"], named, within) for f in schema["fields"]})
    if schema["type"] in ("array", "map"):
        is_array = schema["type"] == "array"
        if (inner := _type(schema["items" if is_array else "values"], named, within)) is None:
            return None
        return pa.list_(inner) if is_array else pa.map_(pa.string(), inner)
    name = schema.get("logicalType", schema["type"]).removeprefix(PREFIX)
    if name == "decimal":
        return pa.decimal128(38, schema.get("scale", 0))
    return _TYPES[name]


def _merged(first: pa.DataType | None, second: pa.DataType | None) -> pa.DataType | None:
    if first is None or second is None:
        return None
    if first == second or pa.types.is_null(second):
        return first
    if pa.types.is_null(first):
        return second
    if {first, second} == {pa.int64(), pa.float64()}:
        return pa.float64()
    if pa.types.is_struct(first) and pa.types.is_struct(second):
        fields = {field.name: field.type for field in first}
        for field in second:
            fields[field.name] = _merged(fields.get(field.name, pa.null()), field.type)
        return _struct(fields)
    return None


def _struct(fields: dict[str, pa.DataType | None]) -> pa.DataType | None:
    typed = [(name, type) for name, type in fields.items() if type is not None]
    return pa.struct(typed) if typed else None

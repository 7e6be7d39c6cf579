"""The types that `fields` may declare, and how each is laid out in Arrow."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import duckdb
import pyarrow as pa

from sketchd.decode.sql.database import explain, parse_type
from sketchd.errors import ConfigError, suggest

_BITS = {"tinyint": 8, "smallint": 16, "integer": 32, "bigint": 64, "hugeint": 128}
#: The least and greatest value of each integer type.
RANGES = {
    **{name: (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for name, bits in _BITS.items()},
    **{f"u{name}": (0, 2**bits - 1) for name, bits in _BITS.items()},
}
TIMESTAMPS = ("timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns", "timestamptz")
# DuckDB casts each of these to the declared type. Values are checked first, so no cast can fail.
_ARROW = {
    **dict.fromkeys(RANGES, pa.int64()),
    **dict.fromkeys(("ubigint", "hugeint", "uhugeint"), pa.large_string()),
    **dict.fromkeys(("varchar", "json", "uuid", "enum"), pa.large_string()),
    **dict.fromkeys(("float", "double"), pa.float64()),
    **dict.fromkeys(TIMESTAMPS, pa.timestamp("us")),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "time": pa.time64("us"),
    "blob": pa.large_binary(),
}
_NAMES = [*_ARROW, "decimal", "struct", "map"]
_FAMILIAR = {"number": "DOUBLE", "str": "VARCHAR", "object": "STRUCT(name TYPE)", "array": "TYPE[]"}


@dataclass(frozen=True)
class FieldType:
    """`children` holds a struct's fields, a list's "item", or a map's "key" and "value".

    `details` holds a decimal's precision and scale, an enum's values, or an array's size.
    """

    kind: str
    sql: str
    arrow: Any
    children: dict[str, "FieldType"] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


def declared_types(fields: Mapping[str, str]) -> dict[str, FieldType]:
    types: dict[str, FieldType] = {}
    for name, text in fields.items():
        if twin := next((other for other in types if other.lower() == name.lower()), None):
            raise ConfigError(f"fields: {twin!r} and {name!r} are one name to SQL; remove one")
        try:
            types[name] = field_type(parse_type(text))
        except duckdb.Error as error:
            raise ConfigError(f"fields.{name}: {_not_a_type(text, explain(error))}") from None
        except ConfigError as error:
            raise ConfigError(f"fields.{name}: {error}") from None
    return types


def field_type(type: Any) -> FieldType:
    """From one of DuckDB's types."""
    sql = str(type)
    kind = {"JSON": "json", "TIMESTAMP WITH TIME ZONE": "timestamptz"}.get(sql, type.id)
    if sql == '"NULL"':  # Avro has fields that are always null.
        kind, sql = "varchar", "VARCHAR"
    if kind in ("struct", "map"):
        children = {name: field_type(child) for name, child in type.children}
        layouts = {name: child.arrow for name, child in children.items()}
        arrow = pa.struct(layouts) if kind == "struct" else pa.map_(*layouts.values())
        return FieldType(kind, sql, arrow, children)
    details = dict(type.children) if kind in ("list", "array", "decimal", "enum") else {}
    if kind in ("list", "array"):
        item = field_type(details.pop("child"))
        return FieldType("list", sql, pa.large_list(item.arrow), {"item": item}, details)
    if kind == "decimal":
        return FieldType(kind, sql, pa.decimal128(**details), details=details)
    if kind not in _ARROW:
        raise ConfigError(f"a field cannot be {sql}. Declare it as VARCHAR, and cast it in `sql`")
    return FieldType(kind, sql, _ARROW[kind], details=details)


def _not_a_type(text: str, said: str) -> str:
    unknown = re.search(r'Type with name "?(\w+)', said)
    if not unknown:
        return f"{text!r} is not a type ({said}). Write one such as STRUCT(sku VARCHAR, n DOUBLE)[]"
    name = unknown[1]
    if name.lower() in _FAMILIAR:
        return f"unknown type {name!r}. Did you mean {_FAMILIAR[name.lower()]!r}?"
    hint = re.sub(r"'\w+'", lambda match: match[0].upper(), suggest(name, _NAMES))
    return f"unknown type {name!r}. {hint}"

"""Message types that are read as one value. Each takes a message from `WireParser`."""

import json
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

from sketchd.decode.formats.unreadable import Unreadable

TIMESTAMP, DURATION = "google.protobuf.Timestamp", "google.protobuf.Duration"
DECIMAL = "confluent.type.Decimal"
WRAPPERS = {
    f"google.protobuf.{name}Value"
    for name in ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def text(data: bytes) -> str:
    """Bad UTF-8 becomes lone surrogates, which are refused later only in a field that is read."""
    return data.decode(errors="surrogateescape")


def _timestamp(message: Any) -> datetime | Unreadable:
    try:
        return _EPOCH + timedelta(seconds=message.f1, microseconds=message.f2 // 1000)
    except OverflowError:
        return Unreadable("a timestamp out of range")


def _decimal(message: Any) -> Decimal | Unreadable:
    try:
        return Decimal(f"{int.from_bytes(message.f1, signed=True)}e{-message.f3}")
    except (ArithmeticError, ValueError):
        return Unreadable("a decimal out of range")


def _decimal_as_float(message: Any) -> float | Unreadable:
    return float(value) if isinstance(value := _decimal(message), Decimal) else value


def _struct(message: Any) -> dict[str, Any]:
    return {text(entry.f1): _value(entry.f2) for entry in message.f1}


def _list(message: Any) -> list[Any]:
    return [_value(item) for item in message.f1]


def _value(message: Any) -> Any:
    # A Value is a oneof of null, number, string, bool, Struct and list, numbered from 1.
    for field, value in message.ListFields():
        return (lambda _: None, float, text, bool, _struct, _list)[field.number - 1](value)
    return None


def _as_json(convert: Callable[[Any], Any]) -> Callable[[Any], str]:
    return lambda message: json.dumps(convert(message), ensure_ascii=False)


JSON_LIKE: dict[str, Callable[[Any], Any]] = {
    "google.protobuf.Struct": _struct,
    "google.protobuf.ListValue": _list,
    "google.protobuf.Value": _value,
}
CONVERTERS: dict[str, Callable[[Any], Any]] = {
    TIMESTAMP: _timestamp,
    DURATION: lambda message: message.f1 + message.f2 / 1e9,
    DECIMAL: _decimal,
    **JSON_LIKE,
}
#: A column has one type, but each decimal has its own scale, and each Struct its own fields.
TABULAR_CONVERTERS = {
    **CONVERTERS,
    DECIMAL: _decimal_as_float,
    **{name: _as_json(convert) for name, convert in JSON_LIKE.items()},
}

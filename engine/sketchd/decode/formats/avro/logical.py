"""Logical types that never raise, so that a field which is not read refuses no message.

They are registered with fastavro under names of their own, which leaves its other users alone.
"""

import math
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from fastavro.read import LOGICAL_READERS

from sketchd.decode.formats.unreadable import Unreadable
from sketchd.decode.times.connect import from_logical

PREFIX = "sketchd-"
#: The most digits that a query's DECIMAL holds.
_SQL_DIGITS = 38
_UTC, _LOCAL = datetime(1970, 1, 1, tzinfo=UTC), datetime(1970, 1, 1)
# fastavro leaves these as integers, which configs may use as keys or values.
_NANOS = ("timestamp-nanos", "local-timestamp-nanos")
_Convert = Callable[[Any, dict[str, Any]], Any]


def mark(schema: dict[str, Any], *, for_sql: bool, is_tabular: bool) -> None:
    """Renames a type's logical type to ours. An invalid one is dropped, for its base type."""
    name = schema.pop("logicalType", None)
    if f"{schema.get('type')}-{PREFIX}{name}" not in LOGICAL_READERS or name in _OWN:
        return
    if name == "decimal":
        if not _is_valid_decimal(schema):
            return
        if is_tabular and schema["precision"] > _SQL_DIGITS:
            name = "wide-decimal"
    elif name == "uuid" and schema.get("size", 16) != 16:
        return
    schema["time-type" if name in _NANOS and not for_sql else "logicalType"] = PREFIX + name


def mark_time(schema: dict[str, Any]) -> None:
    """Has the type of the stream's `time` field read as a time, if it is one."""
    is_text, is_count = schema["type"] == "string", schema["type"] in ("int", "long")
    if "time-type" in schema:
        schema["logicalType"] = schema["time-type"]
    elif is_text or (is_count and from_logical(0, schema.get("connect.name")) != 0):
        schema.setdefault("logicalType", PREFIX + "connect")


def _is_valid_decimal(schema: dict[str, Any]) -> bool:
    precision, scale, size = schema.get("precision"), schema.get("scale", 0), schema.get("size")
    if not (type(precision) is type(scale) is int and precision > 0 and 0 <= scale <= precision):
        return False
    return not isinstance(size, int) or precision <= math.log10(2) * (8 * size - 1)


def _decimal(data: bytes, schema: dict[str, Any]) -> Decimal:
    return Decimal(f"{int.from_bytes(data, signed=True)}e-{schema.get('scale', 0)}")


def _uuid(text: str, _: Any) -> str:
    try:
        return str(UUID(text))
    except ValueError:
        return text


def _timestamp(epoch: datetime, nanoseconds: int) -> _Convert:
    return lambda count, _: epoch + timedelta(microseconds=count * nanoseconds // 1000)


def _time_of_day(microseconds: int) -> _Convert:
    def convert(count: int, _: Any) -> time:
        if not 0 <= count * microseconds < 86_400_000_000:
            raise ValueError
        return (_LOCAL + timedelta(microseconds=count * microseconds)).time()

    return convert


def _register(name: str, bases: str, convert: _Convert) -> None:
    def read(data: Any, writer: Any = None, reader: Any = None) -> Any:
        try:
            return convert(data, writer)
        except (ArithmeticError, ValueError):
            return Unreadable(f"a {name} out of range")

    for base in bases.split():
        LOGICAL_READERS[f"{base}-{PREFIX}{name}"] = read


_OWN = ("connect", "wide-decimal")
_register("connect", "int long string", lambda value, s: from_logical(value, s.get("connect.name")))
_register("wide-decimal", "bytes fixed", lambda data, schema: float(_decimal(data, schema)))
_register("decimal", "bytes fixed", _decimal)
_register("uuid", "string", _uuid)
_register("uuid", "fixed", lambda data, _: str(UUID(bytes=data)))
_register("date", "int", lambda days, _: date(1970, 1, 1) + timedelta(days))
_register("time-millis", "int", _time_of_day(1000))
_register("time-micros", "long", _time_of_day(1))
for _unit, _nanoseconds in (("millis", 10**6), ("micros", 10**3), ("nanos", 1)):
    _register(f"timestamp-{_unit}", "long", _timestamp(_UTC, _nanoseconds))
    _register(f"local-timestamp-{_unit}", "long", _timestamp(_LOCAL, _nanoseconds))

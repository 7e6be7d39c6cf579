"""Kafka Connect's and Debezium's logical types for dates and times."""

from datetime import timedelta
from typing import Any

from sketchd.config import Stream
from sketchd.decode.formats.compiled.logical import LOCAL_MILLIS, UTC_MILLIS, LogicalType
from sketchd.decode.times.zones import EPOCH

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
#: The nanoseconds in one of each type's counts, and its zone. Debezium's columns have none.
_COUNTS = {
    _CONNECT + "Date": (86_400 * 10**9, ""),
    _CONNECT + "Timestamp": (10**6, "Z"),
    _DEBEZIUM + "Date": (86_400 * 10**9, ""),
    _DEBEZIUM + "Timestamp": (10**6, ""),
    _DEBEZIUM + "MicroTimestamp": (10**3, ""),
    _DEBEZIUM + "NanoTimestamp": (1, ""),
}
# These end in Z although their columns have no zone.
_LOCAL_TEXTS = (_DEBEZIUM + "IsoDate", _DEBEZIUM + "IsoTimestamp")
_NOT_INSTANTS = {
    _CONNECT + "Time": "a time of day",
    **{f"{_DEBEZIUM}{kind}Time": "a time of day" for kind in ("", "Micro", "Nano", "Zoned", "Iso")},
    **{_DEBEZIUM + kind: "a duration" for kind in ("MicroDuration", "NanoDuration", "Interval")},
    _DEBEZIUM + "Year": "a year alone",
}


def from_logical(value: Any, schema_name: Any, timespec: str = "milliseconds") -> Any:
    """A time field's value as ISO 8601 text, given the name of its schema."""
    if value is None or not isinstance(schema_name, str):
        return value
    if schema_name in _NOT_INSTANTS:
        return _NOT_INSTANTS[schema_name]
    if schema_name in _LOCAL_TEXTS and isinstance(value, str):
        return value.removesuffix("Z")
    if schema_name in _COUNTS and type(value) is int:
        unit, zone = _COUNTS[schema_name]
        try:
            moment = EPOCH + timedelta(microseconds=value * unit // 1000)
        except OverflowError:  # Such as PostgreSQL's infinity.
            return "a time out of range"
        return moment.isoformat(timespec=timespec) + zone
    return value


def for_stream(value: Any, schema: Any, stream: Stream) -> Any:
    """`from_logical` for the stream's `time`, unless it is also a key or has a `time_unit`."""
    return from_logical(value, schema.get("name")) if schema and applies(stream) else value


def applies(stream: Stream) -> bool:
    return bool(stream.time) and not (stream.time in stream.key_fields or stream.time_unit)


def is_plain(schema_name: Any) -> bool:
    """Whether `from_logical` leaves every value as it is."""
    return schema_name not in (*_COUNTS, *_LOCAL_TEXTS, *_NOT_INSTANTS)


def logical_type(schema_name: str) -> LogicalType | None:
    """What `from_logical` does to a count, for the compiled parsers."""
    if schema_name not in _COUNTS:
        return None
    unit, zone = _COUNTS[schema_name]
    return LogicalType(UTC_MILLIS if zone else LOCAL_MILLIS, unit)


def is_not_an_instant(value: Any) -> bool:
    """Whether `from_logical` gave this for a type that cannot be an event time."""
    return isinstance(value, str) and value in _NOT_INSTANTS.values()

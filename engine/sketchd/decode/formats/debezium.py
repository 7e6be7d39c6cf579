"""Reads a Debezium change event that a library has decoded."""

import base64
from collections.abc import Collection, Sequence
from hashlib import blake2b
from typing import Any

from sketchd.decode.formats.paths import ABSENT, field_value, inner_path

#: What Debezium sends for a large (TOASTed) column that an update did not touch.
PLACEHOLDER = "__debezium_unavailable_value"
_PLACEHOLDER_BYTES = PLACEHOLDER.encode()
_PLACEHOLDERS = (
    PLACEHOLDER,
    _PLACEHOLDER_BYTES,
    base64.b64encode(_PLACEHOLDER_BYTES).decode(),
    [PLACEHOLDER],
    list(_PLACEHOLDER_BYTES),
)
FULL_IDENTITY = (
    "In PostgreSQL, run ALTER TABLE ... REPLICA IDENTITY FULL; in MySQL, set binlog_row_image=FULL"
)
_NO_BEFORE = (
    "the change event has no full `before` image, so the old row cannot be subtracted. "
    f"Set `latest` to the table's key, which needs none. Or: {FULL_IDENTITY}"
)
_SOURCE_FIELDS = (
    *("db", "schema", "table", "name", "connector", "snapshot"),
    *("sequence", "file", "pos", "row", "lsn", "ts_ms"),
)
#: What an event says of itself.
EVENT_FIELDS = ("op", *(f"source.{name}" for name in _SOURCE_FIELDS))


def event_values(event: dict[str, Any]) -> list[Any]:
    """Those of `EVENT_FIELDS`."""
    source = event.get("source")
    source = source if isinstance(source, dict) else {}
    return [event["op"], *(source.get(name, ABSENT) for name in _SOURCE_FIELDS)]


def rows_digest(event: dict[str, Any]) -> int:
    """Stands in for the hash of the message's key, where it has none."""
    rows = ascii((event.get("before"), event.get("after")))
    return int.from_bytes(blake2b(rows.encode(), digest_size=7).digest())


def images(event: Any) -> tuple[Any, Any]:
    """`before` and `after`. Raises if this is no change event of a relational connector."""
    operation = event.get("op") if isinstance(event, dict) else None
    if operation in ("m", "t"):  # A logical decoding message, or a TRUNCATE.
        return None, None
    if operation not in ("c", "r", "u", "d"):
        raise ValueError("it is not a Debezium change event: `op` should be c, r, u, d or t")
    before, after = event.get("before"), event.get("after")
    if not (isinstance(before, dict | None) and isinstance(after, dict | None)):
        raise ValueError("`before` and `after` must be objects, as a relational connector sends")
    if operation != "d" and not after:
        raise ValueError("the change event has no `after` image")
    return before, after


def row_changes(
    event: Any, fields: Sequence[str], defaulted: Collection[str]
) -> list[tuple[Any, float]]:
    """The rows that an event subtracts (-1) and adds (1). `before` must hold all the `fields`."""
    before, after = images(event)
    if event["op"] not in ("u", "d"):
        return [(after, 1)] if after else []
    # A full image has every column, even a NULL one. A default must not stand in for the old value.
    if not before or not all(
        _column(before, field) is not None
        if field in defaulted
        else field_value(before, field) is not ABSENT
        for field in fields
    ):
        raise ValueError(_NO_BEFORE)
    return [(before, -1), (after, 1)] if event["op"] == "u" else [(before, -1)]


def row_state(event: Any, fields: Sequence[str]) -> list[tuple[Any, float]]:
    """For `latest`: the new row (1), or what is known of a deleted one (-1).

    Each field that lies in an unavailable column is given as `PLACEHOLDER`.
    """
    before, after = images(event)
    if event["op"] == "d":
        return [(before or {}, -1)]
    if not after:
        return []
    columns = {field: column for field in fields if (column := _column(after, field))}
    unavailable = [field for field, column in columns.items() if _is_placeholder(after[column])]
    return [({**after, **dict.fromkeys(unavailable, PLACEHOLDER)} if unavailable else after, 1)]


def _is_placeholder(value: Any) -> bool:
    return isinstance(value, str | bytes | list) and value in _PLACEHOLDERS


def _column(image: dict[str, Any], field: str) -> str | None:
    """The table's column in which a field lies."""
    if field in image:
        return field
    path = f"{inner_path(field)}."
    return next((column for column in image if path.startswith(f"{column}.")), None)

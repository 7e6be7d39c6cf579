"""Reads a Debezium change event: its rows, and its place in the database's log."""

import base64
import re
from collections.abc import Collection, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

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
_SEQUENCE = re.compile(r'\[\s*(?:null|"?(\d{1,18})"?)\s*,\s*"?(\d{1,18})"?\s*\]')


class ChangeEvent(NamedTuple):
    """What an event says of itself. A part that its `source` does not give is empty."""

    op: str
    table: str
    connector: str
    #: "first", "true", "last", "incremental" and so on; empty for a streamed change.
    snapshot: str
    #: Rises from each streamed event to the next, or stays equal.
    position: tuple[int, int] | None
    #: The place in the database's log. It orders one row's changes, and a TRUNCATE among them.
    lsn: int | None
    #: When the database committed it, in epoch milliseconds.
    time: int
    has_key: bool
    #: Tells the events of one position apart: a hash of `op` and the key, or else of the rows.
    digest: int


def describe(event: dict[str, Any], key: bytes | None) -> ChangeEvent:
    source = event.get("source")
    source = source if isinstance(source, dict) else {}
    snapshot = str(source.get("snapshot") or "false").lower()
    position, lsn = _position(source)
    if snapshot == "incremental" and position:
        lsn = max(position)  # The row has no place of its own; it is as new as the stream.
    subject = key or (event.get("before"), event.get("after"))
    digest = blake2b(ascii((event["op"], subject)).encode(), digest_size=7).digest()
    return ChangeEvent(
        event["op"],
        ".".join(str(source[part]) for part in ("db", "schema", "table") if source.get(part))[:256],
        str(source.get("connector") or "")[:32],
        snapshot if event["op"] == "r" and snapshot != "false" else "",
        position,
        lsn,
        _integer(source.get("ts_ms")) or 0,
        key is not None,
        int.from_bytes(digest),
    )


def _position(source: dict[str, Any]) -> tuple[tuple[int, int] | None, int | None]:
    if isinstance(text := source.get("sequence"), str) and (found := _SEQUENCE.fullmatch(text)):
        # PostgreSQL: the previous commit's LSN, then this change's. The second alone does not
        # rise, since transactions interleave in the log and are sent in the order of their commits.
        return (int(found[1] or 0), int(found[2])), int(found[2])
    file, at = re.search(r"\.(\d{1,9})$", str(source.get("file"))), _integer(source.get("pos"))
    if file and at is not None:  # MySQL and MariaDB: the binlog's number, a byte, and a row.
        lsn = (int(file[1]) << 32) + at % 2**32
        return (lsn, _integer(source.get("row")) or 0), lsn
    return None, _integer(source.get("lsn"))


def _integer(value: Any) -> int | None:
    return value if type(value) is int and 0 <= value < 2**62 else None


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

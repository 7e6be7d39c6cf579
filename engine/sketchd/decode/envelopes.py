"""Takes records out of Kafka Connect's wrapper and out of Debezium's change events."""

import base64
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from sketchd.decode.tabulate import ABSENT, field_value

_NO_BEFORE = (
    "the change event has no full `before` image, so the old row cannot be subtracted. In "
    "PostgreSQL, run ALTER TABLE ... REPLICA IDENTITY FULL; in MySQL, set binlog_row_image=FULL"
)


def unwrap(message: Any) -> Any:
    """The payload of a `schema`/`payload` wrapper, with its decimals decoded."""
    if isinstance(message, dict) and message.keys() == {"schema", "payload"}:
        payload = _with_decimals(message["payload"], message["schema"])
        return [] if payload is None else payload
    return message


def _with_decimals(value: Any, schema: Any) -> Any:
    if value is None or not isinstance(schema, dict):
        return value
    if schema.get("name") == "org.apache.kafka.connect.data.Decimal" and isinstance(value, str):
        return _decimal(value, schema["parameters"]["scale"])
    if schema.get("type") == "struct":
        schemas = {field["field"]: field for field in schema.get("fields", ())}
        return {name: _with_decimals(inner, schemas.get(name)) for name, inner in value.items()}
    if schema.get("type") == "array":
        return [_with_decimals(inner, schema.get("items")) for inner in value]
    return value


def _decimal(unscaled: str | bytes, scale: int | str) -> Decimal:
    raw = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    return Decimal(f"{int.from_bytes(raw, signed=True)}e{-int(scale)}")


def row_changes(event: Any, fields: Sequence[str]) -> list[tuple[Any, float]]:
    """The rows that a Debezium event subtracts (-1) and adds (1)."""
    operation = event.get("op") if isinstance(event, dict) else None
    if operation == "m":  # A logical decoding message changes no row.
        return []
    if operation == "t":
        raise ValueError("a TRUNCATE does not say which rows went; DELETE them instead")
    if operation not in ("c", "r", "u", "d"):
        raise ValueError("it is not a Debezium change event: `op` should be c, r, u or d")
    before, after = _image(event.get("before")), _image(event.get("after"))
    if operation != "d" and not after:
        raise ValueError("the change event has no `after` image")
    if operation in "cr":
        return [(after, 1)]

    def lacks(image: Any, nothing: Any) -> bool:
        return any(field_value(image, field) is nothing for field in fields)

    if not before or lacks(before, ABSENT) or (operation == "d" and lacks(before, None)):
        raise ValueError(_NO_BEFORE)
    if operation == "d":
        return [(before, -1)]
    if len(before) > 2 and sum(value is not None for value in before.values()) <= 1:
        raise ValueError(_NO_BEFORE)
    # A row with a NULL was never added. An update that fills it in, or empties it, must count.
    return [(image, sign) for image, sign in ((before, -1), (after, 1)) if not lacks(image, None)]


def _image(row: Any) -> dict[str, Any]:
    """A row, with Debezium's variable-scale decimals decoded."""
    return {
        name: _decimal(value["value"], value["scale"])
        if isinstance(value, dict) and value.keys() == {"scale", "value"}
        else value
        for name, value in (row or {}).items()
    }

"""Takes records out of Kafka Connect's wrapper and out of Debezium's change events."""

import base64
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from sketchd.decode.formats.column_builder import ABSENT, field_value

# Decimals deeper than this stay in base64, so that no message can exhaust the stack.
_DECIMAL_DEPTH = 32
_NO_BEFORE = (
    "the change event has no full `before` image, so the old row cannot be subtracted. In "
    "PostgreSQL, run ALTER TABLE ... REPLICA IDENTITY FULL; in MySQL, set binlog_row_image=FULL"
)


def is_wrapped(fields: Sequence[str]) -> bool:
    """Whether these fields are inside any wrapper, rather than naming its parts themselves."""
    return not any(field.partition(".")[0] in ("schema", "payload") for field in fields)


def unwrap(message: Any) -> Any:
    """The payload of a `schema`/`payload` wrapper, with its decimals decoded."""
    if isinstance(message, dict) and message.keys() == {"schema", "payload"}:
        try:
            payload = _with_decimals(message["payload"], message["schema"], _DECIMAL_DEPTH)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"the payload does not fit its Connect schema: {error!r}") from None
        return [] if payload is None else payload
    return message


def scaled(value: Any) -> Any:
    """A decimal, if the value is one of Debezium's that carry their own scale."""
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        try:
            return _decimal(value["value"], value["scale"])
        except (ArithmeticError, TypeError, ValueError):
            pass
    return value


def _with_decimals(value: Any, schema: Any, depth: int) -> Any:
    if not depth or not isinstance(schema, dict):
        return value
    if isinstance(value, str) and schema.get("name") == "org.apache.kafka.connect.data.Decimal":
        return _decimal(value, schema["parameters"]["scale"])
    if isinstance(value, dict):
        # A struct has fields, and a map has one schema for all its values.
        schemas = {field["field"]: field for field in schema.get("fields") or ()}
        return {
            name: _with_decimals(inner, schemas.get(name, schema.get("values")), depth - 1)
            for name, inner in value.items()
        }
    if isinstance(value, list):
        return [_with_decimals(inner, schema.get("items"), depth - 1) for inner in value]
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
    before, after = event.get("before"), event.get("after")
    if not (isinstance(before, dict | None) and isinstance(after, dict | None)):
        raise ValueError("`before` and `after` must be objects, as a relational connector sends")
    if operation != "d" and not after:
        raise ValueError("the change event has no `after` image")
    if operation in "cr":
        return [(after, 1)]

    def lacks(image: Any, nothing: Any) -> bool:
        return any(field_value(image, field) is nothing for field in fields)

    if not before or lacks(before, ABSENT) or _is_only_a_key(before, operation):
        raise ValueError(_NO_BEFORE)
    if operation == "d":
        if lacks(before, None):
            raise ValueError(f"either the row has a NULL and was never added, or {_NO_BEFORE}")
        return [(before, -1)]
    # A row with a NULL was never added. An update that fills it in, or empties it, must count.
    return [(image, sign) for image, sign in ((before, -1), (after, 1)) if not lacks(image, None)]


def _is_only_a_key(before: dict[str, Any], operation: str) -> bool:
    """PostgreSQL pads a key with nulls; in a delete, with "" and 0 where null is not allowed.

    Zeros alone do not tell, since real rows have them.
    """
    values = [scaled(value) for value in before.values()]
    is_padded = operation == "d" and "" in values
    return len(values) > 2 and sum(bool(v) if is_padded else v is not None for v in values) <= 1

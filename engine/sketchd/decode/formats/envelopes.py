"""Takes records out of Kafka Connect's wrapper, and reads its schema and its decimals."""

import base64
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from sketchd.config.streams import MESSAGE_VALUE
from sketchd.decode.formats.paths import inner_path
from sketchd.decode.formats.unreadable import Unreadable

#: The fields of Kafka Connect's wrapper.
WRAPPER = frozenset({"schema", "payload"})
DECIMAL = "org.apache.kafka.connect.data.Decimal"
# Decimals deeper than this stay in base64, so that no message can exhaust the stack.
_DECIMAL_DEPTH = 32


def is_wrapped(fields: Sequence[str]) -> bool:
    """Whether these fields are inside any wrapper, rather than naming its parts themselves."""
    return not any(inner_path(field).partition(".")[0] in WRAPPER for field in fields)


def is_wrapper(message: Any) -> bool:
    return isinstance(message, dict) and message.keys() == WRAPPER


def unwrap(message: Any) -> Any:
    """The payload of a `schema`/`payload` wrapper, with its decimals decoded."""
    if is_wrapper(message):
        try:
            payload = _with_decimals(message["payload"], message["schema"], _DECIMAL_DEPTH)
        except (LookupError, TypeError) as error:
            raise ValueError(f"the payload does not fit its Connect schema: {error!r}") from None
        return [] if payload is None else payload
    return message


def wrapper_schema(wrapper: dict[str, Any]) -> dict[str, Any] | None:
    """A Connect schema of the wrapper itself, for streams that name `payload.a`."""
    schema = wrapper["schema"]
    return {"fields": [{**schema, "field": "payload"}]} if isinstance(schema, dict) else None


def schema_of(schema: Any, path: str) -> dict[str, Any] | None:
    """The part of a Connect schema that describes a path, if there is one."""
    if not isinstance(schema, dict):
        return None
    if path == MESSAGE_VALUE:
        return schema
    if isinstance(inner := schema.get("items") or schema.get("values"), dict):
        rest = path.partition(".")[2]
        return schema_of(inner, rest) if rest else inner
    for member in members if isinstance(members := schema.get("fields"), list) else ():
        name = member.get("field") if isinstance(member, dict) else None
        if path == name:
            return member  # type: ignore[no-any-return]
        if path.startswith(f"{name}.") and (found := schema_of(member, path[len(f"{name}.") :])):
            return found
    return None


def typed_number(field: str, value: Any, schema: dict[str, Any]) -> Any:
    """A number field's value. Text that its schema calls bytes is base64, even if it is digits."""
    if not isinstance(value, str):
        return value
    if schema.get("name") == DECIMAL:
        if isinstance(number := _connect_decimal(value, schema), Unreadable):
            raise ValueError(f"field {field!r} is {number.reason}")
        return number
    if schema.get("type") == "bytes":
        raise ValueError(
            f"field {field!r} is bytes in base64, and its schema gives no scale; "
            "set decimal.handling.mode=string"
        )
    return value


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
    if isinstance(value, str) and schema.get("name") == DECIMAL:
        return _connect_decimal(value, schema)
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


def _connect_decimal(text: str, schema: dict[str, Any]) -> Decimal | Unreadable:
    try:
        return _decimal(text, schema["parameters"]["scale"])
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        return Unreadable(f"a decimal that does not fit its Connect schema: {error!r}")


def _decimal(unscaled: str | bytes, scale: int | str) -> Decimal:
    raw = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    return Decimal(f"{int.from_bytes(raw, signed=True)}e{-int(scale)}")

"""Finds a field by its path in what a library decoded."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sketchd.config.streams import MESSAGE_VALUE
from sketchd.decode.columns import BROKEN_JSON, NESTED
from sketchd.decode.formats.compiled.trie import list_position
from sketchd.decode.formats.json_loader import parse_json
from sketchd.decode.formats.unreadable import Unreadable

#: The value of a field that a record lacks.
ABSENT: Any = object()


@dataclass(frozen=True)
class DeadEnd:
    """The result of a path that cannot be followed. Unlike `ABSENT`, it takes no default."""

    #: NESTED or BROKEN_JSON.
    cause: int


def inner_path(field: str) -> str:
    """A field's path within the message's value: `a` for both `a` and `@value.a`."""
    return field.removeprefix(f"{MESSAGE_VALUE}.")


def field_value(record: dict[str, Any], field: str) -> Any:
    """A field by its very name, or else by its path; `ABSENT` if there is none."""
    if field in record:
        return record[field]
    if "." not in field:
        return ABSENT
    value = _follow(record, field.split("."))
    if value is ABSENT and (path := inner_path(field)) != field:
        return record[path] if path in record else _follow(record, path.split("."))
    return value


@lru_cache(maxsize=8)  # Several fields often lie in one string.
def embedded_json(text: str) -> Any:
    """The object, list or string that a string holds as JSON; or `ABSENT`, or a `DeadEnd`."""
    first = text.lstrip()[:1]
    if first not in ("{", "[", '"'):
        return ABSENT
    try:
        return parse_json(text.encode(errors="surrogatepass"))
    except ValueError:
        # Plain text often starts with a bracket or a quote, but hardly with a brace.
        return DeadEnd(BROKEN_JSON) if first == "{" else ABSENT


def is_text(value: str) -> bool:
    """False for a string with a lone surrogate, which is how loaders mark bytes that are bad."""
    try:
        return value.isascii() or bool(value.encode())
    except UnicodeEncodeError:
        return False


def _follow(value: Any, parts: list[str]) -> Any:
    if not parts:
        return value
    while isinstance(value, str):
        value = embedded_json(value)
    if isinstance(value, dict):
        return _follow_names(value, parts)
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
        if (position := list_position(parts[0])) < 0:
            return DeadEnd(NESTED) if len(value) else ABSENT
        return _follow(value[position], parts[1:]) if position < len(value) else ABSENT
    return value if isinstance(value, Unreadable | DeadEnd) else ABSENT


def _follow_names(record: dict[str, Any], parts: list[str]) -> Any:
    """A name may itself hold dots, so try each way to split the path, shortest name first."""
    result = ABSENT
    for size in range(1, len(parts) + 1):
        if (name := ".".join(parts[:size])) in record:
            value = _follow(record[name], parts[size:])
            if isinstance(value, DeadEnd):
                result = value
            elif value is not ABSENT:
                return value
    return result

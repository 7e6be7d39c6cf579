"""Words the reason why a cell does not fit, with the likely fix."""

import re

from sketchd.api.batch import MAX_VALUE
from sketchd.api.keys import MAX_KEY_BYTES
from sketchd.config import Stream
from sketchd.config.streams import MESSAGE_KEY
from sketchd.decode.columns import (
    BINARY,
    BINARY_NUMBER,
    BROKEN_JSON,
    MISSING,
    NESTED,
    NULL,
    OTHER,
    Columns,
)

A_KEY = f"a string or an integer of at most {MAX_KEY_BYTES} bytes"
A_CATEGORY = f"a string, an integer or a boolean, of under {MAX_KEY_BYTES} bytes with its name"
A_NUMBER = f"a finite number of at most {MAX_VALUE:g}"
A_FLAG = "true or false"
#: A suspect's sentence, for a field's name.
BASE64 = (
    "were refused for what looks like base64 in {!r}. If so, its values that look like digits were "
    "misread too; set the connector's decimal.handling.mode=string, or send the schema"
)

_NO_KEY = "the message's key is missing or is not UTF-8 text"
_KEY_FORMAT = 'If Java wrote it as a number, set key_format to "int", "long" or "double"'
NEEDS_SCALE = "A decimal in base64 needs its schema; or set decimal.handling.mode=string"
_CAUSES = {
    NESTED: "It is or lies in a list or a map: name one position or field, or unnest it with `sql`",
    BROKEN_JSON: "It lies in a string that is not valid JSON",
    BINARY: "It is not UTF-8 text",
    BINARY_NUMBER: "It is not UTF-8 text",
}
_BASE64 = re.compile(r"([A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}([A-Za-z0-9+/]{2}|[A-Za-z0-9+/]=|==)")
_WORD = re.compile(r"[A-Z]?[a-z]+|NULL|NONE|[-+]?[0-9]+[eE][-+]?[0-9]+")


def misfit(
    stream: Stream, field: str, columns: Columns, slot: int, record: int, expected: str
) -> str:
    kind, value = columns.kinds[slot, record], columns.value(slot, record)
    cause = int(columns.cells[slot, record]) if kind == OTHER else 0
    if field == MESSAGE_KEY and (kind == MISSING or cause in (BINARY, BINARY_NUMBER)):
        return f"{_NO_KEY}. {_KEY_FORMAT}" if cause == BINARY_NUMBER else _NO_KEY
    hint = _CAUSES.get(cause)
    if kind in (MISSING, NULL):
        hint = "Check its name, or give it a value in `defaults`"
    elif isinstance(value, str):
        if field == MESSAGE_KEY and not stream.key_format and len(value.encode()) in (4, 8):
            hint = _KEY_FORMAT
        elif expected == A_NUMBER and (stream.cdc or looks_like_base64(value)):
            hint = NEEDS_SCALE
        if expected == A_NUMBER and stream.columns and not looks_like_base64(value):
            hint = hint or "If it is a category, move it from `columns` to `categories`"
    reason = f"field {field!r} is {columns.describe(slot, record)}; expected {expected}"
    return f"{reason}. {hint}" if hint else reason


def looks_like_base64(value: object) -> bool:
    """Whether text may be a decimal's bytes. Words such as "none" fit the alphabet by chance."""
    return isinstance(value, str) and bool(_BASE64.fullmatch(value)) and not _WORD.fullmatch(value)

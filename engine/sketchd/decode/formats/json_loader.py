"""JSON by library: msgspec for strict JSON, and the standard library for what is nearly JSON.

A flaw in a field that is not read must not refuse a message. So NaN, Infinity and 1e999 are read
as floats that are not finite, and a flawed string is given a lone surrogate. Strict JSON yields
neither, which lets the caller refuse them in the fields that it reads.
"""

import codecs
import json
import math
import re
from functools import partial
from typing import Any

import msgspec

from sketchd.decode.formats.nesting import MAX_NESTING, within_depth

_STRING_OR_NON_FINITE = re.compile(
    r'"(?:[^"\\]++|\\.)*+"?|(?P<non_finite>[-+]?(?i:nan|inf(?:inity)?))', re.DOTALL
)
_ESCAPE_OR_FLAW = re.compile(r'(\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})|[\\\x00-\x1f]')
_PADDING = re.compile(r"[\0 \t\r\n]*")
_SURROGATE = "\udcff"
# Python refuses to convert longer integers.
_MAX_DIGITS = 4300


class JsonLines(list[Any]):
    """The values of a text that holds several, as opposed to one value that is a list."""


def load_json(data: bytes) -> Any:
    """A message's content, after any registry prefix or byte-order mark."""
    has_long_id = len(data) >= 9 and data.startswith(bytes(6))
    return parse_json(data[9 if has_long_id else 5 :] if data[:1] == b"\0" else data)


def parse_json(data: bytes) -> Any:
    text = data.removeprefix(codecs.BOM_UTF8)
    may_be_deep = text.count(b"[") + text.count(b"{") > MAX_NESTING
    try:
        if may_be_deep:
            return within_depth(lambda: msgspec.json.decode(text))
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return _parse_leniently(text.decode(errors="surrogateescape"))


def _parse_leniently(text: str) -> Any:
    text = _STRING_OR_NON_FINITE.sub(_mark_flaws, text)
    values, at = JsonLines(), len(text) - len(text.lstrip(" \t\r\n"))

    def next_value(start: int) -> Any:
        nonlocal at
        value, at = _DECODER.raw_decode(text, start)
        return value

    while not values or at < len(text):
        values.append(within_depth(partial(next_value, at)))
        gap = _PADDING.match(text, at)[0]  # type: ignore[index]
        at += len(gap)
        # Without this, 2026-03-04 would be read as several numbers.
        if at < len(text) and "\n" not in gap and not isinstance(values[-1], dict | list):
            raise json.JSONDecodeError("Extra data", text, at)
    return values if len(values) > 1 else values[0]


def _mark_flaws(token: re.Match[str]) -> str:
    if token["non_finite"]:
        return "NaN" if token[0][-1] in "nN" else "Infinity"
    return _ESCAPE_OR_FLAW.sub(lambda found: found[1] or _SURROGATE, token[0])


_DECODER = json.JSONDecoder(parse_int=lambda s: int(s) if len(s) <= _MAX_DIGITS else math.inf)

"""How the producer checks a block, and writes it as a message."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from typing import Any

import msgpack
import numpy as np

from sketchd import packing
from sketchd.api.batch import MAX_VALUE
from sketchd.api.keys import Keys
from sketchd.config import Stream
from sketchd.decode.formats.unreadable import Unreadable
from sketchd.decode.mapping.conversions import MAX_FLOAT_KEY
from sketchd.errors import InputError
from sketchd.output.estimate import encode


def encode_message(content: Any, format: str) -> bytes:
    """JSON or msgpack. NaN and bad text stay as they are, for the engine to judge."""
    if format != "json":
        packed: bytes = msgpack.packb(content, default=_as_msgpack, unicode_errors="surrogatepass")
        return packed
    with suppress(TypeError, UnicodeEncodeError):
        # This faster encoder writes NaN as null, which `defaults` would then fill.
        if b"null" not in (strict := encode(content)):
            return strict
    return json.dumps(content, separators=(",", ":"), default=_as_json).encode()


def packable(name: str, value: Any) -> Any:
    """Arrays of numbers in 32 bits where that holds them exactly; other arrays as lists."""
    if isinstance(value, str | bytes):
        return value
    if isinstance(value, Sequence):
        return list(value)
    array = np.asarray(value)
    if array.ndim > 1:
        raise InputError(f"{name!r} has the shape {array.shape}; a block's arrays must be flat")
    if array.dtype.kind == "M":
        array = np.asarray(np.datetime_as_string(array, "ms"))
    if array.ndim == 0 or array.dtype.kind not in "iuf":
        return array.tolist()
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = array.astype("<f4" if array.dtype.kind == "f" else "<i4")
    return narrow if np.array_equal(narrow, array) else array.astype(f"<{array.dtype.kind}8")


def check_block(stream: Stream, fields: dict[str, Any]) -> None:
    """The engine would refuse a whole message for one bad key or number, so refuse it here."""
    for name in fields.keys() & {*stream.key_fields, *stream.number_fields}:
        values = fields[name] if isinstance(fields[name], list | np.ndarray) else [fields[name]]
        if isinstance(values, list) and name in stream.defaults:
            values = [value for value in values if value is not None]
        if name in stream.key_fields:
            _check_keys(values)
        if name in stream.number_fields and not _are_numbers(values):
            raise InputError(f"{name!r} must hold finite numbers of at most {MAX_VALUE:g}")


def _check_keys(keys: Any) -> None:
    """As `Keys.of`, but booleans and whole numbers such as 7.0 pass too."""
    if isinstance(keys, list):
        keys = [key for key in keys if not _is_whole(key)]
    elif keys.dtype.kind == "f":
        keys = keys[(np.abs(keys) > MAX_FLOAT_KEY) | (keys != np.floor(keys))].tolist()
    Keys.of(keys)


def _is_whole(key: Any) -> bool:
    is_number = isinstance(key, bool | float | np.bool_ | np.floating)
    return is_number and abs(float(key)) <= MAX_FLOAT_KEY and float(key).is_integer()


def _are_numbers(values: Any) -> bool:
    if isinstance(values, list):
        values = [v for v in values if not (isinstance(v, str) and v.lower() in ("true", "false"))]
    try:
        return bool((np.abs(np.asarray(values, np.float64)) <= MAX_VALUE).all())
    except (OverflowError, TypeError, ValueError):
        return False


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return math.nan if isinstance(value, Unreadable) else json.loads(encode(value))


def _as_msgpack(value: Any) -> Any:
    if isinstance(value, Unreadable):
        return math.nan
    if isinstance(value, np.ndarray):
        return msgpack.unpackb(packing.pack(value))  # As an extension.
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int | Decimal | date):  # The engine reads these from text.
        return str(value)
    raise InputError(f"a message cannot hold a {type(value).__name__}")

"""Fits a decoded value to its declared type, or says why it does not fit. Nothing is guessed."""

import json
import math
import re
from collections.abc import Callable
from datetime import UTC, date, datetime, time
from decimal import Context, Decimal, Inexact, InvalidOperation
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np

from sketchd.decode.formats.envelopes import scaled
from sketchd.decode.formats.paths import ABSENT, DeadEnd, embedded_json
from sketchd.decode.formats.unreadable import Unreadable
from sketchd.decode.mapping.reasons import NEEDS_SCALE, looks_like_base64
from sketchd.decode.sql.types import RANGES, TIMESTAMPS, FieldType

MAX_FLOAT = float(np.finfo(np.float32).max)
#: A float tells apart all decimals of this many digits, and all integers below 2**53.
FLOAT_DIGITS, EXACT_INTEGERS = 15, 2**53
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?\s*", re.ASCII)
_FLAGS = {"true": True, "false": False, "1": True, "0": False}

Fit = Callable[[Any], Any]


class Misfit(ValueError):
    """A value that is not of its type. `path` grows as the error passes through its containers."""

    def __init__(self, value: Any, type: FieldType, hint: str) -> None:
        self.path: list[object] = []
        kinds = {dict: "an object", list: "a list", DeadEnd: "a path that cannot be followed"}
        shown = kinds.get(value.__class__) or f"{value!r:.60}"
        if isinstance(value, Unreadable):
            shown, hint = value.reason, ""
        self._said = f"is {shown}, which does not fit {type.sql:.80}{hint and '; '}{hint}"

    def __str__(self) -> str:
        return f"field {'.'.join(map(str, reversed(self.path)))!r:.100} {self._said}"


class _Advice(ValueError):
    """A misfit for which there is a fix to suggest."""


def fitter(type: FieldType, has_zone: bool) -> Fit:
    """A function that gives a value as `type.arrow` takes it, and None for a missing one.

    `has_zone` says that the stream's `time_zone` gives the meaning of times without an offset.
    """
    inner = {name: fitter(child, has_zone) for name, child in type.children.items()}
    convert: Fit
    if inner:
        convert = partial({"struct": _struct, "list": _list, "map": _map}[type.kind], type, inner)
    elif type.kind in TIMESTAMPS:
        convert = partial(_timestamp, type, has_zone)
    else:
        convert = partial(_integer if type.kind in RANGES else _SCALARS[type.kind], type)
    is_scalar = not inner and type.kind != "json"

    is_double, is_varchar = type.kind == "double", type.kind == "varchar"

    def fit(value: Any) -> Any:
        held = value.__class__
        if (held is float and is_double) or (held is str and is_varchar and value.isascii()):
            return value
        if value is None or value is ABSENT:
            return None
        try:
            return convert(scaled(value) if is_scalar and held is dict else value)
        except Misfit:
            raise
        except (ArithmeticError, TypeError, ValueError) as error:
            raise Misfit(value, type, str(error) if isinstance(error, _Advice) else "") from None

    return fit


def fit_at(step: object, fit: Fit, value: Any) -> Any:
    try:
        return fit(value)
    except Misfit as error:
        error.path.append(step)
        raise


def _opened(value: Any) -> Any:
    """A container, also if it is JSON held in a string or a NumPy array."""
    if isinstance(value, str) and isinstance(inner := embedded_json(value), dict | list):
        return inner
    return value.tolist() if isinstance(value, np.ndarray) else value


def _struct(_: FieldType, fits: dict[str, Fit], value: Any) -> Any:
    if not isinstance(value := _opened(value), dict):
        raise TypeError
    return {name: fit_at(name, fit, value.get(name)) for name, fit in fits.items()}


def _list(type: FieldType, fits: dict[str, Fit], value: Any) -> Any:
    items = _opened(value)
    if not isinstance(items, list | tuple) or type.details.get("size", len(items)) != len(items):
        raise TypeError
    return [fit_at(i, fits["item"], item) for i, item in enumerate(items)]


def _map(_: FieldType, fits: dict[str, Fit], value: Any) -> Any:
    pairs = _opened(value)
    pairs = list(pairs.items()) if isinstance(pairs, dict) else pairs
    if not isinstance(pairs, list) or not all(isinstance(pair, list | tuple) for pair in pairs):
        raise TypeError
    entries = {fit_at(k, fits["key"], k): fit_at(k, fits["value"], v) for k, v in pairs}
    if None in entries or len(entries) < len(pairs):
        raise _Advice("a map's keys must differ, and cannot be null")
    return list(entries.items())


def _exact(value: Any) -> Decimal:
    """A number as the producer wrote it."""
    if isinstance(value, str) and not _NUMBER.fullmatch(value):
        raise _Advice(NEEDS_SCALE) if looks_like_base64(value) else ValueError
    if not isinstance(value, str | int | float | Decimal):
        raise TypeError
    return Decimal(repr(value) if isinstance(value, float) else value)


def _integer(type: FieldType, value: Any) -> Any:
    least, greatest = RANGES[type.kind]
    if isinstance(value, float) and abs(value) >= EXACT_INTEGERS:
        raise _Advice("as a float, it has lost digits")
    number = value if isinstance(value, int) else _exact(value)
    if not least <= number <= greatest:
        raise _Advice("it is out of range")
    if number != int(number):
        raise _Advice("declare it as DOUBLE, and round it in `sql` if you wish")
    return str(int(number)) if greatest >= 2**63 else int(number)


def _float(type: FieldType, value: Any) -> float:
    number = float(value if isinstance(value, int | float) else _exact(value))
    is_too_large = abs(number) > MAX_FLOAT if type.kind == "float" else math.isinf(number)
    if is_too_large and not (isinstance(value, float) and math.isinf(value)):
        raise _Advice("it is out of range")
    return number


def _decimal(type: FieldType, value: Any) -> Decimal:
    number = _exact(value)
    if not number.is_finite():
        raise ValueError
    if isinstance(value, float) and len(number.normalize().as_tuple().digits) > FLOAT_DIGITS:
        raise _Advice("as a float, it may have lost digits. Declare it as DOUBLE")
    exactly = Context(type.details["precision"], traps=[Inexact, InvalidOperation])
    try:
        return number.quantize(Decimal(1).scaleb(-type.details["scale"]), context=exactly)
    except ArithmeticError:
        raise _Advice("it has too many digits") from None


def _text(_: FieldType, value: Any) -> str:
    if isinstance(value, str):
        value.encode()  # Fails on what was not valid Unicode.
        return value
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_INTEGERS:
        return str(int(value))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float | Decimal | UUID):
        return str(value)
    raise _Advice("declare it as a STRUCT, a list, a MAP or JSON")


def _json(type: FieldType, value: Any) -> str:
    def plain(other: Any) -> Any:
        return other.tolist() if isinstance(other, np.ndarray) else _text(type, other)

    encoder = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=plain)
    return _text(type, encoder.encode(_opened(value)))


def _boolean(type: FieldType, value: Any) -> bool:
    if (flag := _FLAGS.get(_text(type, value).lower())) is None:
        raise ValueError
    return flag


def _enum(type: FieldType, value: Any) -> str:
    if (text := _text(type, value)) not in type.details["values"]:
        raise ValueError
    return text


def _moment(value: Any) -> datetime:
    if isinstance(value, str) and value[4:5] == "-":  # Bare digits could be an epoch time.
        return datetime.fromisoformat(value)
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    raise _Advice("for other forms, declare BIGINT or VARCHAR and use epoch_ms or strptime")


def _timestamp(type: FieldType, has_zone: bool, value: Any) -> datetime:
    moment = _moment(value)
    if has_zone and (moment.tzinfo is not None) != (type.kind == "timestamptz"):
        raise _Advice("with `time_zone`, times with an offset need TIMESTAMPTZ, others TIMESTAMP")
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _date(_: FieldType, value: Any) -> date:
    if (moment := _moment(value)).time() != time() or moment.utcoffset():
        raise _Advice("declare it as TIMESTAMP")
    return moment.date()


def _time(_: FieldType, value: Any) -> time:
    of_day = value if isinstance(value, time) else time.fromisoformat(value)
    if of_day.tzinfo:
        raise ValueError
    return of_day


_SCALARS: dict[str, Callable[[FieldType, Any], Any]] = {
    "float": _float,
    "double": _float,
    "decimal": _decimal,
    "varchar": _text,
    "json": _json,
    "boolean": _boolean,
    "enum": _enum,
    "uuid": lambda type, value: str(UUID(_text(type, value))),
    "date": _date,
    "time": _time,
    "blob": lambda type, value: value if isinstance(value, bytes) else _text(type, value).encode(),
}

"""The numbers in a result, by dotted name."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from sketchd.errors import suggest

Scalar = int | float | np.integer | np.floating | np.bool_
_LISTS = (list, tuple, np.ndarray)

# A longer list or table is data, not a set of figures to follow one by one.
_LONGEST = 64


class FieldError(Exception):
    """A name that leads to no number, and will not once there is more data."""

    def __init__(self, problem: str, wrong: str = "", names: Iterable[str] = ()) -> None:
        super().__init__(problem)
        self._wrong, self._names = wrong, names

    def __str__(self) -> str:
        # The search is slow, and most callers only want to know that the field is absent.
        hint = f". {suggest(self._wrong, islice(self._names, 1000))[:300]}" if self._names else ""
        return f"{self.args[0]}{hint}"


def finite(value: Any) -> float | None:
    return float(value) if isinstance(value, Scalar) and math.isfinite(value) else None


def number_at(result: Mapping[str, Any] | None, field: str) -> float | None:
    """None where the result has a null on the way, or a list that is too short.

    >>> number_at({"weights": {"10.0.0.1": [3, 4]}}, "weights.10.0.0.1.1")
    4.0
    """
    value: Any = result
    steps, at = field.split("."), 0
    while at < len(steps) and value is not None:
        where = repr(".".join(steps[:at])) if at else "the result"
        if isinstance(value, Mapping):
            # Users' keys may hold dots, so the longest name that fits is taken.
            ends = [end for end in range(len(steps), at, -1) if ".".join(steps[at:end]) in value]
            if not ends:
                raise FieldError(f"{where} has no {steps[at]!r}", steps[at], value)
            value, at = value[".".join(steps[at : ends[0]])], ends[0]
        elif not isinstance(value, _LISTS):
            raise FieldError(f"{where} has nothing inside it")
        elif not steps[at].isdecimal():
            raise FieldError(f"{where} is a list, so a position comes next, counted from 0")
        else:
            value, at = value[int(steps[at])] if int(steps[at]) < len(value) else None, at + 1
    if value is None or isinstance(value, Scalar):
        return finite(value)
    inner = next(iter(value), "KEY") if isinstance(value, Mapping) else 0
    hint = "" if isinstance(value, str) else f"; reach inside it, as in '{field}.{inner}'"
    raise FieldError(f"{field!r} is not a number{hint}")


def scalars(result: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    """The single numbers, and those in short tables and short lists of numbers."""
    for name, value in result.items():
        if (number := finite(value)) is not None:
            yield f"{prefix}{name}", number
        elif isinstance(value, Mapping) and len(value) <= _LONGEST:
            yield from scalars(value, f"{prefix}{name}.")
        elif is_numbers(value) and len(value) <= _LONGEST:
            yield from scalars({str(i): item for i, item in enumerate(value)}, f"{prefix}{name}.")


def is_numbers(value: Any) -> bool:
    return isinstance(value, _LISTS) and len(value) > 0 and isinstance(value[0], Scalar)

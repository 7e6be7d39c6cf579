"""What the page draws of a result. It goes by the result's shape, so it suits any plugin."""

import heapq
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

from sketchd.monitor.fields import FieldError, finite, is_numbers, number_at

Result = Mapping[str, Any]
Panel = dict[str, Any]

_HEADLINES = ("value", "items.0.value", "top.0.value", "residual_norm", "singular_values.0", "rank")
_PANELS, _BARS, _KEYS, _FACTORS, _FACTOR_KEYS, _KEY_LENGTH = 6, 48, 10, 5, 5, 200


class Point(NamedTuple):
    value: float | None
    low: float | None = None
    high: float | None = None


def headline(result: Result) -> list[str]:
    """The one field that is worth a plot over time, if there is any."""
    fields = (*_HEADLINES, *islice(result, 20))
    return list(islice((field for field in fields if _number(result, field) is not None), 1))


def point_of(result: Result, field: str) -> Point:
    """A number, with the bounds that the result gives for it."""
    value, steps = _number(result, field), field.split(".")
    if value is None:
        return Point(None)
    if field == "value":
        return Point(value, _number(result, "low"), _number(result, "high"))
    if steps[-1] == "value" and (bound := _number(result, ".".join([*steps[:-3], "error_bound"]))):
        return Point(value, value - bound, value + bound)
    return Point(value)


def panels(result: Result) -> list[Panel]:
    plotted = ("value", "low", "high") if finite(result.get("value")) is not None else ()
    facts = [
        [n, finite(v)] for n, v in result.items() if n not in plotted and finite(v) is not None
    ]
    shown = list(islice(_panels(result, ""), _PANELS))
    return [*shown, {"kind": "facts", "rows": facts[:_KEYS]}]


def _panels(result: Result, prefix: str) -> Iterator[Panel]:
    for name, value in islice(result.items(), 50):
        title = f"{prefix}{_short(name)}"
        if is_numbers(value):
            values = [finite(number) for number in value[:_BARS]]
            yield {"kind": "spectrum", "title": title, "values": values, "of": len(value)}
        elif _is_records(value) and "value" in value[0]:
            rows = [[_label(item), finite(item.get("value"))] for item in value[:_KEYS]]
            yield {"kind": "keys", "title": title, "rows": rows, "of": len(value)}
        elif _is_records(value):
            factors = [_factor(factor) for factor in value[:_FACTORS]]
            if any(factors):
                yield {"kind": "factors", "title": title, "factors": factors, "of": len(value)}
        elif isinstance(value, Mapping) and value:
            if any(isinstance(inner, Mapping | list) for inner in islice(value.values(), 50)):
                yield from _panels(value, f"{title}.")
            else:
                yield {"kind": "keys", "title": title, "rows": _largest(value), "of": len(value)}


def _factor(sides: Result) -> dict[str, list[str]]:
    return {
        side: [_label(item) for item in items[:_FACTOR_KEYS]]
        for side, items in islice(sides.items(), 2)
        if _is_records(items)
    }


def _largest(table: Result) -> list[list[Any]]:
    """A short table keeps its order, so that rows do not jump about."""
    keys = list(table)
    if len(keys) > _KEYS:
        keys = heapq.nlargest(_KEYS, keys, key=lambda key: abs(finite(table[key]) or 0))
    return [[_short(key), finite(table[key])] for key in keys]


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 0 and isinstance(value[0], Mapping)


def _label(item: Result) -> str:
    return " × ".join(_short(part) for part in item.values() if isinstance(part, str))


def _short(key: str) -> str:
    return key if len(key) <= _KEY_LENGTH else f"{key[:_KEY_LENGTH]}…"


def _number(result: Result, field: str) -> float | None:
    try:
        return number_at(result, field)
    except FieldError:
        return None

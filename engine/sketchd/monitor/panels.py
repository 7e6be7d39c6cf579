"""What the page draws of a result. It goes by the result's shape, so it suits any plugin."""

import heapq
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

from sketchd.config import SketchSpec
from sketchd.monitor.history import Point
from sketchd.monitor.wording import Labels, is_internal, label, shorten, side_name
from sketchd.output.fields import FieldError, finite, is_numbers, number_at

Result = Mapping[str, Any]
Panel = dict[str, Any]

#: Fields that the page shows in another way: as a band, and as sentences.
_ELSEWHERE: Labels = dict.fromkeys(["low", "high", "causes"])
_PANELS, _BARS, _KEYS, _FACTORS, _FACTOR_KEYS, _CAUSES = 6, 48, 10, 5, 5, 5


def headline(result: Result, labels: Labels) -> list[str]:
    """The one field that is worth a plot over time, if there is any. It may be null for now."""
    for field in filter(labels.get, labels):
        with suppress(FieldError):
            number_at(result, field)
            return [field]
    fields = ("value", "items.0.value", "top.0.value", *islice(result, 20))
    shown = (field for field in fields if not is_internal(labels, field))
    return list(islice((field for field in shown if _number(result, field) is not None), 1))


def causes_of(result: Result) -> list[dict[str, Any]]:
    """The first few, at a bounded size."""
    causes: Any = result.get("causes")
    return [
        {name: shorten(part) if isinstance(part, str) else part for name, part in cause.items()}
        for cause in (causes[:_CAUSES] if _is_records(causes) else ())
        if "key" in cause
    ]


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


def panels(result: Result, spec: SketchSpec, plotted: Collection[str]) -> list[Panel]:
    labels = {**spec.recipe.type.labels, **_ELSEWHERE}
    facts = [
        [label(labels, field), value]
        for field in dict.fromkeys([*islice(result, 50), *labels])
        if field not in plotted and not is_internal(labels, field)
        if (value := _number(result, field)) is not None
    ]
    drawn = (
        {**panel, "title": shorten(label(labels, field))}
        for field, panel in _panels(result, "", spec)
        if not is_internal(labels, field)
    )
    return [*islice(drawn, _PANELS), {"kind": "facts", "rows": facts[:_KEYS]}]


def _panels(result: Result, prefix: str, spec: SketchSpec) -> Iterator[tuple[str, Panel]]:
    for name, value in islice(result.items(), 50):
        field = f"{prefix}{name}"
        if is_numbers(value):
            values = [finite(number) for number in value[:_BARS]]
            yield field, {"kind": "spectrum", "values": values, "of": len(value)}
        elif _is_records(value) and "value" in value[0]:
            rows = [[_keys(item), finite(item.get("value"))] for item in value[:_KEYS]]
            yield field, {"kind": "keys", "rows": rows, "of": len(value)}
        elif _is_records(value):
            factors = [_factor(factor, spec) for factor in value[:_FACTORS]]
            if any(factors):
                yield field, {"kind": "factors", "factors": factors, "of": len(value)}
        elif isinstance(value, Mapping) and value:
            if any(isinstance(inner, Mapping | list) for inner in islice(value.values(), 50)):
                yield from _panels(value, f"{field}.", spec)
            else:
                yield field, {"kind": "keys", "rows": _largest(value), "of": len(value)}


def _factor(sides: Result, spec: SketchSpec) -> list[tuple[str, list[str]]]:
    return [
        (side_name(side, spec.streams[0]), [_keys(item) for item in items[:_FACTOR_KEYS]])
        for side, items in islice(sides.items(), 2)
        if _is_records(items)
    ]


def _largest(table: Result) -> list[list[Any]]:
    """A short table keeps its order, so that rows do not jump about."""
    keys = list(table)
    if len(keys) > _KEYS:
        keys = heapq.nlargest(_KEYS, keys, key=lambda key: abs(finite(table[key]) or 0))
    return [[shorten(key), finite(table[key])] for key in keys]


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 0 and isinstance(value[0], Mapping)


def _keys(item: Result) -> str:
    return " × ".join(shorten(part) for part in item.values() if isinstance(part, str))


def _number(result: Result, field: str) -> float | None:
    try:
        return number_at(result, field)
    except FieldError:
        return None

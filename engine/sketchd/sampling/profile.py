"""The fields of sampled records, by path, with their values side by side."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Any
from uuid import UUID

import numpy as np

from sketchd.decode.formats.envelopes import is_wrapper, scaled
from sketchd.decode.times import jackson

#: Names from the top of a record down. A number is a position in a list.
Path = tuple[str | int, ...]

_MOST_FIELDS, _DEEPEST, _MOST_POSITIONS, _MOST_ITEMS = 300, 6, 32, 20
_NUMBER = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass(frozen=True, eq=False)
class Field:
    """`values` has one for each record: None where the field is missing or null."""

    path: Path
    values: list[Any]
    #: Whether the path starts at an item of the list that a query unnests.
    in_item: bool = False

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))

    @cached_property
    def words(self) -> list[str]:
        """Those of its last name: "srcIPAddr_v4" has src, ip, addr, v and 4."""
        last = next(part for part in reversed(self.path) if isinstance(part, str))
        return [w.lower() for w in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+", last)]

    @cached_property
    def present(self) -> list[Any]:
        """A list stands for its items, as it does in a block."""
        lists = (value if isinstance(value, list) else [value] for value in self.values)
        return [item for items in lists for item in items if item is not None]

    @cached_property
    def absent_share(self) -> float:
        return sum(value is None for value in self.values) / len(self.values)

    @cached_property
    def is_list(self) -> bool:
        return any(isinstance(value, list) for value in self.values)

    @cached_property
    def distinct(self) -> int:
        return len(set(self.present))

    @cached_property
    def is_boolean(self) -> bool:
        return all(str(value).lower() in ("true", "false") for value in self.present)

    @cached_property
    def numbers(self) -> list[float]:
        """Empty unless its values are numbers or text that spells one, but for some like "n/a"."""
        read = [(value, as_number(value)) for value in self.present]
        found = [number for _, number in read if number is not None]
        others = {str(value) for value, number in read if number is None}
        are_markers = len(others) <= 3 and not any(map(str.isdigit, others))
        return found if len(found) > (0.5 if are_markers else 0.9) * len(read) else []

    @cached_property
    def is_whole(self) -> bool:
        return bool(self.numbers) and all(number.is_integer() for number in self.numbers)


def as_number(value: Any) -> float | None:
    """Digits with a leading zero are a code, not a number."""
    if isinstance(value, bool) or (isinstance(value, str) and not _NUMBER.fullmatch(value)):
        return None
    try:
        number = float(value)
    except (OverflowError, TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


class Profile:
    """`nested` has each list of records or map of numbers: the items that each record holds."""

    def __init__(self, records: Sequence[dict[Any, Any]]) -> None:
        self._maps = _maps_among(records)
        self.nested: dict[Path, list[list[dict[Any, Any]]]] = {}
        flat = [dict(self._flatten(record, ())) for record in records]
        self.fields = []
        for path, values in _columns(flat).items():
            if any(isinstance(value, tuple) for value in values):
                self.nested[path] = [list(v) if isinstance(v, tuple) else [] for v in values]
            else:
                self.fields += _by_position(Field(path, values))

    def is_map(self, path: Path) -> bool:
        return path in self._maps

    def unnested(self, path: Path) -> list[Field]:
        """The fields of a table with a row for each item, beside those of its record."""
        rows = [(at, item) for at, items in enumerate(self.nested[path]) for item in items]
        inner = Profile([item for _, item in rows]).fields
        outer = (Field(field.path, [field.values[at] for at, _ in rows]) for field in self.fields)
        return [
            *(Field(field.path, field.values, in_item=True) for field in inner),
            *(field for field in outer if field.present),
        ]

    def _flatten(self, value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
        """Single values and lists of them by path; and, as a tuple, the items of a nested list."""
        value = _opened(scaled(value))
        if isinstance(value, dict) and path in self._maps:
            yield path, tuple({"key": k, "value": v} for k, v in list(value.items())[:_MOST_ITEMS])
        elif isinstance(value, dict) and len(path) < _DEEPEST:
            for name, inner in (
                [("payload", value["payload"])] if is_wrapper(value) else value.items()
            ):
                if isinstance(name, str) and name and not re.search("[\ud800-\udfff]", name):
                    yield from self._flatten(inner, (*path, name))
        elif isinstance(value, list):
            if items := tuple(item for item in value[:_MOST_ITEMS] if isinstance(item, dict)):
                yield path, items
            elif value:
                yield path, list(map(_single, value[: _MOST_POSITIONS + 1]))
        elif (single := _single(value)) is not None:
            yield path, single


def _opened(value: Any) -> Any:
    """What a value stands for: JSON in a string, a packed array, or Jackson's list for a date."""
    if isinstance(value, np.ndarray):
        return value.ravel()[: _MOST_POSITIONS + 1].tolist()
    if isinstance(value, str) and value.lstrip()[:1] in ("{", "["):
        try:
            return json.loads(value)
        except (RecursionError, ValueError):
            return value
    is_long_enough = isinstance(value, list) and len(value) >= 3
    return jackson.as_time(value) if is_long_enough else value


def _single(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal | UUID):
        return str(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if isinstance(value, str | int) else None


def _columns(flat: list[dict[Path, Any]]) -> dict[Path, list[Any]]:
    counts = Counter(path for record in flat for path in record)
    common = {path for path, _ in counts.most_common(_MOST_FIELDS)}
    return {path: [record.get(path) for record in flat] for path in counts if path in common}


def _by_position(field: Field) -> list[Field]:
    """A short list of numbers that always has one length is so many fields."""
    lengths = {len(v) if isinstance(v, list) else 0 for v in field.values if v is not None}
    is_block = field.path in (("row",), ("col",), ("value",))
    if is_block or len(lengths) > 1 or not (0 < max(lengths) <= _MOST_POSITIONS and field.numbers):
        return [field] if field.present else []
    positions = (
        Field((*field.path, at), [value and value[at] for value in field.values])
        for at in range(max(lengths))
    )
    return [position for position in positions if position.present]


def _maps_among(records: Sequence[dict[Any, Any]]) -> set[Path]:
    """Objects of numbers whose names are data, such as a document's word counts."""
    objects: dict[str, list[dict[Any, Any]]] = {}
    for record in records:
        for name, value in record.items():
            if isinstance(value, dict) and value:
                objects.setdefault(name, []).append(value)
    return {
        (name,)
        for name, found in objects.items()
        if all(type(value) in (int, float) for each in found for value in each.values())
        and len(set().union(*found)) > max(2 * sum(map(len, found)) / len(found), 5)
    }

"""Chooses which fields make a stream: its keys, what it adds up, and its time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from sketchd.config.streams import MESSAGE_KEY
from sketchd.sampling import roles
from sketchd.sampling.profile import Field, as_number
from sketchd.sampling.roles import Role
from sketchd.sampling.times import time_settings

_MOST_COLUMNS = 40
#: With fewer distinct keys on a side, a matrix has no factors worth finding.
_MATRIX_SIDE = 8
_TARGETS = ("y", "target", "label", "outcome")


@dataclass
class Choice:
    """One stream. It has one key (a vector), two (a matrix), or else `columns`."""

    keys: list[Field] = field(default_factory=list)
    #: None counts records.
    value: Field | None = None
    #: The likeliest one to predict is last.
    columns: list[Field] = field(default_factory=list)

    @property
    def shape(self) -> str:
        if self.keys:
            return "vector" if len(self.keys) == 1 else "matrix"
        return "rows" if len(self.columns) > 1 else "column"

    @property
    def numbers(self) -> list[Field]:
        return [self.value] if self.value else self.columns


class Candidates:
    """Fields sorted by what they could be used for, the likeliest first."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self.time_settings = {field: time_settings(field) for field in fields}
        self.roles = {f: roles.role_of(f, bool(self.time_settings[f])) for f in fields}
        self.keys = sorted(self._with(Role.KEY), key=_key_order)
        self.measures = sorted(
            (f for f in self._with(Role.MEASURE) if not _is_odd_time(f)), key=_measure_order
        )
        self.times = sorted(self._with(Role.TIME), key=_time_order)

    def choose(self, *, has_items: bool = False) -> list[Choice]:
        """The likeliest stream and, after a matrix, the totals of its rows."""
        named = {field.name: field for field in self.roles}
        if {"row", "col"} <= named.keys():
            value = named.get("value") or self._value()
            return [Choice([named["row"], named["col"]], value)]
        value, columns = self._value(), self._columns()
        varied = [key for key in self.keys if key.distinct > 1 and key.absent_share < 0.5]
        is_additive = value is not None and roles.measure_rank(value) < len(roles.MEASURES)
        is_about_keys = varied and (
            is_additive or varied[0].distinct > 5 or _is_entity(varied[0]) or has_items
        )
        has_target = any(column.words[-1:] == [word] for column in columns for word in _TARGETS)
        # One constant key and a total, as in a sample of one host, still make a vector.
        is_about_keys = is_about_keys or (self.keys and is_additive and not varied)
        if len(columns) > 1 and len(self.measures) > 1 and (has_target or not is_about_keys):
            return [Choice(columns=columns)]
        sides = [key for key in varied if key.distinct >= _MATRIX_SIDE and not key.is_list]
        pair = next((key for key in sides[1:] if _are_independent(sides[0], key)), None)
        if pair:
            matrix = sorted([sides[0], pair], key=lambda key: key.in_item)
            return [Choice(matrix, value), Choice(sides[:1], value)]
        last_resorts = [*self._with(Role.ID), *([] if value else self._with(Role.FLAG, Role.TEXT))]
        if keys := self.keys or sorted(last_resorts, key=_key_order):
            return [Choice(keys[:1], value)]
        return [Choice(columns=columns)] if columns else []

    def running_total(self, number: Field, partitions: Sequence[Any]) -> list[Field] | None:
        """The keys for each of which the number only rises, if there are such."""
        keys = [key for key in self.keys if not key.is_list and not key.absent_share][:4]
        for ids in (*([key] for key in keys), keys):
            series: dict[Any, list[float]] = {}
            for value, *id_ in zip(
                number.values, partitions, *(f.values for f in ids), strict=True
            ):
                if (reading := as_number(value)) is not None:
                    series.setdefault(tuple(id_), []).append(reading)
            steps = [b - a for readings in series.values() for a, b in pairwise(readings) if a != b]
            # A counter drops now and then, when its process restarts.
            if ids and len(steps) >= 4 and sum(step < 0 for step in steps) <= len(steps) // 25:
                return ids
        return None

    def primary_key(self) -> Field | None:
        """The field that most likely identifies a row."""
        ids = [f for f in self._with(Role.ID, Role.KEY) if not (f.absent_share or f.is_list)]
        named = [f for f in ids if f.words[-1:] in (["id"], ["pk"], ["uuid"]) or f.words == ["key"]]
        return min(named, key=lambda f: (len(f.words) > 1, -f.distinct), default=None)

    def _with(self, *wanted: Role) -> list[Field]:
        return [field for field, role in self.roles.items() if role in wanted]

    def _value(self) -> Field | None:
        usable = (f for f in self.measures if not f.is_list and not _is_coordinate(f))
        return next(usable, None)

    def _columns(self) -> list[Field]:
        usable = [f for f in self.roles if f in self.measures or self.roles[f] is Role.FLAG]
        usable = [f for f in usable if not f.is_list and f.absent_share < 0.95]
        # A constant would repeat the intercept.
        columns = [f for f in usable if f.distinct > 1 or f.absent_share] or usable
        columns = sorted(
            columns[:_MOST_COLUMNS],
            key=lambda f: (f.words[-1:] in ([w] for w in _TARGETS), not f.is_boolean),
        )
        if columns and columns[-1].absent_share:
            columns.sort(key=lambda f: not (f.absent_share or f.is_boolean))
        return columns if any(f in self.measures for f in columns) else []


def _key_order(key: Field) -> tuple[Any, ...]:
    return (
        key.absent_share > 0.5,
        key.distinct == 1,
        key.is_list,
        not key.in_item,
        key.path[0] == MESSAGE_KEY,
        # A port or a status is a poorer key than the address beside it.
        key.words[-1:] in (["port"], ["status"], ["code"], ["type"]),
        roles.entity_rank(key),
        -key.distinct,
    )


def _measure_order(number: Field) -> tuple[Any, ...]:
    return (
        not number.in_item,
        number.absent_share > 0.9,
        roles.measure_rank(number),
        number.distinct == 1,
        number.is_whole,
    )


def _time_order(time: Field) -> tuple[Any, ...]:
    is_incidental = {"birth", "born", "dob", "expires", "expiry", "due"} & set(time.words)
    return time.absent_share > 0.01, bool(is_incidental), not roles.has_time_name(time)


def _is_odd_time(number: Field) -> bool:
    """Named as an instant, though it does not read as one: a count of ticks, or of years."""
    instants = {"timestamp", "ts", "epoch", "date", "datetime", "at"}
    is_bare = number.words in (["t"], ["time"])
    return is_bare or bool(instants & set(number.words))


def _is_coordinate(number: Field) -> bool:
    return bool({"lat", "latitude", "lon", "lng", "longitude"} & set(number.words))


def _is_entity(key: Field) -> bool:
    return roles.entity_rank(key) < len(roles.ENTITIES) or key.path[0] == MESSAGE_KEY


def _are_independent(first: Field, second: Field) -> bool:
    """False where one tells the other, as a user's id tells the user's name."""
    pairs = len(set(zip(first.values, second.values, strict=True)))
    return pairs > 1.2 * max(first.distinct, second.distinct)

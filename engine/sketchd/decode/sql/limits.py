"""Caps how far a message may expand, and records why messages are refused while a query runs.

Before the query unnests or builds a list, it reports the length. The lengths give an upper bound
on a message's rows before any row is made. Only the longest length at each place in the query is
kept, so the verdict is the same however often, and in whatever order, DuckDB evaluates it.
"""

from dataclasses import dataclass, field

import numpy as np

from sketchd.errors import ConfigError
from sketchd.native import Floats, Ints, Mask

#: The most rows that one message may unnest to.
MAX_ROWS = 1_000_000
#: Text counts as a row for each so many bytes.
ROW_BYTES = 64
TOO_MANY = (
    f"the message unnests to over {MAX_ROWS:,} rows or list items, the limit for one message in "
    "`sql`; split it"
)
_BATCH_ROWS = 2 * MAX_ROWS

# A range may be of numbers or of times, and this form binds for both.
_NUMBER = "coalesce(TRY_CAST({0}::VARCHAR AS DOUBLE), epoch(TRY_CAST({0}::VARCHAR AS {1})))"
_RANGES = {
    1: "$a::DOUBLE",
    2: "$b::DOUBLE - $a::DOUBLE",
    3: f"({_NUMBER.format('$b', 'TIMESTAMP')} - {_NUMBER.format('$a', 'TIMESTAMP')})"
    f" / nullif({_NUMBER.format('$c', 'INTERVAL')}, 0)",
}
#: SQL for the size of what a function builds, by its name and number of arguments, $a to $c.
BUILDS = {
    **{(name, n): size for name in ("range", "generate_series") for n, size in _RANGES.items()},
    **{(name, n): "$b::DOUBLE" for name in ("list_resize", "array_resize") for n in (2, 3)},
    **dict.fromkeys([("lpad", 3), ("rpad", 3), ("bitstring", 2)], f"$b::DOUBLE / {ROW_BYTES}"),
    ("repeat", 2): f"$b::DOUBLE * len($a) / if(typeof($a) LIKE '%]', 1, {ROW_BYTES})",
    ("replace", 3): "(strlen($a) - strlen(replace($a, $b, ''))) / greatest(strlen($b), 1)"
    f" * strlen($c) / {ROW_BYTES}",
}


@dataclass(frozen=True)
class Size:
    """A bound on a number of rows: a sum of terms, each a constant times some reported lengths."""

    terms: tuple[tuple[float, tuple[int, ...]], ...] = ((1, ()),)

    def __add__(self, other: "Size") -> "Size":
        return Size(self.terms + other.terms)

    def __mul__(self, other: "Size") -> "Size":
        return Size(tuple((a * b, x + y) for a, x in self.terms for b, y in other.terms))

    def given(self, lengths: Floats) -> Floats:
        """For each record. `lengths` is shaped (places, records)."""
        terms = [factor * lengths[list(places)].prod(axis=0) for factor, places in self.terms]
        total: Floats = np.sum(terms, axis=0)
        return total


@dataclass
class Bounds:
    """The sizes that a query must keep within `MAX_ROWS`."""

    #: For each place in the query, the length that is assumed unless a greater one is reported.
    assumed: list[int] = field(default_factory=list)
    sizes: set[Size] = field(default_factory=lambda: {Size()})

    def new_place(self, assumed: int = 1) -> tuple[int, Size]:
        self.assumed.append(assumed)
        return len(self.assumed) - 1, Size(((1, (len(self.assumed) - 1,)),))

    def limit(self, size: Size) -> None:
        if sum(factor for factor, _ in size.terms) > MAX_ROWS:
            raise ConfigError(
                f"it makes over {MAX_ROWS:,} rows or list items, the limit for one message"
            )
        self.sizes.add(size)


class Verdicts:
    """The state of one run of a query. `owners` gives each record's message, in order."""

    def __init__(self, bounds: Bounds, owners: Ints) -> None:
        self._bounds = bounds
        is_first = np.diff(owners, prepend=-1) != 0
        self._messages, self._message_of = owners[is_first], np.cumsum(is_first) - 1
        self._lengths = np.outer(bounds.assumed, np.ones(len(owners)))
        self._rows = np.ones(len(owners))
        self._too_large = np.bincount(self._message_of) > MAX_ROWS
        self._failures: dict[int, tuple[int, str]] = {}
        #: Whether the messages are too large together, and must be run in smaller batches.
        self.overflowed = False

    def __len__(self) -> int:
        return len(self._message_of)

    def admit(self, records: Ints, place: int, lengths: Floats) -> Mask:
        """Whether each of these lists may be built or unnested."""
        np.maximum.at(self._lengths[place], records, np.minimum(lengths, MAX_ROWS + 1))
        self._add_up(slice(records.min(), records.max() + 1))
        admitted: Mask = ~(self._too_large[self._message_of[records]] | self.overflowed)
        return admitted

    def is_within_limits(self) -> bool:
        """Whether every message is, by the lengths reported so far and those assumed."""
        self._add_up(slice(None))
        return not (self.overflowed or self._too_large.any())

    def fail(self, records: Ints, step: int, reasons: list[str]) -> None:
        """Of a message's failures, the one at the query's earliest step is reported."""
        owners = self._messages[self._message_of[records]].tolist()
        for owner, reason in zip(owners, reasons, strict=True):
            self._failures[owner] = min((step, reason), self._failures.get(owner, (step, reason)))

    def reasons(self, output_records: Ints) -> dict[int, str]:
        """Why each refused message is refused, once the query has given its rows."""
        rows = np.bincount(self._message_of[output_records], minlength=len(self._messages))
        too_large = self._messages[self._too_large | (rows > MAX_ROWS)].tolist()
        failed = {owner: f"{reason:.400}" for owner, (_, reason) in self._failures.items()}
        return failed | dict.fromkeys(too_large, TOO_MANY)

    def _add_up(self, changed: slice) -> None:
        sizes = [size.given(self._lengths[:, changed]) for size in self._bounds.sizes]
        self._rows[changed] = np.max(sizes, axis=0)
        rows = np.bincount(self._message_of, self._rows)
        self._too_large |= rows > MAX_ROWS
        self.overflowed |= bool(rows[~self._too_large].sum() > _BATCH_ROWS)

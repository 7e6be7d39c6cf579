"""What the compiled parsers are asked for, and what they give."""

from __future__ import annotations

from typing import Any, NamedTuple

from sketchd.decode.columns import Columns
from sketchd.native import Ints, Mask, fallback

#: Pairs of a slot and the parts of its path that are still to be followed.
Wanted = list[tuple[int, list[str]]]


def by_first_part(wanted: Wanted) -> dict[str, Wanted]:
    """For each name, the rest of the paths that start with it."""
    found: dict[str, Wanted] = {}
    for slot, (name, *rest) in wanted:
        found.setdefault(name, []).append((slot, rest))
    return found


def _miss_all(*arguments: Any) -> int:
    """Stands in for a parser that is not yet compiled. Its last argument is `missed`."""
    arguments[-1][:] = True
    return 0


#: For a kernel that takes a fetch's `data`, and marks the messages that it leaves to the library.
library_fallback = fallback(lambda call: len(call.data) // 50, _miss_all)


class NoPlan(Exception):
    """A schema has something that only the library reads."""


class Parsed(NamedTuple):
    """The records of the messages that were read."""

    columns: Columns
    #: The messages that it left to the library, and tombstones.
    missed: Mask

    def less(self, owners: Ints) -> Parsed:
        """With these messages left to the library too."""
        if not len(owners):
            return self
        missed = self.missed.copy()
        missed[owners] = True
        return Parsed(self.columns[~missed[self.columns.owners]], missed)

    def one_record_each(self) -> Parsed:
        owners = self.columns.owners
        return self.less(owners[1:][owners[1:] == owners[:-1]])

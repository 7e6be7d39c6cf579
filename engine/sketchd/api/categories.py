"""Fields whose values become columns, such as `cut=Ideal`."""

from collections.abc import Iterable
from dataclasses import dataclass

from sketchd.api.keys import Keys
from sketchd.errors import ConfigError, InputError

MAX_CATEGORIES = 1000


@dataclass(frozen=True)
class Categories:
    """An input's category fields. A row has a 1 in the column of each field's value.

    Args:
        fields: The fields' names.
        beside: The input's other columns, where they are listed.
        limit: The most values of all the fields together, for a method that has to bound them.

    >>> Categories(("cyl",)).columns_by_field(["cyl=12", "mpg", "cyl=4"])
    {'cyl': ['cyl=4', 'cyl=12']}
    """

    fields: tuple[str, ...]
    beside: tuple[str, ...] = ()
    limit: int = MAX_CATEGORIES

    def __post_init__(self) -> None:
        for field in self.fields:
            others = [*self.beside, *self.fields]
            others.remove(field)
            if clash := [name for name in others if f"{name}=".startswith(f"{field}=")]:
                raise ConfigError(f"the columns of the category {field!r} clash with {clash[0]!r}")

    @staticmethod
    def column(field: str, value: str) -> str:
        return f"{field}={value}"

    def columns_by_field(self, names: Iterable[str]) -> dict[str, list[str]]:
        """Those of these columns that each field has made, in the order of their values."""
        found: dict[str, list[str]] = {field: [] for field in self.fields}
        for name in names:
            for field in self.fields:
                if name.startswith(f"{field}="):
                    found[field].append(name)
        return {field: sorted(columns, key=_value_order) for field, columns in found.items()}

    def check(self, columns: Keys) -> None:
        """Raise `InputError` if these distinct columns hold more values than `limit`."""
        counts = {f: len(made) for f, made in self.columns_by_field(columns.names()).items()}
        if sum(counts.values()) > self.limit:
            most = max(counts, key=counts.__getitem__)
            raise InputError(
                f"the category {most!r} has {counts[most]:,} values, which takes the categories "
                f"past their limit of {self.limit:,}. If it is an id or a number, take it out of "
                "`categories`; otherwise group its rare values, or raise `max_categories`"
            )


def _value_order(column: str) -> tuple[bool, int, str]:
    """Integers by size, and then text."""
    value = column.partition("=")[2]
    is_integer = value.isascii() and value.removeprefix("-").isdigit()
    return not is_integer, int(value) if is_integer else 0, value

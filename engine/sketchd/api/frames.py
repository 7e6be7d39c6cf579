"""Reads a pandas, Polars or Arrow table as a matrix whose keys are its labels."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchd.api.categories import Categories
from sketchd.api.keys import Keys
from sketchd.errors import InputError
from sketchd.native import Floats

_LIBRARIES = frozenset({"pandas", "polars", "pyarrow", "narwhals"})


def is_frame(data: Any) -> bool:
    """Decided without importing any of the libraries. A series or a single column counts."""
    return any(type_.__module__.partition(".")[0] in _LIBRARIES for type_ in type(data).__mro__)


@dataclass(frozen=True, eq=False)
class Frame:
    """A table's columns, and its labels where it has them.

    Args:
        table: A narwhals DataFrame, with the columns "0", "1" and so on.
        names: Each column's label. None for a series, which is a vector.
        index: The rows' labels: an array, or a list with a tuple for each row of several levels.
    """

    table: Any
    names: list[str] | None
    index: Sequence[Any] | None

    @classmethod
    def of(cls, data: Any) -> Frame:
        import narwhals as nw

        type_ = type(data)  # A pandas frame's own attributes include its columns.
        if hasattr(type_, "collect"):
            raise InputError("a lazy frame has no values yet; call its collect() first")
        if hasattr(type_, "set_axis") and data.ndim == 2:
            # pandas allows labels that are not text, and repeats, which narwhals does not.
            names = [_text(label) for label in data.columns]
            table = nw.from_native(data.set_axis(_positions(len(names)), axis=1))
            return cls(table, names, _labels(data.index))
        if hasattr(type_, "__arrow_c_array__") and hasattr(type_, "schema"):
            data = nw.from_arrow(data, backend="pyarrow").to_native()  # A RecordBatch.
        table = nw.from_native(data, allow_series=True, pass_through=True)
        if isinstance(table, nw.Series):
            index = nw.maybe_get_index(table)
            return cls(table.alias("0").to_frame(), None, None if index is None else _labels(index))
        if not isinstance(table, nw.DataFrame):  # An array of one of these libraries.
            return cls(nw.from_dict({"0": np.asarray(data)}, backend="pyarrow"), None, None)
        frame = cls(_numbered(table), table.columns, None)
        return frame._with_saved_index(getattr(data.schema, "pandas_metadata", None) or {})

    def _with_saved_index(self, metadata: dict[str, Any]) -> Frame:
        """An Arrow table that came from pandas says which columns, or what range, the index was."""
        saved = metadata.get("index_columns", [])
        names = [level for level in saved if level in (self.names or ())]
        levels = [
            self._column(level).to_list() if level in names else _range(level) for level in saved
        ]
        # A slice of the table keeps the range of the whole, which then labels nothing.
        if not levels or any(len(level) != len(self.table) for level in levels):
            return self.without(names)
        index = levels[0] if len(levels) == 1 else [*zip(*levels, strict=True)]
        return replace(self.without(names), index=index)

    def indexed_by(self, name: str) -> Frame:
        """With this column as the index."""
        return replace(self.without([name]), index=self._column(name).to_list())

    def without(self, names: Sequence[str]) -> Frame:
        if not names:
            return self
        kept = [(at, name) for at, name in enumerate(self.names or ()) if name not in names]
        table = self.table[:, [at for at, _ in kept]]
        return replace(self, table=_numbered(table), names=[name for _, name in kept])

    def row_keys(self) -> Keys | None:
        if self.index is None:
            return None
        if isinstance(self.index, np.ndarray | range):
            return Keys.of(self.index)
        return Keys.of(map(_text, self.index))

    def numbers(self) -> Floats:
        """The values. A column that is not all numbers raises an `InputError` that names it."""
        names = ["0"] if self.names is None else self.names
        columns = map(_as_numbers, names, self.table.iter_columns())
        return np.column_stack([np.zeros((len(self.table), 0)), *columns])

    def category(self, field: str) -> Keys:
        """For each row, the column of its value."""
        values = self._column(field)
        if values.is_null().any():
            raise InputError(
                f"the category {field!r} has missing values; fill them, or drop those rows"
            )
        return Keys.of(Categories.column(field, _text(value)) for value in values.to_list())

    def _column(self, name: str) -> Any:
        if name not in (names := self.names or []):
            raise InputError(f"the frame has no column {name!r}")
        return self.table.get_column(str(names.index(name)))


def unique_or_none(keys: Keys | None, what: str, fix: str) -> Keys | None:
    """Lines that share a label would be added up, so they are numbered instead."""
    if keys is None or len(keys.distinct[0]) == len(keys):
        return keys
    repeated = keys[np.bincount(keys.distinct[1])[keys.distinct[1]] > 1][:1].names()[0]
    warn(f"the frame's {what} repeats {repeated!r}, so positions are used as keys. {fix}")
    return None


def warn(message: str) -> None:
    """A Python warning, blamed on the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sketchd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _as_numbers(name: str, column: Any) -> Floats:
    import narwhals as nw

    dtype, values = column.dtype, None
    if dtype.is_numeric() or dtype in (nw.Boolean, nw.Object, nw.Unknown):
        if column.is_null().any():
            raise InputError(
                f"the column {name!r} has missing values; fill them, or drop those rows"
            )
        with suppress(TypeError, ValueError):
            given = np.asarray(column.to_numpy())
            values = given.astype(np.float64) if given.dtype.kind in "biufO" else None
    if values is None:
        raise InputError(
            f"the column {name!r} holds {dtype}, not real numbers. Drop it; or name it in "
            "`categories` to give each value a column; or in `row_keys` if it names the rows"
        )
    if not np.isfinite(values).all():
        raise InputError(f"the column {name!r} has values that are missing or not finite")
    return values


def _range(level: Any) -> range:
    """Empty for a level that was a column, and has been dropped."""
    return range(level["start"], level["stop"], level["step"]) if type(level) is dict else range(0)


def _labels(index: Any) -> Any:
    """A pandas index, as an array if it holds integers."""
    values = np.asarray(index)
    return values if values.dtype.kind == "i" else list(index)


def _text(label: Any) -> str:
    """A label as the engine would read it from a message, with a bar between levels."""
    if isinstance(label, tuple):
        return "|".join(_text(part).replace("\\", "\\\\").replace("|", "\\|") for part in label)
    if isinstance(label, bool | np.bool_):
        return str(label).lower()
    if isinstance(label, float | np.floating) and math.isfinite(label) and label == int(label):
        return str(int(label))
    return label.isoformat() if hasattr(label, "isoformat") else str(label)


def _numbered(table: Any) -> Any:
    return table.rename(dict(zip(table.columns, _positions(len(table.columns)), strict=True)))


def _positions(count: int) -> list[str]:
    return list(map(str, range(count)))

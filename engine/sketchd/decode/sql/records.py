"""Builds a query's input from decoded records, one value at a time."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchd.decode.columns import OTHER, Columns
from sketchd.decode.formats.paths import field_value
from sketchd.decode.metadata import MetadataReader
from sketchd.decode.sql.types import FieldType
from sketchd.decode.sql.values import Misfit, fit_at, fitter
from sketchd.log import Messages
from sketchd.native import Floats, Ints


class Batch(NamedTuple):
    """Records in an Arrow table, with the message and the sign of each."""

    table: Any
    owners: Ints
    signs: Floats


class BatchBuilder:
    """`has_zone` is as for `values.fitter`."""

    def __init__(self, types: Mapping[str, FieldType], has_zone: bool) -> None:
        self._schema = pa.schema({name: type.arrow for name, type in types.items()})
        self._fits = [(name, fitter(type, has_zone)) for name, type in types.items()]
        self._rows: list[dict[str, Any]] = []
        self._owners: list[int] = []
        self._signs: list[float] = []

    def add(self, records: list[tuple[Any, float]], owner: int) -> None:
        """Add all of a message's records, or raise `Misfit` and add none."""
        self._rows += [
            {name: fit_at(name, fit, field_value(record, name)) for name, fit in self._fits}
            for record, _ in records
        ]
        self._owners += [owner] * len(records)
        self._signs += [sign for _, sign in records]

    def batch(self) -> Batch:
        table = pa.Table.from_pylist(self._rows, self._schema)
        return Batch(table, np.array(self._owners, np.int64), np.array(self._signs, np.float64))


def value_counts(path: str, array: Any) -> Iterator[tuple[str, int]]:
    """How many values are not NULL in a column, and in each member of the structs inside it."""
    yield path, len(array) - array.null_count
    while pa.types.is_large_list(array.type):
        array = pc.list_flatten(array)
    if pa.types.is_struct(array.type) and array.null_count < len(array):
        for member, values in zip(array.type, array.flatten(), strict=True):
            yield from value_counts(f"{path}.{member.name}", values)


def with_metadata(
    batch: Batch,
    reader: MetadataReader,
    types: Mapping[str, FieldType],
    has_zone: bool,
    messages: Messages,
) -> tuple[Batch, dict[int, str]]:
    """Add a column for each of the reader's fields. Also gives reasons to refuse messages."""
    owners, repeats = np.unique(batch.owners, return_inverse=True)
    nothing = np.empty((0, len(owners)), np.int64)
    empty = Columns(nothing.astype(np.uint8), nothing, owners, messages.data)
    (cells, reasons), table = reader.add(empty, messages), batch.table
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for slot, (name, type) in enumerate(types.items()):
        fit, values = fitter(type, has_zone), [None] * len(owners)
        for at, owner in enumerate(owners.tolist()):
            if cells.kinds[slot, at] == OTHER:
                reasons.setdefault(owner, f"field {name!r} is not UTF-8 text or a number")
            try:
                values[at] = fit_at(name, fit, cells.value(slot, at))
            except Misfit as error:
                reasons.setdefault(owner, str(error))
        columns[name] = pa.array(values, type.arrow).take(repeats)
    kept = ~np.isin(batch.owners, list(reasons))
    return Batch(pa.table(columns).filter(kept), batch.owners[kept], batch.signs[kept]), reasons

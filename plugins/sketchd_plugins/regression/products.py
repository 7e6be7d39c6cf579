"""Products of the data M with a few vectors W, from a replay.

A whole row gives its part of MW at once. Single entries do not: MW has to be summed by row key
for one pass, and can be used in the next.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketchd import Extent, Input, Reading, Shape, UpdateBatch
from sketchd.toolkit import Floats, Ints, KeyedTable
from sketchd_plugins.regression.double_double import add_products
from sketchd_plugins.regression.model import Model


@dataclass(frozen=True)
class RowProducts:
    """A batch's entries of M, beside MW for the rows that they lie in.

    Entry i is `values[i]` in column `columns[i]`, and `products[lines[i]]` is its row of MW.
    `ids` are those rows' keys.
    """

    columns: Ints
    values: Floats
    lines: Ints
    ids: Ints
    products: Floats


def products_memory(source: Input, extent: Extent, width: int) -> int:
    """The bytes that `with_products` holds for weights of this width."""
    return 0 if source.shape is Shape.ROWS else KeyedTable(2 * width).planned_bytes(extent.rows)


def with_products(
    model: Model, weights: Floats, whole_rows: bool, use: Callable[[RowProducts], None]
) -> Reading[None]:
    """Show `use` every batch beside its rows of MW: one pass for whole rows, or else two."""
    weights = np.ascontiguousarray(weights)
    width = weights.shape[1]
    table = KeyedTable(2 * width)

    def read_rows(batch: UpdateBatch) -> None:
        at, columns, values = model.entries(batch)
        bounds, marks = batch.lines
        lines = np.repeat(np.arange(len(marks)), np.diff(bounds))[at]
        sums = np.zeros((len(marks), 2 * width))
        add_products(sums, lines, values, weights, columns)
        # A retraction carries its row's values negated, but is about the row itself.
        products = sums[:, :width] * np.sign(marks)[:, None]
        use(RowProducts(columns, values, lines, batch.rows.ids[bounds[:-1]], products))

    def sum_entries(batch: UpdateBatch) -> None:
        at, columns, values = model.entries(batch)
        add_products(*table.locate(batch.rows[at]), values, weights, columns)

    def read_entries(batch: UpdateBatch) -> None:
        at, columns, values = model.entries(batch)
        rows, lines = batch.rows.distinct
        products = np.ascontiguousarray(table.get(rows)[:, :width])
        use(RowProducts(columns, values, lines[at], rows.ids, products))

    yield from [read_rows] if whole_rows else [sum_entries, read_entries]

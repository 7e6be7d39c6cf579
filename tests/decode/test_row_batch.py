"""Rows that are kept as a table act as the plain batch of the same updates does."""

import copy
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import sketchd
from sketchd import Input, Keys, Shape, UpdateBatch
from sketchd.decode.row_batch import RowBatch, RowColumns
from sketchd.testing import assert_close
from sketchd.toolkit import Gram

COLUMNS = ("a", "b", "7", "d")


def as_table(rows, factors=None):
    names, columns = Keys.of(range(len(rows))), RowColumns(Keys.of(COLUMNS))
    batch = RowBatch.build(lambda: names, columns, rows.T.copy(), np.ones(len(rows)))
    return batch if factors is None else batch.scale_rows(factors)


def as_plain(rows, factors=None):
    batch = UpdateBatch.from_matrix(rows, None, COLUMNS)
    return batch if factors is None else batch.scaled(factors.repeat(len(COLUMNS)))


def contents(batch):
    arrays = batch.values, batch.marks, *batch.lines
    return batch.rows.names(), batch.cols.names(), len(batch), [a.tolist() for a in arrays]


def test_it_has_the_arrays_of_a_plain_batch_through_every_operation():
    rows, factors = np.arange(20.0).reshape(5, 4), np.array([1, -1, 0.5, 0, 1])
    table, plain = as_table(rows, factors), as_plain(rows, factors)
    for change in (
        lambda batch: batch,
        lambda batch: batch[4:12],
        lambda batch: batch.scaled(-2),
        lambda batch: replace(batch, input=1),
        lambda batch: pickle.loads(pickle.dumps(batch)),
        copy.deepcopy,
        UpdateBatch.transposed,
    ):
        assert contents(change(table)) == contents(change(plain))
    assert contents(table.pick_rows(np.array([4, 1]))) == contents(
        plain[[*range(16, 20), *range(4, 8)]]
    )


def test_a_row_with_no_weight_is_no_line_so_there_is_no_table():
    rows = np.ones((3, 4))
    assert as_table(rows).table[1].shape == (4, 3)
    assert as_table(rows, np.array([1.0, 0, 1])).table is as_plain(rows).table is None


@pytest.mark.parametrize("seed", range(8))
def test_exact_sums_are_the_same_bits_either_way(seed):
    rng = np.random.default_rng(seed)
    scales = [[1, 1, 1, 0], [1e-9, 1, 1e12, 3], [1e-310, 1e-300, 0, 0], [1e-80, 1, 1e99, 1]][
        seed % 4
    ]
    rows = rng.normal(size=(9000, 4)) * scales
    rows[:, 1] = rng.integers(-(2**53), 2**53, len(rows)) if seed == 4 else rows[:, 1]
    factors = rng.choice([1, -1, 0.3], len(rows)) if seed > 3 else None
    table, plain = Gram(9, ""), Gram(9, "")
    table.add(as_table(rows, factors))
    plain.add(as_plain(rows, factors))
    np.testing.assert_equal(table.state(), plain.state())
    if factors is None:
        names, sums, power = table.integers()
        at = 1 + names.index("a")
        assert sums[at, at] * Fraction(2) ** power == sum(Fraction(x) ** 2 for x in rows[:, 0])


@pytest.mark.parametrize(
    ("plugin", "params"), [("pca", {"k": 2}), ("regression", {"target": "d"}), ("anomaly", {})]
)
def test_methods_that_read_the_table_keep_the_same_state(plugin, params):
    rng = np.random.default_rng(0)
    rows, factors = rng.poisson(2, (5000, 4)) * 1.5, rng.choice([1, 1, 0.5, -1], 5000)
    source = Input(shape=Shape.ROWS, columns=COLUMNS)
    table, plain = (
        sketchd.create(plugin, inputs=[source], **params).add(form(rows, factors))
        for form in (as_table, as_plain)
    )
    assert_close(table.state(), plain.state(), 1e-9)

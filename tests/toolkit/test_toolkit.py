import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

from sketchd import Keys, UpdateBatch
from sketchd.toolkit import (
    DenseSigns,
    Gaussian,
    KeyedTable,
    SparseSigns,
    derive,
    project_both,
    words,
)

PROJECTIONS = [
    SparseSigns(1, 50),
    SparseSigns(2, 50, 3),
    SparseSigns(5, 51, 2),
    DenseSigns(3, 70),
    Gaussian(4, 20),
]


def rows_of(projection, count):
    matrix = projection.matrix(Keys.of(range(count)))
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def test_the_hash_is_splitmix64():
    # The reference implementation's first outputs from the seed 1234567.
    assert words(1234567, np.arange(1, 4)).tolist() == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
    ]
    assert len({derive(1, "a"), derive(1, "b"), derive(2, "a"), derive(1, "a", 0)}) == 4


@pytest.mark.parametrize("projection", PROJECTIONS, ids=repr)
def test_consecutive_keys_get_independent_rows_of_unit_length(projection):
    rows = rows_of(projection, 20_000) * projection.scale
    assert np.mean(rows**2) * projection.size == pytest.approx(1, abs=0.02)
    covariance = rows.T @ rows * projection.size / len(rows)
    assert np.abs(covariance - np.eye(projection.size)).max() < 0.25
    assert abs(np.mean(np.sum(rows[1:] * rows[:-1], axis=1))) < 0.01


@pytest.mark.parametrize("projection", PROJECTIONS, ids=repr)
def test_updates_equal_products_with_the_explicit_matrix(projection):
    matrix = np.random.default_rng(0).normal(size=(30, 8))
    batch, left, right = (
        UpdateBatch.from_matrix(matrix),
        rows_of(projection, 30),
        rows_of(projection, 8),
    )
    table, vector, square = (
        KeyedTable(projection.size),
        np.zeros(projection.size),
        np.zeros((projection.size,) * 2),
    )
    projection.project_rows(batch, table)
    projection.project(batch.rows, batch.values, vector)
    project_both(projection, projection, batch, square)
    np.testing.assert_allclose(table.items()[1], matrix.T @ left, atol=1e-12)
    np.testing.assert_allclose(vector, matrix.sum(axis=1) @ left, atol=1e-12)
    np.testing.assert_allclose(square, left.T @ matrix @ right, atol=1e-12)


def test_a_keyed_table_acts_like_a_dict_and_forgets_deleted_keys():
    rng, table, expected = np.random.default_rng(0), KeyedTable(1), {}
    for _ in range(30):
        names = [str(key) if key % 2 else f"é{key}" for key in rng.integers(-3000, 3000, 500)]
        values = rng.integers(-1, 2, (500, 1)).astype(float)
        table.add(Keys.of(names), values)
        for name, (value,) in zip(names, values, strict=True):
            expected[name] = expected.get(name, 0) + value
    keys, rows = table.items()
    assert dict(zip(keys.names(), rows[:, 0], strict=True)) == {
        k: v for k, v in expected.items() if v
    }

    for start in range(10_000, 200_000, 1000):
        for sign in (1, -1):
            table.add(Keys.of(range(start, start + 1000)), np.full((1000, 1), float(sign)))
    assert len(table) < 20_000


def contents(table):
    keys, rows = table.items()
    return keys.names(), rows.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_a_copy_of_a_table_is_untouched_by_what_follows(seed):
    rng, table, copies = np.random.default_rng(seed), KeyedTable(2), []
    for step in range(1, 60):
        keys = Keys.of(rng.integers(0, 100 * step, 300))
        match rng.integers(5):
            case 0:
                table *= 0.5
            case 1:
                table.add(keys.distinct[0], -table.get(keys.distinct[0]))
            case _:
                table.add(keys, rng.normal(size=(300, 2)))
        copies.append((copy.deepcopy(table), contents(table)))
    copies[0][0].add(keys, np.ones((300, 2)))
    for twin, expected in copies[1:]:
        assert contents(pickle.loads(pickle.dumps(twin))) == contents(twin) == expected
    assert contents(table) == copies[-1][1]


def test_a_copy_can_be_finished_while_the_table_is_written():
    rng, table = np.random.default_rng(0), KeyedTable(64)
    table.add(Keys.of(range(50_000)), np.ones((50_000, 64)))
    with ThreadPoolExecutor(1) as reader:
        for _ in range(5):
            expected = table.items()[1]
            found = reader.submit(copy.deepcopy(table).items)
            while not found.done():
                table.add(Keys.of(rng.integers(0, 50_000, 200)), np.ones((200, 64)))
            assert np.array_equal(found.result()[1], expected)


@pytest.mark.parametrize("most_rows", [10**9, 20_000], ids=["granted", "refused"])
def test_a_large_table_grows_whether_or_not_it_gets_spare_room(most_rows, monkeypatch):
    table, zeros = KeyedTable(1024), np.zeros

    def limited(shape, *rest):
        if np.atleast_1d(shape)[0] > most_rows:
            raise MemoryError
        return zeros(shape, *rest)

    table.add(Keys.of(range(4096)), np.ones((4096, 1024)))
    with monkeypatch.context() as patch:
        patch.setattr(np, "zeros", limited)
        rows, _ = table.locate(Keys.of([-1]))
    assert (len(rows) > 20_000) == (most_rows > 20_000)
    assert table.get(Keys.of([-1, 0, 4095])).sum(axis=1).tolist() == [0, 1024, 1024]

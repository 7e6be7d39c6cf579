"""Copies and views of a `KeyedTable` keep their values, whatever happens to the table."""

import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sketchd import Keys, arrays
from sketchd.toolkit import KeyedTable


def test_copies_and_views_against_plain_arrays(monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK", 64)
    rng, count = np.random.default_rng(0), 3000
    tables, views = [(KeyedTable(2), np.zeros((count, 2)))], []
    for _ in range(600):
        table, exact = tables[rng.integers(len(tables))]
        ids = np.unique(rng.integers(0, count, 700))
        match rng.integers(6):
            case 0:
                tables = [*tables[-2:], (copy.deepcopy(table), exact.copy())]
            case 1:
                views.append((table.view(), exact.copy()))
            case 2:
                factor = rng.choice([-1, 0])
                table *= factor
                exact *= factor
            case 3:
                table.add(Keys.of(ids), -exact[ids])
                exact[ids] = 0
            case _:
                table.add(Keys.of(ids), np.ones((len(ids), 2)))
                exact[ids] += 1
    for (keys, rows), exact in views:
        assert np.array_equal(keys.ids, np.flatnonzero(exact[:, 0]))
        assert np.array_equal(rows, exact[keys.ids])
    with pytest.raises(ValueError, match="read-only"):
        views[-1][0][1][...] = 0


def test_a_copy_is_read_while_the_table_changes(monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK", 64)
    rng, table, interval = np.random.default_rng(0), KeyedTable(4), sys.getswitchinterval()
    table.add(Keys.of(rng.permutation(4000)), np.ones((4000, 4)))
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(1) as reader:
            for _ in range(20):
                expected, read = table.items()[1], reader.submit(copy.deepcopy(table).view)
                while not read.done():
                    table.add(Keys.of(rng.integers(0, 4000, 30)), np.ones((30, 4)))
                assert np.array_equal(read.result()[1], expected)
    finally:
        sys.setswitchinterval(interval)

"""Large tables are worked on in blocks, with the same answers and no second copy."""

import tracemalloc

import numpy as np
import pytest

import sketchd
from sketchd import Keys, UpdateBatch, arrays
from sketchd.testing import assert_close
from sketchd_plugins.low_rank import factors, multiply


def work_in_blocks(monkeypatch, numbers):
    monkeypatch.setattr(arrays, "BLOCK", numbers)
    monkeypatch.setattr(factors, "LARGE", 0)
    monkeypatch.setattr(multiply, "_AT_ONCE", 4 * numbers)


def matrix_with(values):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (90, 120))
    return u * values @ v.T


@pytest.mark.parametrize("method", ["one_pass", "two_pass", "power", "three_pass", "row_wise"])
@pytest.mark.parametrize(
    "values",
    [0.9 ** np.arange(40), 0.6 ** np.arange(40), 0.25 ** np.arange(16), [5, 3, 1], [0]],
    ids=["flat", "steep", "down to rounding", "rank 3", "zero"],
)
def test_blocks_give_the_answer_of_whole_arrays(monkeypatch, method, values):
    shape = "rows" if method in ("three_pass", "row_wise") else "entries"
    sketch = sketchd.create("low_rank", method, inputs=[shape], k=2, size=16)
    matrix = matrix_with(values)
    matrix[:, 7] *= 1e-15  # Such a key is taken for rounding, and left out.
    sketch.add(batch := sketch.as_batch(matrix))
    expected = sketchd.finish(sketch, batch).result
    work_in_blocks(monkeypatch, 200)
    found = sketchd.finish(sketch.copy(), batch).result
    assert_close(found, expected, 1e-7, method)


@pytest.mark.parametrize("method", ["one_pass", "two_pass"])
def test_an_estimate_and_a_snapshot_need_little_beyond_their_copy(monkeypatch, method):
    rng, count = np.random.default_rng(0), 20_000
    rows, cols = Keys.of(rng.integers(0, 600, count)), Keys.of(rng.permutation(count))
    sketch = sketchd.create("low_rank", method, k=2, size=128)
    sketch.add(batch := UpdateBatch(rows, cols, rng.normal(size=count)))
    work_in_blocks(monkeypatch, 2**14)
    for use in (lambda copy: sketchd.finish(copy, batch), lambda copy: copy.state()):
        use(sketch.copy())  # Loads the code.
        tracemalloc.start()
        use(sketch.copy())
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert 0.9 < peak / sketch.memory() < 1.4

import numpy as np
import pytest
from scipy import sparse

import sketchd
from sketchd import ConfigError, InputError, UpdateBatch

MATRIX = np.random.default_rng(0).integers(0, 3, (60, 40))


def test_dense_sparse_and_named_entries_agree():
    rows, cols = np.nonzero(MATRIX)
    forms = [
        MATRIX,
        sparse.csc_matrix(MATRIX),
        UpdateBatch.of(map(str, rows), cols, MATRIX[rows, cols]),
    ]
    first, *others = (
        sketchd.solve("low_rank", form, k=3).result["singular_values"] for form in forms
    )
    for values in others:
        np.testing.assert_allclose(values, first)


def test_sketches_of_parts_merge_into_the_sketch_of_the_whole():
    top = sketchd.create("norm").add(MATRIX[:25])
    top.merge(sketchd.create("norm").add(MATRIX[25:], row_keys=range(25, 60)))
    assert top.estimate() == sketchd.solve("norm", MATRIX)


def test_a_multi_pass_method_asks_for_its_data_again():
    sketch = sketchd.create("low_rank", "power", k=2).add(MATRIX)
    for attempt in (sketch.estimate, lambda: sketchd.finish(sketch)):
        with pytest.raises(InputError, match=r"sketchd\.finish"):
            attempt()
    values = sketchd.finish(sketch, MATRIX).result["singular_values"]
    assert values[0] == pytest.approx(np.linalg.norm(MATRIX, 2), rel=1e-3)


def test_two_matrices_take_the_shape_that_the_method_needs():
    product = sketchd.solve("product", MATRIX, MATRIX, method="rounded").result["matrix"]
    assert np.linalg.norm(product - MATRIX.T @ MATRIX) < 0.1 * np.linalg.norm(MATRIX) ** 2


def test_an_empty_sparse_row_is_still_a_row():
    bounds, _ = UpdateBatch.from_matrix(sparse.csr_array([[0, 0], [1, 2], [0, 0], [0, 3]])).lines
    assert bounds.tolist() == [0, 1, 3, 4, 5]


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: sketchd.create("nrom"), ConfigError, "Did you mean 'norm'"),
        (lambda: sketchd.create("norm", "sing"), ConfigError, "Did you mean 'sign'"),
        (lambda: sketchd.create("norm", esp=0.1), ConfigError, "Did you mean 'eps'"),
        (lambda: sketchd.create("norm").add([[np.nan]]), InputError, "finite"),
        (lambda: sketchd.create("norm").add([["a"]]), InputError, "real numbers"),
        (lambda: sketchd.create("norm").add(MATRIX, ["a"]), InputError, "as many row keys"),
        (lambda: sketchd.create("norm").add(MATRIX, input=1), InputError, "no input 1"),
        (lambda: UpdateBatch.of([1.5], [1], [1]), InputError, "string or an integer"),
        (lambda: UpdateBatch.of([1, 2], [1], [1]), InputError, "one of each"),
    ],
)
def test_mistakes_are_named(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


@pytest.mark.parametrize("other", [{"seed": 1}, {"eps": 0.1001}])
def test_unlike_sketches_do_not_merge(other):
    with pytest.raises(InputError, match="parameters and seed"):
        sketchd.create("norm").merge(sketchd.create("norm", **other))

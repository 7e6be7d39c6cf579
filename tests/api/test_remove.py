"""Taking data back out: by `remove`, or by merging a sketch that was scaled by −1."""

import numpy as np
import pytest

import sketchd
from sketchd import Input, InputError, Shape
from sketchd.api.registry import installed
from sketchd.testing import assert_close
from sketchd.testing.samples import sample_stream

X = np.arange(1.0, 101)
GOOD, BAD, BAD_KEYS = np.c_[X, 2 * X + 3], np.c_[X, 10 * X], range(100, 200)
SCALABLE = [t for methods in installed().plugins.values() for t in methods.values() if t.can_scale]
line_fits = pytest.mark.parametrize("method", ["exact", "sparse", "refined"])


def line_fit(method):
    return sketchd.create("regression", method, target=1, intercept=True, inputs=["rows"])


def assert_fits_the_good_rows(sketch):
    answer = sketchd.finish(sketch, GOOD)
    line = answer.result["coefficients"]["0"], answer.result["intercept"]
    assert line == pytest.approx(np.polyfit(*GOOD.T, 1))
    assert answer.warnings == []


@line_fits
def test_removed_rows_leave_the_fit(method):
    assert_fits_the_good_rows(line_fit(method).add(GOOD).add(BAD, BAD_KEYS).remove(BAD, BAD_KEYS))


@line_fits
def test_merging_a_negated_sketch_removes_its_rows(method):
    sketch, other = line_fit(method).add(GOOD).add(BAD, BAD_KEYS), line_fit(method)
    other.add(BAD, BAD_KEYS).scale(-1)
    sketch.merge(other)
    assert_fits_the_good_rows(sketch)


def test_remove_takes_the_arguments_of_add():
    sketch = sketchd.create("product").add(GOOD).add(GOOD, input=1)
    before = sketch.copy()
    sketch.add(BAD, BAD_KEYS, ["a", "b"], input=1).remove(BAD, BAD_KEYS, ["a", "b"], input=1)
    batch = sketch.as_batch(BAD, input=1)
    assert_close(sketch.add(batch).remove(batch).state(), before.state())


def test_a_method_that_cannot_delete_refuses_to_remove():
    sketch = sketchd.create("norm").add(GOOD)
    sketch.can_delete = False
    with pytest.raises(InputError, match="cannot delete"):
        sketch.remove(GOOD)


@pytest.mark.parametrize("type_", SCALABLE, ids=lambda type_: f"{type_.plugin}/{type_.method}")
def test_a_negative_factor_equals_retracted_input(type_):
    shape = Shape.ROWS if Shape.ROWS in type_.accepts else min(type_.accepts)
    inputs = (Input(shape=shape),) * type_.arity[0]
    scaled, fed = (
        sketchd.create(type_.plugin, type_.method, inputs=inputs, **type_.example) for _ in "ab"
    )
    for batch in sample_stream(inputs):
        scaled.add(batch)
        fed.add(batch.scaled(-0.25))
    scaled.scale(-0.25)
    assert_close(scaled.state(), fed.state())


def test_a_negated_sketch_still_knows_of_its_rounding():
    outlier = np.array([[1e13 + 0.5, 1]])
    sketch, other = line_fit("sparse").add(GOOD / 7).add(outlier, [500]), line_fit("sparse")
    other.add(outlier, [500]).scale(-1)
    sketch.merge(other)
    assert "far larger values were deleted" in sketch.estimate().warnings[0]

"""`finish` takes the data that the sketch holds, in any form, and no other."""

import numpy as np
import pytest
from scipy import sparse

import sketchd
from sketchd import InputError, UpdateBatch

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(400, 6)) * (RNG.random((400, 6)) < 0.7)
JUNK = RNG.normal(size=(400, 6)) * 1000
TOP, BOTTOM = UpdateBatch.from_matrix(MATRIX[:200]), (MATRIX[200:], range(200, 400))


def nuclear():
    return sketchd.create("spectral_sum", "lanczos")


def assert_finishes(sketch, *data, matrix=MATRIX):
    value = sketchd.finish(sketch, *data).result["value"]
    assert value == pytest.approx(np.linalg.norm(matrix, "nuc"))


def merged():
    sketch = nuclear().add(TOP)
    sketch.merge(nuclear().add(*BOTTOM))
    return sketch


HISTORIES = {
    "whole": lambda: nuclear().add(MATRIX),
    "in parts": lambda: nuclear().add(*BOTTOM).add(TOP),
    "removed": lambda: nuclear().add(JUNK).add(MATRIX).remove(JUNK),
    "corrected": lambda: nuclear().add(MATRIX + JUNK).add(-JUNK),
    "merged": merged,
    "copied": lambda: nuclear().add(TOP).copy().add(*BOTTOM),
}
every_history = pytest.mark.parametrize("history", HISTORIES.values(), ids=HISTORIES)


@every_history
def test_the_net_matrix_will_do_in_any_form(history):
    sketch = history()
    assert_finishes(sketch, MATRIX)
    assert_finishes(sketch, sparse.csc_array(MATRIX))
    assert_finishes(sketch, sketch.as_batch(*BOTTOM), TOP)


@every_history
def test_other_data_is_refused(history):
    nudged = MATRIX.copy()
    nudged[7, 3] += 0.1
    for other in (MATRIX[:200], MATRIX[::-1], MATRIX.T, -MATRIX, nudged):
        with pytest.raises(InputError, match="not the data that was added"):
            sketchd.finish(history(), other)


def test_named_keys_must_be_given_again():
    names = list("abcdey")
    sketch = sketchd.create("regression", "refined", target="y").add(MATRIX, col_keys=names)
    with pytest.raises(InputError, match=r"as_batch\(data, row_keys, col_keys\)"):
        sketchd.finish(sketch, MATRIX)
    result = sketchd.finish(sketch, sketch.as_batch(MATRIX, col_keys=names)).result
    (squares,) = np.linalg.lstsq(MATRIX[:, :5], MATRIX[:, 5])[1]
    assert result["residual_norm"] ** 2 == pytest.approx(squares)


def test_swapped_inputs_are_refused():
    sketch = sketchd.create("product", "verified").add(MATRIX).add(JUNK, input=1)
    with pytest.raises(InputError, match="not the data that was added"):
        sketchd.finish(sketch, JUNK, MATRIX)


def test_data_that_did_not_come_through_add_is_not_checked():
    restored, scaled, updated, joined = (
        nuclear(),
        nuclear().add(TOP.scaled(2)),
        nuclear(),
        nuclear(),
    )
    restored.restore(nuclear().add(TOP).state())
    scaled.scale(0.5)
    updated.update(TOP)
    joined.merge(updated)
    for sketch in (restored, scaled, updated, joined):
        assert_finishes(sketch.add(*BOTTOM), MATRIX)


@pytest.mark.parametrize("through_mixin", [False, True])
def test_a_plugin_with_its_own_merge_and_copy_is_checked_too(through_mixin):
    parent = type(nuclear())

    def merge(self, other):
        parent.merge(self, other)

    def copy(self):
        twin = own(self.params, self.seed, self.inputs)
        twin.restore(self.state())
        return twin

    methods = {"merge": merge, "copy": copy}
    if through_mixin:
        own = type("Own", (type("Mixin", (), methods), parent), {})
    else:
        own = type("Own", (parent,), methods)
    sketch, other = (own(nuclear().params, 0, nuclear().inputs) for _ in "ab")
    sketch.add(TOP).merge(other.add(*BOTTOM))
    assert_finishes(sketch.copy(), MATRIX)
    with pytest.raises(InputError, match="not the data that was added"):
        sketchd.finish(sketch.copy(), TOP)

import pickle
import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import sketchd
from sketchd import InputError, UpdateBatch
from sketchd.api.registry import Recipe, installed
from sketchd.packing import pack, unpack
from sketchd.testing import assert_close

#: Settings under which each default method is small, so that little data makes it fold.
PLUGINS = {
    "low_rank": {"k": 1, "eps": 0.9},
    "lp_residual": {"k": 2, "n": 100, "eps": 0.5},
    "norm": {},
    "product": {"eps": 0.9},
    "rank": {"k": 20},
    "regression": {"target": 0, "d": 2, "eps": 0.9},
    "residual": {"k": 2, "eps": 0.3},
    "schatten": {"n": 100, "eps": 0.5},
    "sparse_recovery": {"k": 3, "n": 100},
    "spectral_sum": {},
}
every_plugin = pytest.mark.parametrize("plugin", PLUGINS)


def exact(plugin):
    return sketchd.create(plugin, **PLUGINS[plugin])


def named(plugin):
    return sketchd.create(plugin, next(iter(installed().methods(plugin))), **PLUGINS[plugin])


def is_exact(sketch):
    return sketch.guarantee().basis == "exact"


def fed(sketch, *seeds, count=40, sign=1):
    """Integer updates that often repeat an entry. A few keys are text."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        for input, source in enumerate(sketch.inputs):
            is_vector = source.shape == "vector"
            side = count if is_vector else int(count**0.5)
            rows, cols = (rng.integers(0, side, count) for _ in range(2))
            rows[:3], values = rows[3], sign * rng.integers(-9, 10, count)
            sketch.add(UpdateBatch.of(rows, None if is_vector else cols, values, input=input))
            sketch.add(UpdateBatch.of(["é", ""], None, [sign, 2 * sign], input=input))
    return sketch


def large(sketch):
    return fed(sketch, 99, count=200_000)


def saved(sketch):
    return pack(sketch.state())


@every_plugin
def test_the_fold_equals_sketching_from_the_start_bit_for_bit(plugin):
    sketch = fed(fed(exact(plugin), 1, 2, 3), 2, sign=-1)
    assert is_exact(sketch)
    assert not is_exact(fed(large(sketch), 4))
    assert saved(sketch) == saved(fed(large(fed(named(plugin), 1, 3)), 4))
    assert sketch.guarantee() == named(plugin).guarantee()


@every_plugin
def test_merging_takes_either_kind_on_either_side(plugin):
    for left, right in (exact, exact), (exact, named), (named, exact):
        total, other = fed(left(plugin), 1), fed(right(plugin), 2)
        before = saved(other)
        total.merge(other)
        assert saved(total) == saved(fed((left if left is right else named)(plugin), 2, 1))
        assert saved(fed(total, 3)) != before == saved(other)


@every_plugin
def test_deleted_entries_and_their_keys_give_their_memory_back(plugin):
    sketch = fed(fed(exact(plugin), 1, 2), 2, 1, sign=-1)
    assert sketch.memory() == 0
    assert saved(sketch) == saved(exact(plugin))


@every_plugin
def test_saved_state_says_which_kind_it_is(plugin):
    def restored(sketch, source):
        sketch.restore(unpack(saved(fed(source, 1))))
        return sketch

    assert saved(fed(restored(exact(plugin), exact(plugin)), 2)) == saved(fed(exact(plugin), 1, 2))
    sketched = saved(fed(named(plugin), 1, 2))
    assert saved(fed(restored(exact(plugin), named(plugin)), 2)) == sketched
    # A reader that knows only the method still sees the exact answer, until it adds data.
    reader = restored(named(plugin), exact(plugin))
    assert is_exact(reader)
    assert saved(fed(reader, 2)) == sketched


@every_plugin
def test_it_is_still_the_method_that_programs_expect(plugin):
    sketch, plain = fed(exact(plugin), 1), fed(named(plugin), 1)
    assert type(sketch) is type(plain)
    assert (sketch.size, sketch.params, sketch.passes) == (plain.size, plain.params, plain.passes)
    assert not vars(sketch).keys() & set(sketch.parts)
    extents = [sketchd.Extent(1000, 100, 10**4)] * len(sketch.inputs)
    assert sketch.memory(extents) == plain.memory(extents)
    for twin in sketch.copy(), pickle.loads(pickle.dumps(sketch)):
        assert saved(fed(twin, 2)) == saved(fed(exact(plugin), 1, 2)) != saved(sketch)


def test_reading_a_part_gives_what_the_fold_would():
    sketch = fed(exact("norm"), 1)
    assert np.array_equal(sketch.sums, fed(named("norm"), 1).sums) and is_exact(sketch)
    with pytest.raises(AttributeError, match="'SparseNorm' object has no attribute 'summs'"):
        sketch.summs  # noqa: B018


def test_naming_the_method_or_the_size_gives_the_sketch():
    assert not is_exact(sketchd.create("norm", "sparse"))
    assert not is_exact(sketchd.create("norm", size=4000))
    assert is_exact(sketchd.create("norm", eps=0.01, size=None))


def test_a_subclass_does_not_inherit_the_exact_start():
    class Doubled(type(exact("norm"))):
        def estimate(self):
            return sketchd.Answer({"value": 2 * super().estimate().result["value"]})

    sketch = Recipe(Doubled, sketchd.SizedParams(), 0, (sketchd.Input(),), True).build()
    assert sketch.add(np.array([3.0])).estimate().result == {"value": 6}


def test_unlike_sketches_do_not_merge():
    for ours in exact("norm"), named("norm"):
        for theirs in sketchd.create("norm", seed=1), sketchd.create("norm", "sign"):
            with pytest.raises(InputError, match="can merge only"):
                fed(ours, 1).merge(theirs)


def test_scaling_and_merging_with_itself():
    sketch = fed(exact("norm"), 1)
    value = sketch.estimate().result["value"]
    sketch.scale(0.3)
    sketch.merge(sketch)
    assert sketch.estimate().result["value"] == pytest.approx(0.6 * value, rel=1e-14)
    sketch.scale(0)
    assert sketch.memory() == 0
    with pytest.raises(NotImplementedError, match="rank is exact"):
        exact("rank").scale(0.5)


def test_an_exact_sketch_holds_none_of_the_methods_arrays():
    fed(sketchd.create("residual", k=10), 1)
    tracemalloc.start()
    sketches = [fed(sketchd.create("residual", k=10), 1).copy() for _ in range(3)]
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 10**5 < 10**7 < sketchd.create("residual", "osnap", k=10).memory()
    assert sketches[0].memory() < 1000


@pytest.mark.parametrize("text", ["", "a rather long key "])
@pytest.mark.parametrize("width", [1, 30, None], ids=["vector", "rows of 30", "diagonal"])
def test_state_stays_under_twice_the_smaller_of_the_sketch_and_the_entries(text, width):
    sketch = sketchd.create("norm", eps=0.02)
    most, keys = sketchd.create("norm", "sparse", eps=0.02).memory(), set()
    count = 0
    while count < most / 4:
        cells = np.arange(count, count := max(100, int(1.03 * count)))
        sides = (cells // width, cells % width) if width else (cells, -cells)
        rows, cols = ([f"{text}{i}" for i in side] if text else side for side in sides)
        keys.update([*rows, *cols] if text else ())
        sketch.add(UpdateBatch.of(rows, cols, cells + 0.1))
        assert sketch.memory() <= 2 * min(most, 16 * count + len(keys) * len(text))
        if sketch.memory() == most:
            break
    assert not is_exact(sketch)


def test_waiting_updates_count_and_do_not_keep_the_callers_arrays():
    sketch = sketchd.create("norm", eps=0.01).add(np.ones(10_000))
    batch, before = UpdateBatch.of([0], None, [2.0]), sketch.memory()
    twin = sketch.add(batch).copy()
    assert sketch.memory() > before
    batch.values[:] = 1000
    sketch.merge(twin)
    assert twin.estimate().result["value"] == 10_008**0.5 == sketch.estimate().result["value"] / 2


def test_fractions_cancel_in_any_order_and_keep_the_digits_beneath_them():
    rng = np.random.default_rng(0)
    small, junk = rng.normal(size=(10, 10)), rng.normal(size=(3, 10, 10)) * 1e9
    sketch = exact("norm").add(junk[0]).add(small).add(junk[1]).add(junk[2])
    for layer in junk:
        sketch.remove(layer)
    assert saved(sketch) == saved(exact("norm").add(small))


def test_a_decimal_residue_is_dropped_and_stays_within_the_bounds():
    sketch = exact("norm").add([0.1]).add([0.2]).add([-0.3])
    truth = Fraction(0.1) + Fraction(0.2) - Fraction(0.3)
    result = sketch.estimate().result
    assert (sketch.memory(), result["value"], result["low"]) == (0, 0, 0)
    assert truth <= result["high"] < 1e-15


def test_rounding_that_two_floats_cannot_hold_is_bounded_and_reported():
    sketch = exact("norm").add([0, 1])
    for value in 1e60, 1e30, 3, -1e60, -1e30:
        sketch.add([value])
    answer = sketch.estimate()
    assert answer.result["low"] <= 10**0.5 <= answer.result["high"]
    assert "rebuild the sketch" in answer.warnings[0]


def test_an_exact_multi_pass_sketch_asks_for_no_pass_and_still_checks_its_data():
    matrix = np.diag([3.0, 4])
    sketch = exact("spectral_sum").add(matrix)
    with pytest.raises(StopIteration):
        next(sketch.replay())
    assert_close(sketchd.finish(sketch).result["value"], 7.0)
    assert sketch.estimate() == sketchd.finish(sketch, matrix)
    more = replace(sketch.as_batch(np.ones((50, 50))), marks=None)
    for held in [sketch.as_batch(matrix)], [sketch.as_batch(matrix), more]:
        with pytest.raises(InputError, match="not the data that was added"):
            sketchd.finish(sketch, *held, held[0])
        sketchd.finish(sketch, *held)
        sketch.add(more)
    assert not is_exact(sketch)


def test_it_folds_where_an_exact_answer_would_be_too_slow():
    for side, stays in (1000, True), (5000, False):
        sketch = exact("spectral_sum").add(sparse.eye_array(side))
        assert is_exact(sketch) == stays

import numpy as np
import pytest

import sketchd
from sketchd import ConfigError, Extent, UpdateBatch

METHODS = ["sparse", "sign"]


def misses(count, seeds, **params):
    """The shares of seeds whose value is off by more than eps, and whose interval misses."""
    batch, exact = UpdateBatch.of(range(count), None, np.ones(count)), np.sqrt(count)
    params.setdefault("method", "sparse")
    results = [sketchd.solve("norm", batch, seed=seed, **params).result for seed in range(seeds)]
    eps = params.get("eps", 0.1)
    return (
        np.mean([abs(result["value"] / exact - 1) > eps for result in results]),
        np.mean([not result["low"] <= exact <= result["high"] for result in results]),
    )


@pytest.mark.parametrize(("count", "eps"), [(2, 0.1), (3, 0.1), (9, 0.1), (3, 0.02), (49, 0.02)])
def test_collisions_among_few_equal_entries_stay_within_delta(count, eps):
    assert max(misses(count, 300, eps=eps)) <= 0.05


@pytest.mark.parametrize("method", METHODS)
def test_a_quarter_of_the_size_breaks_the_promise(method):
    size = sketchd.create("norm", method).size // 4
    assert misses(9, 300, method=method, size=size)[0] > 0.05


def test_signs_do_not_cancel_two_entries_at_a_loose_eps():
    assert max(misses(2, 200, method="sign", eps=0.9)) <= 0.05


def test_memory_grows_with_the_logarithm_of_delta():
    sizes = [sketchd.create("norm", delta=delta).size for delta in (1e-4, 1e-8)]
    assert 1.5 < sizes[1] / sizes[0] < 3


@pytest.mark.parametrize("method", METHODS)
def test_a_given_size_states_its_own_eps(method):
    size = sketchd.create("norm", method, eps=0.07).size
    assert sketchd.create("norm", method, size=size).guarantee().eps == pytest.approx(0.07, 0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-200, 1e-100, 1e100])
def test_extreme_magnitudes(method, unit):
    result = sketchd.solve("norm", np.full((20, 20), unit), method=method).result
    assert result["low"] < 20 * unit < result["high"] < 30 * unit


@pytest.mark.parametrize("method", METHODS)
def test_deleted_integers_leave_exactly_zero(method):
    matrix = np.arange(600).reshape(20, 30)
    sketch = sketchd.create("norm", method).add(matrix)
    assert sketch.memory() == sketch.memory([Extent(10**9, 10**9, 10**12)])
    assert sketch.add(-matrix).estimate().result == {"value": 0, "low": 0, "high": 0}


@pytest.mark.parametrize("method", METHODS)
def test_a_tiny_size_gives_no_upper_bound(method):
    answer = sketchd.solve("norm", np.ones(2), method=method, size=4)
    assert answer.result["high"] is None
    assert "too small" in answer.warnings[0]


@pytest.mark.parametrize(
    ("params", "said"), [({"eps": 1e-6}, "eps: raise"), ({"size": 2}, "size: .* at least 3")]
)
def test_impossible_sizes_are_refused(params, said):
    with pytest.raises(ConfigError, match=said):
        sketchd.create("norm", **params)

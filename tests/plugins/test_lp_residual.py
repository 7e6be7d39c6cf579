import numpy as np
import pytest

import sketchd
from benchmarks.plugins import sparse_recovery_vectors as vectors
from sketchd import ConfigError, Extent, UpdateBatch
from sketchd.packing import pack

N = 50_000
TAILS = {"Zipf": vectors.power_law(N, 1), "flat": vectors.spikes(N, 10, 100)}


def create(**params):
    return sketchd.create("lp_residual", "countsketch", **{"n": N, **params})


def covers(result, exact):
    return result["low"] <= exact <= result["high"]


@pytest.mark.parametrize("p", [3, 4])
@pytest.mark.parametrize("tail", TAILS)
def test_within_eps_where_the_whole_norm_is_not(tail, p):
    vector = TAILS[tail]
    exact = vectors.residual(vector, 10, p)
    answers = [create(p=p, seed=seed).add(vector).estimate() for seed in range(10)]
    assert np.linalg.norm(vector, p) > 2 * exact
    assert sum(abs(answer.result["value"] / exact - 1) <= 0.1 for answer in answers) >= 9
    assert sum(covers(answer.result, exact) for answer in answers) >= 9
    assert sum(bool(answer.warnings) for answer in answers) <= 2


@pytest.mark.parametrize(("p", "k", "eps"), [(2, 0, 0.1), (2.5, 300, 0.05), (6, 1, 0.3)])
def test_other_parameters(p, k, eps):
    vector = vectors.power_law(5000, 0.3)
    result = create(p=p, k=k, eps=eps, n=5000).add(vector).estimate().result
    assert result["value"] == pytest.approx(vectors.residual(vector, k, p), rel=eps)


@pytest.mark.parametrize("p", [3, 4])
@pytest.mark.parametrize("size", [64, 1000, 5000])
def test_a_sketch_too_small_for_the_data_says_so(size, p):
    for seed in range(5):
        answer = create(p=p, size=size, seed=seed).add(np.ones(N)).estimate()
        assert f"size (now {size})" in answer.warnings[0]
        assert covers(answer.result, (N - 10) ** (1 / p))


def test_far_more_keys_than_n_names_n():
    answer = create(n=100).add(np.ones(10 * N)).estimate()
    assert "n (now 100)" in answer.warnings[0]
    assert covers(answer.result, (10 * N - 10) ** (1 / 3))


def test_a_small_sketch_is_enough_for_a_zipf_vector():
    answer = create(size=5000).add(TAILS["Zipf"]).estimate()
    assert answer.warnings == []
    assert answer.result["value"] == pytest.approx(vectors.residual(TAILS["Zipf"], 10, 3), rel=0.03)


def test_up_to_k_keys_leave_nothing_and_one_more_is_exact():
    sketch = create(k=3)
    for key, value in {"a": 7, "b": -1e15, "c": 7}.items():
        answer = sketch.add([value], [key]).estimate()
        assert (answer.result, answer.warnings) == ({"value": 0, "low": 0, "high": 0}, [])
    assert sketch.add([-7], ["d"]).estimate().result == pytest.approx(
        {"value": 7, "low": 7, "high": 7}
    )


@pytest.mark.parametrize("factor", [1e-100, 0.3, 1e98])
def test_scaling_scales_the_answer(factor):
    sketch = create(p=4).add(TAILS["Zipf"])
    expected = {name: factor * number for name, number in sketch.estimate().result.items()}
    sketch.scale(factor)
    assert sketch.estimate().result == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_tail_far_below_the_heaviest_keys():
    vector = np.append([1e100, -1e99], 1e-100 * np.ones(N))
    answer = create(k=2, p=4).add(vector).estimate()
    assert answer.result["value"] == pytest.approx(1e-100 * N**0.25, rel=0.1, abs=0)


def test_deleted_integers_leave_no_trace():
    rng = np.random.default_rng(0)
    kept, junk = (
        UpdateBatch.of([f"key {i}" for i in rng.integers(0, 900, 2000)], None, values)
        for values in (rng.integers(-9, 9, 2000), rng.integers(0, 1e8, 2000))
    )
    merged = create().add(junk).add(kept[::2])
    merged.merge(create().add(kept[1::2]).add(junk[::-1].scaled(-1)))
    assert pack(merged.state()) == pack(create().add(kept).state())


def test_memory_grows_as_the_theorem_says():
    small, large = (create(p=4, n=n) for n in (10**6, 10**8))
    assert large.size / small.size == pytest.approx(10, rel=0.1)
    extents = [Extent(10**6, 1, 10**7)]
    assert small.memory(extents) == pytest.approx(len(pack(small.state())), rel=0.01)
    assert small.lower_bound(extents).bytes < small.memory()


def test_a_given_size_sets_the_promise():
    size = create().size
    assert create(size=size).guarantee().eps == pytest.approx(0.1, rel=0.03)
    assert create(size=size // 2).guarantee().eps > 0.13
    assert create(size=100).guarantee().eps is None


def test_a_size_below_k_is_refused():
    with pytest.raises(ConfigError, match="size: with k = 100, give at least 404"):
        create(k=100, size=100)

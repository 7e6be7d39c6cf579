import json

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import sketchd
from benchmarks import datasets
from sketchd import Answer


def sketch_of(matrix, k=2, **keys):
    return sketchd.create("low_rank", "one_pass", k=k).add(np.asarray(matrix, float), **keys)


def change(now, then):
    return now.change(now.estimate(), then, then.estimate())


def test_align_keeps_a_factor_from_flipping_when_its_heaviest_key_changes():
    previous = sketch_of(np.outer([1, 2], [1.01, -1]), k=1).estimate()
    sketch = sketch_of(np.outer([1, 2], [1, -1.01]), k=1)
    answer = sketch.estimate()
    aligned = sketch.align(answer, previous).result
    assert answer.result["v"][0, 0] < 0 < aligned["v"][0, 0]
    assert aligned["u"] @ aligned["v"].T == pytest.approx(answer.result["u"] @ answer.result["v"].T)
    assert aligned["top"][0]["cols"][0] == {"key": "1", "value": aligned["v"][1, 0]}


def test_align_follows_factors_that_swap_places_and_reads_a_published_answer():
    before = sketch_of(np.diag([2, 1])).estimate().result
    before = {**before, "u": before["u"] * [1, -1], "v": before["v"] * [1, -1]}
    previous = Answer(json.loads(json.dumps(before, default=np.ndarray.tolist)))
    sketch = sketch_of(np.diag([1, 2]))
    aligned = sketch.align(sketch.estimate(), previous).result
    assert aligned["v"] == pytest.approx(np.array([[0, 1], [-1, 0]]))


@pytest.mark.parametrize("earlier", [np.zeros((2, 2)), -np.eye(2)], ids=["empty", "other keys"])
def test_align_leaves_the_canonical_signs_with_nothing_to_follow(earlier):
    sketch = sketch_of(np.diag([2, 1]))
    previous = sketch_of(earlier, row_keys="ab", col_keys="cd").estimate()
    assert sketch.align(sketch.estimate(), previous).result["v"] == pytest.approx(np.eye(2))


def test_change_gives_the_principal_angles_over_the_keys_of_both():
    first, second = (datasets.with_spectrum([3, 2, 1], 12, 9, seed) for seed in (1, 2))
    now = sketch_of(second, k=3, row_keys=range(4, 16))
    moved = change(now, sketch_of(first, k=3))
    by_row = subspace_angles(np.pad(first, [(0, 4), (0, 0)]), np.pad(second, [(4, 0), (0, 0)]))
    assert moved["rows"]["angles"] == pytest.approx(np.degrees(by_row[::-1]))
    by_col = subspace_angles(first.T, second.T)
    assert moved["cols"]["angles"] == pytest.approx(np.degrees(by_col[::-1]))


def test_distance_weighs_each_factor_by_its_strength():
    then = sketch_of(np.diag([12, 5, 0]))
    weak, strong = sketch_of(np.diag([12, 0, 5])), sketch_of(np.diag([0, 5, 12]))
    assert change(weak, then)["cols"]["distance"] == pytest.approx(5 / 13)
    assert change(strong, then)["cols"]["distance"] == pytest.approx(12 / 13)
    assert change(sketch_of(np.diag([36, 15, 0])), then)["cols"]["distance"] < 1e-6


def test_a_factor_that_vanishes_counts_like_one_that_appears():
    both, one = sketch_of(np.diag([12, 5])), sketch_of(np.diag([12, 0]))
    for moved in (change(both, one), change(one, both)):
        assert moved["rows"]["distance"] == pytest.approx(5 / 13)


def test_a_planted_block_stands_out_from_resampled_traffic():
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.5, 1, (200, 3)) @ rng.gamma(0.5, 4, (3, 150))
    first, second, third = (rng.poisson(rates) for _ in range(3))
    third[:10, :10] += 100
    calm, planted = (change(sketch_of(x, 4), sketch_of(first, 4)) for x in (second, third))
    assert planted["cols"]["distance"] > 3 * calm["cols"]["distance"]


def test_there_is_no_distance_from_an_empty_window():
    moved = change(sketch_of(np.eye(2)), sketch_of(np.zeros((2, 2))))
    assert moved["rows"] == moved["cols"] == {"angles": [], "distance": None}

import numpy as np
import pytest

import sketchd
from benchmarks.plugins import sparse_recovery_vectors as vectors
from sketchd import ConfigError, Extent, Keys, UpdateBatch
from sketchd.packing import pack, unpack
from sketchd.toolkit import MAX_KEY_BYTES, CountSketch

CROWD = Keys.of([f"user-{i}" for i in range(20_000)])
ONES = np.ones(len(CROWD))


def create(**params):
    return sketchd.create("sparse_recovery", "countsketch", **params)


def with_items(sketch, items):
    return sketch.add(list(items.values()), list(items))


def listed(result):
    return {item["key"]: item["value"] for item in result["items"]}


def assert_lists(sketch, expected):
    answer = sketch.estimate()
    found, bound = listed(answer.result), answer.result["error_bound"]
    assert list(found) == sorted(expected, key=lambda key: -abs(expected[key]))
    assert found == pytest.approx(expected, rel=0, abs=bound)
    assert bound < 0.1 * min(map(abs, expected.values()))
    assert answer.warnings == []


@pytest.mark.parametrize("seed", range(5))
def test_the_top_of_a_zipf_vector_after_half_its_keys_are_deleted(seed):
    vector = vectors.power_law(len(CROWD), 1.1)
    sketch = create(k=20, seed=seed).add(vector, CROWD).add(-vector[::2], CROWD[::2])
    vector[::2] = 0
    result = sketch.estimate().result
    assert set(listed(result)) == set(CROWD[1:40:2].names())
    errors = [
        vectors.recovery_error(vector, lambda key: int(key[5:]), items, 20, 3)
        for items in (result["items"], [])
    ]
    assert errors[0] < 0.1 < errors[1]


def test_a_key_that_is_heavy_only_because_the_others_were_deleted():
    sketch = with_items(create(k=2), {"early": 50.0, "owed": -70.0}).add(1000 * ONES, CROWD)
    assert listed(sketch.estimate().result) == {}
    assert_lists(sketch.add(-999.5 * ONES, CROWD), {"early": 50.0, "owed": -70.0})


def test_every_kind_of_key_comes_back_as_it_was_sent():
    keys = ["", "0", "-1", "042", "255", "256", str(2**63 - 1), str(-(2**63)), str(2**63)]
    keys += ["\0", "a\0", "naïve 鍵 🔑", "<b>", *("x" * length for length in range(1, 11))]
    items = {key: (-1) ** i * (i + 1.25) for i, key in enumerate(keys)}
    assert_lists(with_items(create(k=30), items), items)


@pytest.mark.parametrize("factor", [1, 0.3, 1e-103, 1e96])
def test_the_longest_key_and_fractions_survive_scaling_and_a_snapshot(factor):
    items = {"é" * (MAX_KEY_BYTES // 2): 987.65, "u" * 300: -432.1, "short": 210.9}
    sketch = with_items(create(k=3), items).add(ONES / 3, CROWD)
    sketch.scale(factor)
    restored = create(k=3)
    restored.restore(unpack(pack(sketch.state())))
    assert_lists(restored, {key: value * factor for key, value in items.items()})


def test_equal_long_keys_that_hide_each_other_are_pried_apart():
    items = {f"{i}/".ljust(150, "x"): 5.0 for i in range(20)}
    results = [with_items(create(k=20, seed=s), items).estimate().result for s in range(10)]
    assert sum(listed(result) == items for result in results) >= 7


def test_too_much_text_warns_and_key_bytes_cures_it():
    items = {f"{i}/".ljust(MAX_KEY_BYTES, "x"): 100.0 + i for i in range(10)}
    answer = with_items(create(), items).estimate()
    assert answer.result["noise_floor"] >= 109
    assert "key_bytes" in answer.warnings[0]
    assert_lists(with_items(create(key_bytes=MAX_KEY_BYTES), items), items)


@pytest.mark.parametrize("height", [3, 8, 12, 16, 40])
def test_a_heavy_key_is_never_missed_in_silence(height):
    vector = vectors.spikes(len(CROWD), 10, height)
    for seed in range(5):
        answer = create(n=len(CROWD), seed=seed).add(vector, CROWD).estimate()
        if set(listed(answer.result)) != set(CROWD[:10].names()):
            assert height < 40
            assert answer.warnings
            assert answer.result["noise_floor"] >= height


def test_a_huge_key_does_not_hide_small_ones():
    items = {"huge": 1e18, "two": 2.0, "one": 1.0}
    assert listed(with_items(create(), items).estimate().result) == items


def test_no_data_and_rounding_residue_are_not_listed():
    empty = create().estimate()
    assert (empty.result, empty.warnings) == ({"items": [], "error_bound": 0, "noise_floor": 0}, [])
    sketch = with_items(create(), {"kept": 1.5})
    for value in (0.1, 0.2, -0.3):
        sketch.add(value * ONES, CROWD)
    answer = sketch.estimate()
    assert (listed(answer.result), answer.warnings) == ({"kept": pytest.approx(1.5)}, [])


def test_change_lists_the_keys_that_moved_and_not_the_heaviest():
    steady = 1e6 * vectors.power_law(len(CROWD), 1)
    earlier = with_items(create(k=3).add(steady, CROWD), {"gone": 40.0})
    later = with_items(create(k=3).add(steady + ONES / 10, CROWD), {"new": 25.5, "user-7": -90.0})
    before = pack([earlier.state(), later.state()])
    change = later.change(later.estimate(), earlier, earlier.estimate())
    assert list(listed(change)) == ["user-7", "gone", "new"]
    expected = {"user-7": -89.9, "gone": -40.0, "new": 25.5}
    assert listed(change) == pytest.approx(expected, abs=change["error_bound"])
    assert change["error_bound"] < change["noise_floor"] < 5
    assert pack([earlier.state(), later.state()]) == before


def test_integer_state_is_the_same_bit_for_bit_however_it_was_built():
    rng = np.random.default_rng(0)
    batch = UpdateBatch.of(CROWD[rng.integers(0, 500, 4000)], None, rng.integers(-1e9, 1e9, 4000))
    merged = create().add(batch[::-2])
    merged.merge(create().add(batch[:2000:2]).add(batch[2000::2]))
    assert pack(merged.state()) == pack(create().add(batch).state())


def test_the_snapshot_for_a_million_keys_is_a_tenth_of_half_a_million_entries():
    sketch = create(k=20).add(ONES / 3, CROWD)
    exact = 500_000 * (len("user-123456") + 8)
    assert len(pack(sketch.state())) < exact / 10
    assert sketch.memory([Extent(10**6, 1, 10**7)]) == sketch.memory() < exact / 10
    assert sketch.lower_bound([Extent(10**6, 1, 10**7)]).bytes < sketch.memory()


def test_a_given_size_sets_the_promise():
    size = create().size
    assert create(size=size).guarantee().eps == pytest.approx(0.1, rel=0.03)
    assert create(size=size // 4).guarantee().eps > 0.3


@pytest.mark.parametrize("size", [1, 7, 30])
def test_a_tiny_sketch_warns(size):
    assert create(size=size).add(ONES, CROWD).estimate().warnings


def test_a_matrix_is_refused():
    with pytest.raises(ConfigError, match="needs a vector"):
        create(inputs=["entries"])


def test_two_lines_of_a_countsketch_meet_in_one_row_at_most():
    counts = CountSketch(seed=0, size=12)
    tables = np.zeros((counts.width**2, *counts.empty().shape))
    for line, table in enumerate(tables):
        counts.add(table, np.array([line]), np.ones(1))
    touched = np.abs(tables).reshape(len(tables), -1)
    assert np.triu(touched @ touched.T, 1).max() == 1


def two_pass(*batches, **params):
    return sketchd.solve("sparse_recovery", *batches, method="two_pass", **params)


def test_two_passes_give_exact_values_in_any_order_and_through_deletions():
    vector = np.round(1e4 * vectors.power_law(50_000, 1), 2)
    data = sketchd.UpdateBatch.of([f"key {i}" for i in range(len(vector))], None, vector)
    junk = sketchd.UpdateBatch.of(["gone", *data.rows[:999].names()], None, np.full(1000, 1e6 / 3))
    top = np.argsort(-abs(vector))[:10]
    pieces = [data[part] for part in np.array_split(np.arange(len(data)), 7)]
    for order in 1, -1:
        answer = two_pass(junk, *pieces[::order], junk.scaled(-1))
        assert answer.result["items"] == [{"key": f"key {i}", "value": vector[i]} for i in top]
        assert answer.result["error_bound"] < 1e-9 and not answer.warnings
    assert listed(create().add(data).estimate().result) != listed(answer.result)


def test_two_passes_name_keys_that_are_too_long_for_one():
    keys = [f"{i:04}" * 200 for i in range(20)]
    crowd = sketchd.UpdateBatch.of(CROWD, None, ONES)
    answer = two_pass(crowd, sketchd.UpdateBatch.of(keys, None, np.full(20, 500.0)), k=20)
    assert listed(answer.result) == dict.fromkeys(keys, 500) and not answer.warnings


def test_two_passes_warn_when_the_heaviest_keys_may_not_be_among_the_candidates():
    answer = two_pass(np.append(np.ones(200_000), np.full(10, 2)), size=512)
    assert min(listed(answer.result).values()) == 1 and answer.result["noise_floor"] > 2
    assert "may be missing" in answer.warnings[0]

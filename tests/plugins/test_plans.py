import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import sketchd
from sketchd.api.registry import installed
from sketchd.config import load_config
from sketchd.describe import plans

REPLAYING = [
    type_
    for methods in installed().plugins.values()
    for type_ in methods.values()
    if issubclass(type_, sketchd.MultiPass)
]


def planned(tmp_path, sketch):
    (path := tmp_path / "job.toml").write_text(f"[streams.a]\n[sketches.s]\n{sketch}")
    plan = plans.plan(load_config(path).sketches["s"], {"a": sketchd.Extent(600, 9000, 10**5)})
    return plan, plans.as_facts(plan)[1]


def test_a_plan_describes_the_sketch_that_an_exact_start_becomes(tmp_path):
    plan, facts = planned(tmp_path, 'plugin = "low_rank"\nk = 10')
    named, named_facts = planned(tmp_path, 'plugin = "low_rank"\nk = 10\nmethod = "one_pass"')
    assert plan == {**named, "exact_start": True} != named
    assert "keeps the entries" in facts["start"] and "warning" not in facts
    assert "would be smaller" in named_facts["warning"] and "start" not in named_facts


def test_a_plan_weighs_the_replay_against_the_exact_data(tmp_path):
    plan, facts = planned(tmp_path, 'plugin = "spectral_sum"\nmethod = "lanczos"')
    assert plan["memory_bytes"] < plan["exact_bytes"] < plan["replay_bytes"]
    assert "smaller than one sketch and its replay" in facts["warning"]


@pytest.mark.parametrize("type_", REPLAYING, ids=lambda type_: f"{type_.plugin}/{type_.method}")
def test_a_replay_holds_about_what_is_planned(type_):
    shape = next(shape for shape in ("entries", "vector", "rows") if shape in type_.accepts)
    rows, cols = {
        "rank": (300, 300),
        "regression": (20_000, 10),
        "sparse_recovery": (20_000, 1),
    }.get(type_.plugin, (20_000, 2000))
    rng, count = np.random.default_rng(0), 3 * max(rows, 10_000)
    cells = np.arange(count) % rows, rng.integers(0, cols, count)
    matrix = sparse.csr_array((rng.integers(1, 9, count), cells))
    # All the passes that it is allowed, which is what a plan assumes.
    more = (
        {"passes": 9, "eps": 1e-9, "k": 2, "function": "ky_fan"}
        if type_.plugin == "spectral_sum"
        else {}
    )
    inputs = [shape] * type_.arity[0]
    sketch = sketchd.create(type_.plugin, type_.method, inputs=inputs, **type_.example, **more)
    batches = []
    for input in range(len(inputs)):
        for start in range(0, rows, step := rows // 8):
            keys = range(start, min(start + step, rows))
            batches.append(sketch.as_batch(matrix[keys.start : keys.stop], keys, input=input))
            sketch.update(batches[-1])
    sketchd.finish(sketch, *batches)  # Compiles, and fills the batches' caches.
    tracemalloc.start()
    sketchd.finish(sketch, *batches)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    plan = sketch.replay_memory([sketchd.Extent(rows, cols, count)] * len(inputs))
    assert plan / 3 < peak < 3 * plan

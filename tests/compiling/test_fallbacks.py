"""Every kernel that may be interpreted gives the same bits that way, on real calls."""

import pickle
import sys
from collections import Counter
from random import Random

import numpy as np
import pytest

import sketchd
from benchmarks.fuzz import batches, change_events, literals, primitives, times
from sketchd import Keys, UpdateBatch, toolkit
from sketchd.api.registry import installed
from sketchd.compiling.interpreter import interpreted
from sketchd.event_time.disorder import leads
from sketchd.kafka.batches import scan_records
from sketchd_plugins.rank.field import random_field
from sketchd_plugins.rank.lanczos import sparse_rank
from tests.offline import Offline

ODD_KEYS = [0, -1, 2**63 - 1, -(2**63), "-0", "007", str(2**63), "é|\\"]
ODD_KEYS += ["xyz" * n for n in range(30)]
ODD_VALUES = [0.1, 0.2, -0.3, 1e90, -1e90, 1e-300, 5e-324, 2.0**53, -1, 3]


def is_interpretable(value):
    return hasattr(value, "py_func") and hasattr(value, "steps") and value.twin is None


def copied(value):
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(copied, value))
    return value.copy() if isinstance(value, np.ndarray) and value.flags.writeable else value


def bits(value):
    if isinstance(value, tuple):
        return [*map(bits, value)]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return pickle.dumps(value)


class Compared:
    """Stands in for a kernel, and runs it both ways. Other kernels still see the kernel itself."""

    def __init__(self, kernel, calls):
        self.kernel, self.calls = kernel, calls
        self.py_func, self._numba_type_ = kernel.py_func, kernel._numba_type_

    def __call__(self, *args):
        others = copied(args)
        found, expected = interpreted(self.kernel)(*others), self.kernel(*args)
        is_partial = self.py_func is scan_records.py_func and not (found[1] or expected[1])
        assert is_partial or bits(found) == bits(expected), f"{self.py_func.__name__}{args}"
        assert bits(others) == bits(args), f"{self.py_func.__name__} changed {args} otherwise"
        self.calls[self.kernel] += 1
        return expected


@pytest.fixture
def calls(monkeypatch):
    """How often each kernel was compared."""
    installed()
    calls = Counter()
    for name, module in list(sys.modules.items()):
        is_ours = name.startswith(("sketchd", "benchmarks.fuzz"))
        for attribute, value in vars(module).items() if is_ours else ():
            if callable(value) and is_interpretable(value):
                calls[value] = 0
                monkeypatch.setattr(module, attribute, Compared(value, calls))
    return calls


def read_messages(random):
    literals.check_numbers(0)
    literals.check_times(0)
    for check in (times.check, primitives.check, batches.check):
        check(0)
    values = [*ODD_VALUES, "1.5", "TRUE", "false", True, None]
    job = Offline('key = ["a", "b"]', 'method = "two_pass"')
    records = [
        {"a": a, "b": random.choice(ODD_KEYS), "value": random.choice(values)} for a in ODD_KEYS
    ]
    assert job.send(*records).result
    Offline('key = "@key"').send(*[{"value": 1}] * 4, keys=[b"a", b"\xff", b"\0" * 9, None])
    steps = random.choices([1, 5, -3, 900, -900], [30, 30, 9, 1, 1], k=500)
    leads(1_700_000_000_000 + np.cumsum(steps), 10)


def keep_tables(random):
    for kind in ("latest", "counter"):
        job = Offline(f'key = "k"\n{kind} = ["id", "part"]', partitions=2)
        for at in range(8):
            ids, keys = random.choices(range(40), k=30), random.choices(ODD_KEYS, k=30)
            records = [
                {"id": i, "part": "p", "k": k, "value": random.randrange(4)}
                for i, k in zip(ids, keys, strict=True)
            ]
            job.send(*records, partition=at % 2, at=1_700_000_000_000 + random.randrange(3))
        job.restart()
    events = [change_events.event(random, {"x": 1}, {"x": 2}) for _ in range(100)]
    Offline('cdc = "debezium"\nkey = "x"\nvalue = 1').send(*events, keys=[b"1", None] * 50)
    job = Offline('key = "k"\nlatest = ["id"]')
    for _ in range(2):
        job.send({"id": 1, "k": ["a", "b"], "value": [1, random.random()]})


def update_sketches(random):
    rows, cols = (Keys.of(random.choices(ODD_KEYS, k=200)) for _ in range(2))
    batch = UpdateBatch(rows, cols, np.array(random.choices(ODD_VALUES, k=200)))
    for plugin, method, params in [
        ("low_rank", None, {"k": 2}),
        ("low_rank", "two_pass", {"k": 2, "size": 6}),
        ("residual", "osnap", {"k": 2, "size": 12}),
        ("residual", "countsketch", {"k": 2, "size": 12}),
        ("norm", "sparse", {"size": 8}),
    ]:
        sketch = sketchd.create(plugin, method, **params)
        parts = batch[:190], batch[190:], batch[:90].scaled(-1)
        for part in parts:
            sketch.add(part)
        sketchd.finish(sketch, *parts)
    toolkit.words(2**63 - 1, rows.ids)
    toolkit.DenseSigns(1, 70).matrix(rows)
    toolkit.Gaussian(1, 3).matrix(rows)
    toolkit.SparseSigns(1, 9, 3).project(rows, batch.values, np.zeros(9))
    toolkit.KeyedTable(2).add(rows, np.ones((200, 2)))

    matrix = np.random.default_rng(0).normal(size=(40, 4)) * [1e-9, 1, 3, 1e12]
    for plugin, method, params in [
        ("regression", "exact", {"target": "3"}),
        ("regression", "refined", {"target": "3", "size": 16}),
    ]:
        sketch = sketchd.create(plugin, method, inputs=["rows"], **params)
        sketch.add(whole := sketch.as_batch(matrix))
        sketchd.finish(sketch, whole)
    cells = np.random.default_rng(0).integers(0, 12, (2, 40))
    sparse_rank(random_field(0), 1, *cells, np.arange(1, 41, dtype=np.uint64) << 55, 20)
    sizes = [random.uniform(-1, 1) * 10.0 ** random.randint(-300, 99) for _ in range(300)]
    sketchd.solve("rank", np.reshape(sizes, (2, -1)), k=3)
    sketchd.solve("pca", np.random.default_rng(0).normal(size=(3, 200)), k=1, size=12)


def test_interpreted_kernels_equal_compiled_ones(calls, monkeypatch):
    monkeypatch.setattr(literals, "TEXTS", 1000)
    for work in (read_messages, keep_tables, update_sketches):
        work(Random(0))
    unused = [kernel.py_func.__name__ for kernel, count in calls.items() if not count]
    assert len(calls) > 30
    assert not unused, "give the work above a case for each"

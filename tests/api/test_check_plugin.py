"""`check_plugin` must catch each mistake that it claims to."""

import numpy as np
import pytest

import sketchd
from sketchd.testing import check_plugin


class Total(sketchd.LinearSketch):
    plugin, method, parts = "total", "exact", ("total",)

    def setup(self):
        self.total = np.zeros(1)

    def update(self, batch):
        self.total += batch.values.sum()

    def estimate(self):
        return sketchd.Answer({"value": self.total[0]})

    def guarantee(self):
        return sketchd.Guarantee("exact", 0, 0, "exact")


def broken(**methods):
    return type("Broken", (Total,), methods)


def add(self, amount):
    self.total += amount


def clear_input(self, batch):
    add(self, batch.values.sum())
    batch.values[:] = 0


def count_estimates(self):
    add(self, 1)
    return Total.estimate(self)


def test_a_sound_plugin_passes():
    assert check_plugin(Total) is None


@pytest.mark.parametrize(
    ("type_", "check"),
    [
        (broken(estimate=lambda self: sketchd.Answer({"value": np.nan})), "tiny input"),
        (broken(estimate=lambda self: sketchd.Answer({"value": 1})), "data changes the answer"),
        (broken(update=clear_input), "inputs are not changed"),
        (broken(update=lambda self, batch: add(self, batch.values.max())), "order and batching"),
        (broken(estimate=count_estimates), "estimating leaves the state"),
        (broken(restore=lambda self, state: None), "restoring"),
        (broken(copy=lambda self: self), "a copy is independent"),
        (broken(memory=lambda self, extents=None: 0), "describes itself"),
        (broken(update=lambda self, batch: add(self, np.abs(batch.values).sum())), "deleting"),
        (broken(merge=lambda self, other: None), "merging"),
        (broken(scale=lambda self, factor: None), "scaling"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_mistake_is_caught(type_, check):
    with pytest.raises(AssertionError, match=f"fails '.*{check}"):
        check_plugin(type_)


def test_a_capability_that_is_not_declared_is_not_checked():
    assert check_plugin(broken(merge=lambda self, other: None, can_merge=False)) is None

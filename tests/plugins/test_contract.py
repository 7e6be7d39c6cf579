import pytest
from scipy import stats

from benchmarks.calibration.trial import all_cases, measure
from sketchd.api.registry import installed
from sketchd.testing import check_plugin

TYPES = [type_ for methods in installed().plugins.values() for type_ in methods.values()]
SEEDS = 20


def label(type_):
    return f"{type_.plugin}/{type_.method}"


def test_every_plugin_loads():
    assert installed().broken == {}


@pytest.mark.parametrize("type_", TYPES, ids=label)
def test_check_plugin(type_):
    check_plugin(type_)


def test_every_method_is_in_the_quick_calibration():
    quick = {f"{case.plugin}/{case.method}" for case in all_cases() if case.quick}
    assert quick == set(map(label, TYPES))


@pytest.mark.parametrize("case", [case for case in all_cases() if case.quick], ids=str)
def test_the_promise_holds_where_the_trivial_answer_fails(case):
    row = measure(case, case.problem(), SEEDS)
    # A method that fails a delta share of seeds exceeds this in one such test of a hundred.
    allowed = stats.binom.ppf(0.99, SEEDS, row["delta"]) / SEEDS
    assert row["trivial_error"] > (row["eps"] or 0)
    assert row["failed"] <= allowed
    assert row["covered"] is None or row["covered"] >= 1 - allowed

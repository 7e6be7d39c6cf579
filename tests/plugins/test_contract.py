import pytest
from scipy import stats

from benchmarks.calibration import report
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


@pytest.mark.parametrize("type_", TYPES, ids=label)
def test_the_saved_calibration_is_whole_and_within_delta(type_):
    rows = report.saved()[type_.plugin, type_.method]
    cases = [case for case in all_cases([type_.plugin]) if case.method == type_.method]
    assert [row["input"] for row in rows] == [case.input for case in cases]
    for case, row in zip(cases, rows, strict=True):
        assert row["seeds"] >= 200
        assert row["size"] == getattr(case.sketch(0), "size", None), (
            "sizing changed; calibrate again"
        )
        assert row["failed"] <= row["delta"]
        assert row["covered"] is None or row["covered"] >= 1 - row["delta"]


def test_the_docs_show_the_saved_calibration():
    page = (report.DOCS / "accuracy.md").read_text()
    assert report.table() in page
    assert report.excused_table() in page


def test_a_warning_passes_only_where_the_promise_says_so():
    excused = [case for case in all_cases() if case.warning_passes]
    assert excused
    assert all("warning" in case.sketch(0).guarantee().statement for case in excused)

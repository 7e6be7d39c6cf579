"""An `unusual` rule's part in the fold: from a result to a verdict."""

from typing import Any

from sketchd.api.baseline import WindowSpan
from sketchd.baselines.expectation import Expectation
from sketchd.baselines.score_range import ScoreRange
from sketchd.baselines.seasonal_range import SeasonalRange
from sketchd.config import SketchSpec
from sketchd.config.job import UnusualRule
from sketchd.output.estimate import Verdict
from sketchd.output.fields import FieldError, number_at


def new_expectation(rule: UnusualRule, spec: SketchSpec) -> Expectation:
    assert spec.window is not None
    return ScoreRange() if rule.field in spec.scores else SeasonalRange(spec.window.step_ms)


def judge(
    rule: UnusualRule,
    expectation: Expectation,
    result: dict[str, Any],
    span: WindowSpan,
    *,
    learn: bool,
) -> Verdict:
    try:
        value = number_at(result, rule.field)
    except FieldError:  # The alert itself reports a field that does not exist.
        value = None
    expected = expectation.observe(value, span, rule.sensitivity, learn=learn)
    if expected is None:
        return {"value": value, "expected": None, "low": None, "high": None, "firing": False}
    center, low, high = expected
    firing = value is not None and not low <= value <= high
    return {"value": value, "expected": center, "low": low, "high": high, "firing": firing}

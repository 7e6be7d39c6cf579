"""The fold that both kinds of input share: warming up, and choosing the causes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sketchd import Answer, Baseline, State, WindowSpan
from sketchd.toolkit import Floats
from sketchd_plugins.anomaly.forecaster import Forecaster
from sketchd_plugins.anomaly.params import AnomalyParams
from sketchd_plugins.anomaly.seasons import DAY

if TYPE_CHECKING:
    from sketchd_plugins.anomaly.sketch import Anomaly

#: An error of this many standard deviations is no longer noise.
NOTABLE = 3.0
_WARM_UP = 30
_MINUTE = 60_000


class Finding(NamedTuple):
    """One window against its forecast.

    Args:
        score: About 1 for a normal window, and larger for a stranger one.
        z: The error of each possible cause, in standard deviations.
        strengths: What the causes are ranked by.
        describe: Gives the cause at a position in `z`.
        expected_total: What the window's `total` should have been.
        warnings: For the answer.
    """

    score: float
    z: Floats
    strengths: Floats
    describe: Callable[[int], State]
    expected_total: float
    warnings: list[str]


class AnomalyBaseline(Baseline["Anomaly"]):
    """Scores each window, from a `Finding` that a subclass makes.

    Args:
        params: The sketch's parameters.
        width: The number of series to begin with.
    """

    scores = frozenset({"score"})
    #: The default patience, where a day has more windows than this.
    longest_patience: int

    def __init__(self, params: AnomalyParams, width: int) -> None:
        self.params, self._width = params, width
        self.has_begun, self.learned = False, 0
        self._set_step(_MINUTE)

    def _set_step(self, step: int) -> None:
        self.step = step
        self.patience = self.params.patience or min(max(DAY // step, 8), self.longest_patience)
        self.forecaster = Forecaster(self._width, step, self.patience)

    @property
    def warm_up(self) -> int:
        """The windows to learn before there is a score."""
        return min(_WARM_UP, 2 * self.patience)

    @abstractmethod
    def examine(self, window: Anomaly, span: WindowSpan, learn: bool) -> Finding:
        """Hold the window against the forecast, and then learn it if asked to."""

    def compare(self, window: Anomaly, span: WindowSpan) -> Answer:
        return self.copy().observe(window, span, learn=False)

    def learn(self, window: Anomaly, span: WindowSpan) -> None:
        self.observe(window, span, learn=True)

    def observe(self, window: Anomaly, span: WindowSpan, *, learn: bool) -> Answer:
        if not self.has_begun:
            # A stream begins partway through its first window, so that one is left out.
            self.has_begun = not window.is_empty()
            self._set_step(span.step)
            return Answer({"score": None, "causes": [], "expected_total": None})
        was_warm = self.learned >= self.warm_up
        finding = self.examine(window, span, learn)
        self.learned += learn
        if not was_warm:
            return Answer({"score": None, "causes": [], "expected_total": None})
        result = {
            "score": finding.score,
            "causes": self._causes(finding),
            "expected_total": finding.expected_total,
        }
        return Answer(result, finding.warnings)

    def _causes(self, finding: Finding) -> list[State]:
        """The notable ones, or else the strongest alone."""
        # Rounding lets equal errors keep their order, whatever the unit.
        sizes = np.abs(finding.z).round(6)
        listed = (sizes >= min(NOTABLE, sizes.max(initial=0) or NOTABLE)).nonzero()[0]
        order = np.argsort(-finding.strengths[listed].round(6), kind="stable")
        strongest = listed[order[: self.params.k]]
        return [{**finding.describe(i), "z": float(finding.z[i])} for i in strongest.tolist()]

    def serialize(self) -> State:
        plain = {name: getattr(self, name) for name in ("step", "has_begun", "learned")}
        return {**plain, "forecaster": self.forecaster.serialize()}

    def restore(self, state: State) -> None:
        self._set_step(state["step"])
        self.has_begun, self.learned = state["has_begun"], state["learned"]
        self.forecaster.restore(state["forecaster"])

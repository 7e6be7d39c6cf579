"""Scores for whole rows, from the Mahalanobis distance of a window's mean to its forecast."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sketchd import State, WindowSpan
from sketchd.toolkit import Floats
from sketchd_plugins.anomaly.baseline import NOTABLE, AnomalyBaseline, Finding
from sketchd_plugins.anomaly.field_sums import FieldSums
from sketchd_plugins.anomaly.forecaster import z_scores
from sketchd_plugins.anomaly.jumps import Jumps
from sketchd_plugins.anomaly.params import AnomalyParams
from sketchd_plugins.anomaly.series import ratio

if TYPE_CHECKING:
    from sketchd_plugins.anomaly.sketch import Anomaly

_MEASURES = ("mean", "deviation", "correlation")
_Z_LIMIT = 100.0
#: The share of the identity in the errors' correlations, which keeps them invertible.
_SHRINKAGE = 0.15
#: A window's errors are learned as if its distance were at most this.
_CLIP = 2.25
_INVERT_EVERY = 16
#: A mild error that goes on adds up, since distances are averaged over about this many windows.
_SMOOTHING = 16
#: Fewer rows say too little about a field's deviation and correlations.
_ENOUGH_ROWS = 8
#: The count of rows may always be off by this share, as when a row falls in the next window.
_JITTER = 0.02


class FieldBaseline(AnomalyBaseline):
    """Series 0 is the count of rows. Each field then has a series for each of `_MEASURES`.

    Args:
        params: The sketch's parameters.
        fields: The names of the columns.
    """

    longest_patience = 1200

    def __init__(self, params: AnomalyParams, fields: Sequence[str]) -> None:
        super().__init__(params, 1 + len(_MEASURES) * len(fields))
        self.fields, d = fields, len(fields)
        self._means = slice(1, 1 + d)
        #: The covariance of the means' z-scores, and the inverse of their correlations.
        self.between, self.precision = np.zeros((d, d)), np.eye(d)
        #: The usual correlations among the rows of one window.
        self.within = np.zeros((d, d))
        #: The windows in each of those two averages.
        self.counts = np.zeros(2, np.int64)
        #: The recent average of the score, and of each series' squared error.
        self.recent_score, self.recent_squares = np.array([math.log(2)]), np.ones(self._width)
        self.jumps = Jumps(self._width)

    def examine(self, window: Anomaly, span: WindowSpan, learn: bool) -> Finding:
        assert isinstance(window.sums, FieldSums)
        values, correlations = self._measure(window.sums)
        forecast = self.forecaster.forecast(span)
        errors, variance, rows = forecast.errors(values), forecast.variance, forecast.expected[0]
        if not span.final:
            errors[0] = max(errors[0], 0)
        variance[0] += (_JITTER * rows) ** 2
        if 0 < values[0] < rows:  # A mean of fewer rows is noisier.
            errors[1:] *= np.sqrt(values[0] / rows)
        # Windows with no rows, or too few, do not warm up the measures that they lack.
        is_ready = errors == errors
        is_ready[1:] &= self.counts[0] >= self.warm_up / 2
        is_ready[self._means.stop :] &= self.counts[1] >= self.warm_up / 2
        is_ready[0] &= self.learned >= self.warm_up / 2
        ready = np.where(is_ready, errors, 0)
        z = z_scores(ready, np.maximum(variance, forecast.recurring / 4), _Z_LIMIT)

        means, others = z[self._means], np.abs(z)
        others[self._means] = 0
        distance = float(means @ self.precision @ means) / len(means)
        now = math.log1p(max(distance, float(others.max() / NOTABLE) ** 2))
        suddenness = self._suddenness(
            z, self.jumps.observe(ready, is_ready & learn, self.forecaster)
        )
        score = float(self._smooth(self.recent_score, now)[0] + suddenness)
        strengths = self._smooth(self.recent_squares, z_scores(ready, variance, _Z_LIMIT) ** 2)
        if learn:
            excess = np.maximum(others / NOTABLE, 1)
            excess[self._means] = max(distance / _CLIP, 1) ** 0.5
            self.forecaster.learn(values, forecast, errors / excess)
            self._learn_correlations(means / excess[1] if values[0] > 0 else None, correlations)

        def describe(i: int) -> State:
            measure, field = divmod(i - 1, len(self.fields))
            return {
                "kind": "field",
                "key": self.fields[field] if i else "rows",
                "measure": _MEASURES[measure] if i else "count",
                "value": float(values[i]),
                "expected": float(forecast.expected[i]),
            }

        return Finding(score, z, strengths, describe, float(rows), [])

    def _suddenness(self, z: Floats, jumps: Floats) -> float:
        """The size of the errors that are far from the forecast, and from those just before."""
        sizes = np.abs(z)
        # A huge error shows at once, even in a series whose jumps have been huge too.
        least = np.sqrt(np.maximum(sizes - NOTABLE, 0))
        sudden = np.copysign(np.minimum(sizes, np.maximum(jumps, least)), z)
        means = sudden[self._means].copy()
        sudden[self._means] = 0
        # Fields that part ways count for more than their errors alone would.
        gain = max(means @ self.precision @ means / (means @ means or 1), 1)
        of_others = _soft_size((sudden**2).max() / NOTABLE**2)
        return float(max(_soft_size(gain * means**2).mean(), of_others))

    def _smooth(self, recent: Floats, now: Floats | float) -> Floats:
        """Move an average on, in a frozen baseline too."""
        recent += (now - recent) / min(_SMOOTHING, self.patience / 4)
        return recent

    def _measure(self, sums: FieldSums) -> tuple[Floats, Floats | None]:
        """Each series' value, or NaN for too few rows; and the correlations among the rows."""
        values = np.full(1 + len(_MEASURES) * len(self.fields), np.nan)
        values[0] = sums.count
        means, deviations, agreements = values[1:].reshape(len(_MEASURES), -1)
        if sums.count > 0:
            means[:] = sums.mean()
        if sums.count < _ENOUGH_ROWS:
            return values, None
        covariance = sums.covariance()
        deviations[:] = np.sqrt(covariance.diagonal())
        correlations = ratio(covariance, np.outer(deviations, deviations))
        np.fill_diagonal(correlations, 0)
        # A field's mean correlation with the others, weighted and signed by the usual ones.
        usual = self.within if self.counts[1] else correlations
        weights = usual * np.abs(usual)
        agreements[:] = ratio((weights * correlations).sum(1), np.abs(weights).sum(1))
        return values, correlations

    def _learn_correlations(self, errors: Floats | None, within: Floats | None) -> None:
        if within is not None:
            self.counts[1] += 1
            self.within += (within - self.within) / min(self.counts[1], self.forecaster.memory)
        if errors is None:
            return
        self.counts[0] += 1
        count = min(int(self.counts[0]), self.forecaster.memory)
        self.between += (errors[:, None] * errors - self.between) / count
        if self.counts[0] % _INVERT_EVERY == 0:
            deviations = np.sqrt(self.between.diagonal())
            # Correlations from few windows are mostly chance.
            shrinkage = min(max(_SHRINKAGE, 4 * len(errors) / count), 1)
            correlations = (1 - shrinkage) * ratio(self.between, np.outer(deviations, deviations))
            np.fill_diagonal(correlations, 1)
            self.precision[...] = np.linalg.inv(correlations)

    def _arrays(self) -> State:
        names = "between", "precision", "within", "counts", "recent_score", "recent_squares"
        return {name: getattr(self, name) for name in names}

    def serialize(self) -> State:
        return {**super().serialize(), **self._arrays(), "jumps": self.jumps.serialize()}

    def restore(self, state: State) -> None:
        super().restore(state)
        for name, array in self._arrays().items():
            array[...] = state[name]
        self.jumps.restore(state.get("jumps") or self.jumps.serialize())

    def memory(self) -> int:
        own = sum(array.nbytes for array in self._arrays().values())
        return self.forecaster.nbytes + self.jumps.nbytes + own


def _soft_size(squares: Floats) -> Floats:
    """From z², a size that grows only as |z|, so several large errors outweigh one huge one."""
    return np.sqrt(NOTABLE**2 + squares) - NOTABLE

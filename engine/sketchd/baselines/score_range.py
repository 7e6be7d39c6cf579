"""The range of a score, in which only a large value is strange."""

import math

import numpy as np

from sketchd.api.baseline import WindowSpan
from sketchd.baselines.expectation import ROUNDING, WARM_UP, Expectation, Expected

#: It remembers this many periods of this many windows: four weeks of minutes.
_PERIODS, _PERIOD = 28, 1440
#: Each score's weight in the recent level: a usual one's, and an unusual one's.
_WEIGHT, _INCIDENT_WEIGHT = 1 / 8, 1 / 60
#: The limit on a jump from that level, in spreads. A spread is from the median to the top tenth.
_JUMP = 22.0
#: Above the median, the limit is this many times the record, and at least this many spreads.
_MARGIN, _FLOOR = 1.35, 4.0


class ScoreRange(Expectation):
    """A score is unusual if it is well past the record, or jumps far above its recent level.

    The record serves a quiet stream. Where incidents recur they push it up, so the jump is
    measured by quantiles, which they hardly move. The score has already allowed for seasons.
    """

    def __init__(self) -> None:
        #: Rings: each window's score and jump, and each period's highest score that was usual.
        self.history = np.zeros((2, _PERIODS * _PERIOD))
        self.peaks = [-math.inf] * _PERIODS
        self.level, self.count, self.next_refresh = 0.0, 0, WARM_UP
        self.lowest = self.median = self.spread = self.jump_spread = 0.0

    @property
    def learned(self) -> int:
        return self.count

    def observe(
        self, value: float | None, span: WindowSpan, sensitivity: float, *, learn: bool
    ) -> Expected | None:
        expected, high = None, math.inf
        if self.count >= WARM_UP:
            # A score below all others is no alarm, so the range takes it in.
            low = self.lowest if value is None else min(self.lowest, value)
            level = self.level if learn else self.median
            high, bound = self._high(level, 1), self._high(level, sensitivity)
            expected = Expected(min(self.median, bound), low, bound)
        if value is not None and learn:
            self._learn(value, is_usual=value <= high)
        return expected

    def _high(self, level: float, sensitivity: float) -> float:
        margin = _MARGIN + 2 / math.sqrt(self.count)  # A record among few scores is soon broken.
        rise = max(margin * (max(self.peaks) - self.median), _FLOOR * self.spread)
        jump = _JUMP * self.jump_spread or math.inf
        high = min(self.median + rise / sensitivity, level + jump / sensitivity)
        return high + ROUNDING * abs(high)

    def _learn(self, value: float, *, is_usual: bool) -> None:
        jump = value - self.level if self.count else 0.0
        weight = max(_WEIGHT, 1 / (self.count + 1)) if is_usual else _INCIDENT_WEIGHT
        self.level += weight * (value - self.level)
        self.history[:, self.count % self.history.shape[1]] = value, jump
        period = self.count // _PERIOD % _PERIODS
        if self.count % _PERIOD == 0:
            self.peaks[period] = -math.inf
        if is_usual:
            self.peaks[period] = max(self.peaks[period], value)
        self.count += 1
        if self.count >= self.next_refresh:
            self._refresh()

    def _refresh(self) -> None:
        """Quantiles take time, and move less the more scores they are of."""
        self.next_refresh = self.count + min(self.count // 16, _PERIOD // 4)
        scores, jumps = np.quantile(self.history[:, : self.count], [0, 0.5, 0.9], axis=1).T.tolist()
        self.lowest, self.median, top = scores
        self.spread, self.jump_spread = top - self.median, jumps[2] - jumps[1]

"""The range of a score, in which only a large value is strange."""

import math

import numpy as np

from sketchd.api.baseline import WindowSpan
from sketchd.baselines.expectation import ROUNDING, WARM_UP, Expectation, Expected

#: The windows that are remembered, and how often their quantiles are worked out afresh.
_MEMORY, _REFRESH = 10_080, 32
#: Each score's weight in the recent level: a usual one's, and an unusual one's.
_WEIGHT, _INCIDENT_WEIGHT = 1 / 30, 1 / 300
#: The limit on a jump from that level, in spreads. A spread is from the median to the top tenth.
_JUMP = 12.0
#: The least limit on the score above its median, in spreads.
_FLOOR = 4.0


class ScoreRange(Expectation):
    """A score is unusual if it would set a record, or if it jumps far above its recent level.

    The record serves a quiet stream. Where incidents recur they hold the record, so the jump is
    measured by quantiles, which they hardly move. The score has already allowed for seasons.
    """

    def __init__(self) -> None:
        #: A ring of the last windows' scores, their jumps, and the scores that were usual.
        self.history, self.count = np.zeros((3, _MEMORY)), 0
        self.level = 0.0
        self.lowest = self.median = self.spread = self.record = self.jump_spread = 0.0

    @property
    def learned(self) -> int:
        return self.count

    def observe(
        self, value: float | None, span: WindowSpan, sensitivity: float, *, learn: bool
    ) -> Expected | None:
        expected, usual = None, math.inf
        if self.count >= WARM_UP:
            # A score below all others is no alarm, so the range takes it in.
            low = self.lowest if value is None else min(self.lowest, value)
            expected, usual = Expected(self.median, low, self._high(sensitivity)), self._high(1)
        if value is not None and learn:
            self._learn(value, usual)
        return expected

    def _high(self, sensitivity: float) -> float:
        margin = 1.2 + 2 / math.sqrt(self.count)
        record = max(margin * (self.record - self.median), _FLOOR * self.spread)
        jump = _JUMP * self.jump_spread or math.inf
        high = min(
            self.median + record / sensitivity, max(self.level, self.median) + jump / sensitivity
        )
        return high + ROUNDING * abs(high)

    def _learn(self, value: float, high: float) -> None:
        jump = value - self.level if self.count else 0.0
        weight = _INCIDENT_WEIGHT if value > high else max(_WEIGHT, 1 / (self.count + 1))
        self.level += weight * (value - self.level)
        self.history[:, self.count % _MEMORY] = (
            value,
            jump,
            min(value, self.median) if value > high else value,
        )
        self.count += 1
        if self.count == WARM_UP or self.count % _REFRESH == 0:
            self._refresh()

    def _refresh(self) -> None:
        scores, jumps, usual = self.history[:, : self.count]
        self.lowest, self.median, top = np.quantile(scores, [0, 0.5, 0.9]).tolist()
        self.spread, self.record = top - self.median, float(usual.max())
        self.jump_spread = float(np.subtract(*np.quantile(jumps, [0.9, 0.5])))

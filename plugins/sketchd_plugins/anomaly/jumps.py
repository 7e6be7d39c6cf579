"""How far each series' error has moved from its last few, beside how far it usually does."""

import numpy as np

from sketchd.toolkit import Floats, Mask
from sketchd_plugins.anomaly.forecaster import Forecaster, z_scores
from sketchd_plugins.anomaly.series import SeriesState, ratio

#: A jump is measured from an average of about this many windows.
_RECENT = 4
_Z_LIMIT = 100.0


class Jumps(SeriesState):
    """Unlike the forecaster, it learns spikes too, so those of a spiky series count for little.

    An incident's steady middle teaches it nothing, however long that lasts.
    """

    def __init__(self, width: int) -> None:
        self.recent, self.variance, self.count = np.zeros((3, width))

    def observe(self, errors: Floats, learns: Mask, forecaster: Forecaster) -> Floats:
        """The size of each jump, in standard deviations. `learns` picks the series that learn."""
        jumps = errors - self.recent
        self.recent += jumps / _RECENT
        variance = np.maximum(self.variance, 2 * forecaster.shifts.noise)
        sizes = np.abs(z_scores(jumps, variance, _Z_LIMIT))
        # One jump at most quadruples a variance, or an absurd reading would hide jumps for good.
        most = np.where(variance > 0, 3 * np.maximum(self.count, 3) * variance, np.inf)
        # The windows after it are far from `recent` too, but have small errors, and teach no more.
        most = np.minimum(most, 4 * (errors**2 + variance))
        self.count = np.minimum(self.count + learns, forecaster.memory)
        self.variance += ratio(np.minimum(jumps**2, most) - self.variance, self.count * learns)
        return sizes

"""Changes that have lasted long enough to be the new normal."""

import numpy as np

from sketchd.toolkit import Floats, Mask
from sketchd_plugins.anomaly.series import SeriesState, median, middle, ratio

#: Blocks kept. A change has lasted once it fills most of them.
_BLOCKS, _MOST = 7, 4
#: A shift of fewer standard deviations than this is left to the seasons.
_SIGNIFICANT = 2


class Shifts(SeriesState):
    """Medians over the latest blocks of windows, which follow a change days before the seasons.

    A shifted series is expected at `gain * seasonal + offset`. That covers a step, a series that
    has doubled and kept its season, and one that has stopped.

    Args:
        width: The number of series.
        patience: The windows for which a change must last.
    """

    def __init__(self, width: int, patience: int) -> None:
        self.longest = patience // _MOST
        self.windows = self.filled = 0
        # For each block, newest first: the mean value, the mean seasonal forecast, and the noise.
        self.blocks = np.full((_BLOCKS, 3, width), np.nan)
        self.sums, self.count = np.zeros((3, width)), np.zeros(width)
        self.last_error = np.full(width, np.nan)

        self.level, self.noise = np.full(width, np.nan), np.zeros(width)
        self.gain, self.offset = np.ones(width), np.zeros(width)
        #: Blocks for which each series has been shifted.
        self.age = np.zeros(width, np.int64)

    @property
    def has_left_season(self) -> Mask:
        """Where a new level has held for so long that the old one is no longer normal."""
        return np.asarray((self.gain == 0) & (self.age > _MOST))

    def learn(self, values: Floats, seasonal: Floats, errors: Floats, known: Mask) -> bool:
        """Returns whether a block is complete, and so `close` is due."""
        # Differences of successive errors measure noise alone, whatever the level does.
        noise = np.fmax((errors - self.last_error) ** 2 / 2, 0)
        np.add(self.sums, (values, seasonal, noise), out=self.sums, where=known)
        np.copyto(self.last_error, errors, where=known)
        self.count += known
        self.windows, self.filled = self.windows + 1, self.filled + 1
        # Blocks start short, so that a young baseline has medians too.
        return self.filled >= min(self.windows // _BLOCKS, self.longest)

    def close(self, variance: Floats, is_flat: Mask) -> None:
        newest = np.where(self.count > 0, ratio(self.sums, self.count), np.nan)
        self.blocks = np.concatenate([newest[None], self.blocks[:-1]])
        self.sums[:] = self.count[:] = self.filled = 0
        values, seasonal, noise = self.blocks.transpose(1, 0, 2)
        level = median(values)
        self.level = np.where(np.isnan(level), self.level, level)
        self.noise = np.nan_to_num(middle(noise)[0])

        growth = median(ratio(values * np.sign(seasonal), np.abs(seasonal)))
        gains = np.array([np.ones_like(growth), np.zeros_like(growth), growth])
        offsets = np.array([median(values - gain * seasonal) for gain in gains])
        misfits = np.array(
            [median(abs(values - g * seasonal - o)) for g, o in zip(gains, offsets, strict=True)]
        )
        # A plain step is the default. Another gain must fit twice as well, by more than rounding.
        best = np.argmin(misfits * [[1], [2], [2]] + np.outer([0, 1e-9, 2e-9], abs(level)), axis=0)
        best[is_flat] = 1
        is_shifted = offsets[0] ** 2 > _SIGNIFICANT**2 * variance + (1e-9 * level) ** 2
        self.gain = np.where(is_shifted, best.choose(gains), 1.0)
        self.offset = np.where(is_shifted, best.choose(offsets), 0.0)
        self.age = (self.age + 1) * is_shifted

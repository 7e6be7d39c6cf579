"""State for many time series at once, in arrays with a column for each series."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchd import State
from sketchd.toolkit import Floats, Ints


class SeriesState:
    """Saves, sizes and rearranges its attributes: numbers, arrays, and others of its kind.

    The last axis of every array runs over the series.
    """

    def _arrays(self) -> Iterator[tuple["SeriesState", str, Any]]:
        for name, value in vars(self).items():
            if isinstance(value, SeriesState):
                yield from value._arrays()
            elif isinstance(value, np.ndarray):
                yield self, name, value

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for _, _, array in self._arrays())

    def clone_first(self, columns: Ints) -> None:
        """Make these series copies of series 0. Room is added for those that are new."""
        for owner, name, array in list(self._arrays()):
            if (missing := columns.max() + 1 - array.shape[-1]) > 0:
                array = np.concatenate([array, array[..., :1].repeat(missing, -1)], -1)
                setattr(owner, name, array)
            array[..., columns] = array[..., :1]

    def serialize(self) -> State:
        return {
            name: value.serialize() if isinstance(value, SeriesState) else value
            for name, value in vars(self).items()
        }

    def restore(self, state: State) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, SeriesState):
                value.restore(state[name])
            else:
                setattr(self, name, np.array(state[name]) if np.ndim(value) else state[name])


def middle(samples: Floats) -> tuple[Floats, Floats]:
    """The lower and upper median of each column, skipping NaN. Both are NaN if all of it is."""
    ordered, columns = np.sort(samples, axis=0), np.arange(samples.shape[1])
    count = np.count_nonzero(ordered == ordered, axis=0)
    return ordered[(count - 1) // 2, columns], ordered[count // 2, columns]


def median(samples: Floats, default: Floats | None = None) -> Floats:
    """Each column's median. `default` stands in for no samples, and settles a tie of two."""
    low, high = middle(samples)
    return (low + high) / 2 if default is None else np.fmin(np.fmax(default, low), high)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """The quotient, with 0 wherever the divisor is not positive."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)

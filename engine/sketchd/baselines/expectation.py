"""The range in which an `unusual` rule expects its number."""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from sketchd.api.baseline import WindowSpan
from sketchd.api.sketch import State

#: Numbers that are learned before any is judged.
WARM_UP = 40
#: The share of a number by which sums in another order may differ. No range is narrower.
ROUNDING = 1e-9


class Expected(NamedTuple):
    value: float
    low: float
    high: float


class PlainState:
    """Its attributes are its whole state: numbers, flat lists, arrays and others of its kind."""

    def memory(self) -> int:
        held = vars(self).values()
        arrays = sum(value.nbytes for value in held if isinstance(value, np.ndarray))
        return arrays + sum(value.memory() for value in held if isinstance(value, PlainState))

    def copy(self) -> Self:
        return copy.deepcopy(self)

    def serialize(self) -> State:
        return {
            name: value.serialize() if isinstance(value, PlainState) else value
            for name, value in vars(self).items()
        }

    def restore(self, saved: State) -> Self:
        for name, value in vars(self).items():
            restore = value.restore if isinstance(value, PlainState) else copy.copy
            setattr(self, name, restore(saved[name]))
        return self


class Expectation(PlainState, ABC):
    """A fold over one number of the final windows. It learns the same at any sensitivity."""

    @property
    @abstractmethod
    def learned(self) -> int:
        """How many numbers it has learned."""

    @abstractmethod
    def observe(
        self, value: float | None, span: WindowSpan, sensitivity: float, *, learn: bool
    ) -> Expected | None:
        """What the earlier windows led it to expect of this one. None while it warms up."""

"""The keys of one family that have a history of their own."""

from typing import Self

import numpy as np

from sketchd import State
from sketchd.toolkit import Floats, Ints

#: A new key starts as if it had been absent for this many windows, less one.
_FIRST_AGE = 4
#: A key takes another's place only if it is this many times as heavy, so equals do not churn.
_ADVANTAGE = 2


class FollowedKeys:
    """Up to `capacity` keys, each with its name and its column in the forecaster.

    Once it is full, a key gives way to a far heavier one. A key's weight is its mean size since it
    came, so one that was seen once soon makes room, and one that has vanished keeps its name.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.names: list[list[str]] = []
        self.ids, self.columns, self.ages = (np.zeros(0, np.int64) for _ in range(3))
        self.weights = np.zeros(0)

    def __len__(self) -> int:
        return len(self.ids)

    def learn(self, values: Floats, memory: int) -> None:
        self.ages = np.minimum(self.ages + 1, memory)
        self.weights += (np.abs(values) - self.weights) / self.ages

    def admit(self, ids: Ints, sizes: Floats, free_column: int) -> Ints:
        """The places given to the first of these keys, which come heaviest first.

        New places take the columns from `free_column` on. The caller fills in `names`.
        """
        added = min(self.capacity - len(self), len(ids))
        places = np.arange(len(self), len(self) + added)
        if added < len(ids):
            lightest = np.argsort(self.weights, kind="stable")[: len(ids) - added]
            rivals = sizes[added : added + len(lightest)]
            # The margin settles ties alike in any unit.
            gives_way = rivals > (_ADVANTAGE + 1e-9) * self.weights[lightest]
            places = np.append(places, lightest[gives_way])
        if added:
            self.columns = np.append(self.columns, np.arange(free_column, free_column + added))
            self.ids, self.ages = np.pad(self.ids, (0, added)), np.pad(self.ages, (0, added))
            self.weights = np.pad(self.weights, (0, added))
            self.names += [[]] * added
        self.ids[places], self.ages[places] = ids[: len(places)], _FIRST_AGE - 1
        self.weights[places] = 0
        return places

    def __deepcopy__(self, memo: object) -> Self:
        twin = type(self)(self.capacity)
        twin.restore(self.serialize())
        return twin

    def serialize(self) -> State:
        return {name: value for name, value in vars(self).items() if name != "capacity"}

    def restore(self, state: State) -> None:
        self.names = list(state["names"])
        self.ids, self.columns, self.ages, self.weights = (
            np.array(state[name]) for name in ("ids", "columns", "ages", "weights")
        )

"""Merging, scaling, snapshots and memory for any sketch whose state is a sum."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from sketchd.api.answer import Extent
from sketchd.api.sketch import P, Sketch, State
from sketchd.errors import InputError, StateError


class Part(Protocol):
    """A piece of linear state that is more than an array, such as a `KeyedTable`."""

    @property
    def nbytes(self) -> int: ...
    def __iadd__(self, other: Self) -> Self: ...
    def __imul__(self, factor: float) -> Self: ...
    def state(self) -> State: ...
    def restore(self, state: State) -> None: ...


class LinearSketch(Sketch[P]):
    """A sketch with sketch(X + Y) = sketch(X) + sketch(Y).

    `parts` names the attributes that hold the state. Each is a NumPy array or a `Part`.
    """

    parts: ClassVar[tuple[str, ...]]
    can_merge = True
    can_scale = True
    can_delete = True

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.parts}

    def merge(self, other: Self) -> None:
        if (type(other), other.seed, vars(other.params)) != (
            type(self),
            self.seed,
            vars(self.params),
        ):
            raise InputError("sketches can merge only if their method, parameters and seed agree")
        for name, part in self._parts().items():
            part += getattr(other, name)

    def scale(self, factor: float) -> None:
        for part in self._parts().values():
            part *= factor

    def state(self) -> State:
        return {
            name: part if isinstance(part, np.ndarray) else part.state()
            for name, part in self._parts().items()
        }

    def restore(self, state: State) -> None:
        for name, part in self._parts().items():
            if not isinstance(part, np.ndarray):
                part.restore(state[name])
            elif part.shape == state[name].shape:
                part[...] = state[name]
            else:
                raise StateError(f"saved {name} has shape {state[name].shape}, not {part.shape}")

    def memory(self, extents: Sequence[Extent] | None = None) -> int:
        if extents is None:
            return sum(part.nbytes for part in self._parts().values())
        fixed = sum(part.nbytes for part in self._parts().values() if isinstance(part, np.ndarray))
        return fixed + self.planned_parts(extents)

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        """Bytes in the parts that are not arrays. Override it where they grow with the keys."""
        return sum(p.nbytes for p in self._parts().values() if not isinstance(p, np.ndarray))

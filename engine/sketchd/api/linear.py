"""Merging, scaling, snapshots and memory for any sketch whose state is a sum."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from sketchd.api import exact_start
from sketchd.api.answer import Answer, Extent
from sketchd.api.entry_store import EntryStore
from sketchd.api.sketch import P, Sketch, State
from sketchd.api.sparse_matrix import SparseMatrix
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

    A method that defines `exact_answer` gets an exact start, where it is chosen by default and
    has no `size`: it keeps the entries themselves until its parts would be smaller.
    """

    parts: ClassVar[tuple[str, ...]]
    can_merge = True
    can_scale = True
    can_delete = True
    #: True for a method to which 0.1 + 0.2 is 0.3. An exact start then leaves fractions unsummed.
    reads_decimals: ClassVar[bool] = False

    # The exact start's state. The parts exist only while `_exact_store` is None.
    _exact_store: EntryStore | None = None
    _exact_room: exact_start.Room | None = None
    _stays_exact = False

    def __init_subclass__(cls, **options: Any) -> None:
        if exact_start.can_start_exact(cls):
            exact_start.wrap_methods(cls)
        super().__init_subclass__(**options)

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Code that reads a part of an exact sketch gets what a fold would put there."""
            if self._exact_store is not None and name in self.parts:
                return getattr(exact_start.folded(self), name)
            return object.__getattribute__(self, name)

    def exact_matrices(self) -> Sequence[SparseMatrix] | None:
        """Each input's entries while the sketch is exact, and None once it is not."""
        return exact_start.settled(self)

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        """The answer from all of each input's entries, with the fields that `estimate` gives.

        Define it only if the state depends on nothing but the net entries, so not on `marks`.
        """
        raise NotImplementedError(f"{self.plugin}/{self.method} has no exact answer")

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        """Whether `exact_answer` applies, and would take seconds at most. If not, it folds.

        Decide by counts, never by timing. It is asked often, so keep it linear in the entries.
        """
        return sum(matrix.nnz for matrix in matrices) <= 10**7

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.parts}

    def _require_alike(self, other: Self) -> None:
        if (type(other), other.seed, vars(other.params)) != (
            type(self),
            self.seed,
            vars(self.params),
        ):
            raise InputError("sketches can merge only if their method, parameters and seed agree")

    def _admit(self, other: Self) -> None:
        """Check a sketch that is about to be merged in, and take over how its data was keyed."""
        self._require_alike(other)
        self._default_keys = self._default_keys.merged(other._default_keys)

    def merge(self, other: Self) -> None:
        self._admit(other)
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

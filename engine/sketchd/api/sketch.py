"""The interface between the engine and a sketch."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, ClassVar, Generic, Self, TypeVar

from sketchd.api.answer import Answer, Extent, Guarantee, LowerBound
from sketchd.api.baseline import Baseline
from sketchd.api.batch import UpdateBatch
from sketchd.api.categories import Categories
from sketchd.api.fingerprint import InputFingerprint
from sketchd.api.fingerprint_tracking import track_fingerprint
from sketchd.api.frame_batches import DefaultKeys, keyed_matrix
from sketchd.api.frames import is_frame
from sketchd.api.params import Params, possible_positions
from sketchd.errors import InputError

#: Plain data and NumPy arrays, in dicts with string keys and in lists.
State = dict[str, Any]

P = TypeVar("P", bound=Params)
T = TypeVar("T")

#: Yields a function for each further pass, to be called with every batch; returns what they find.
Reading = Generator[Callable[[UpdateBatch], None], None, T]
#: All of a method's further passes, which end in its answer.
Passes = Reading[Answer]


class Shape(StrEnum):
    """How an input's updates arrive."""

    VECTOR = "vector"
    ENTRIES = "entries"
    ROWS = "rows"
    COLUMNS = "columns"


@dataclass(frozen=True)
class Input:
    """What the config tells about an input. `columns` is set where it lists them all."""

    name: str = "input"
    shape: Shape = Shape.ENTRIES
    columns: tuple[str, ...] | None = None
    categories: Categories | None = None

    @property
    def listed(self) -> tuple[str, ...]:
        """The columns that are known before any data. Categories add to them."""
        return self.columns or (self.categories.beside if self.categories else ())

    @property
    def most_columns(self) -> int | None:
        """How many columns there may come to be, where the config bounds that."""
        return len(self.listed) + (self.categories.limit if self.categories else 0) or None


class Sketch(ABC, Generic[P]):
    """One method for one problem. Most subclass `LinearSketch` instead.

    The engine never calls one instance from two threads at once. It estimates and snapshots
    from a `copy()`, so those may be slow. An exception in `update` stops this sketch alone,
    and its state is not saved again; one in `estimate` costs that estimate only.

    Args:
        params: The checked parameters, of type `params_type`.
        seed: Fixes every random choice. Sketches can merge only if it is equal.
        inputs: What is known of each input before any data comes.
    """

    plugin: ClassVar[str]
    method: ClassVar[str]
    params_type: ClassVar[type[Params]] = Params
    #: The fewest and the most inputs; None for no limit.
    arity: ClassVar[tuple[int, int | None]] = (1, 1)
    accepts: ClassVar[frozenset[Shape]] = frozenset(Shape)
    #: Shapes for which this method is the default, rather than the plugin's first.
    default_for: ClassVar[frozenset[Shape]] = frozenset()
    #: Capabilities. Windows and scale-out need `merge`; `half_life` needs `scale` too.
    can_merge: ClassVar[bool] = False
    can_scale: ClassVar[bool] = False
    can_delete: ClassVar[bool] = False
    #: False for a method that takes each whole row on its own merits, whatever its key.
    uses_row_keys: ClassVar[bool] = True
    #: Plain words for the result's fields, by dotted name, for the page and for alert messages.
    #: None hides a field from the page. The first one that is a number is plotted.
    labels: ClassVar[Mapping[str, str | None]] = {}
    #: Parameters with which `check_plugin` can build a small instance.
    example: ClassVar[dict[str, Any]] = {}
    #: Of the data that `add` gave a `MultiPass` sketch. None where that data is unknown.
    _fingerprint: InputFingerprint | None = None
    _default_keys = DefaultKeys()
    #: By input and shape, the keys of the last frame added, which `finish` lends to its array.
    _frame_keys: Mapping[tuple[int, Any], list[Any]] = {}

    def __init__(self, params: P, seed: int, inputs: Sequence[Input]) -> None:
        self.params = params
        self.seed = seed
        self.inputs = tuple(inputs)
        self.setup()

    @abstractmethod
    def setup(self) -> None:
        """Build the empty state. Raise `ConfigError` if parameters and inputs do not fit."""

    @abstractmethod
    def update(self, batch: UpdateBatch) -> None:
        """Take in a batch, which is never empty."""

    @abstractmethod
    def estimate(self) -> Answer:
        """Answer from the state, and leave the state as it was."""

    @abstractmethod
    def guarantee(self) -> Guarantee:
        """The promise at this size. Where `size` was set directly, `eps` follows from it."""

    @abstractmethod
    def state(self) -> State:
        """Everything that `restore` needs. Equal data gives equal state, in any order."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Take over the state of a sketch with the same parameters, seed and inputs."""

    @abstractmethod
    def memory(self, extents: Sequence[Extent] | None = None) -> int:
        """Bytes of state: now, or once each input has reached its extent."""

    def merge(self, other: Self) -> None:
        """Add the data of a like sketch, which stays unchanged."""
        raise NotImplementedError(f"{self.plugin}/{self.method} cannot merge")

    def scale(self, factor: float) -> None:
        """Become the sketch of every batch `scaled(factor)`. The engine's factors are positive."""
        raise NotImplementedError(f"{self.plugin}/{self.method} cannot scale")

    def copy(self) -> Self:
        """An independent twin. Ingestion waits for it, so keep state in arrays."""
        fixed = self.params, self.inputs, *(source.columns for source in self.inputs)
        return copy.deepcopy(self, {id(value): value for value in fixed})

    @property
    def passes(self) -> int:
        """The most times that an answer reads the data, the live pass included."""
        return 1

    def replay(self) -> Passes:
        """Work toward an answer, asking for each further pass by yielding. See `MultiPass`."""
        yield from ()
        return self.estimate()

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        """About the most bytes that `replay` holds beside the state, at these extents."""
        return 0

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        """What any sketch for this problem needs, where a theorem says."""
        return None

    def align(self, answer: Answer, previous: Answer) -> Answer:
        """Settle arbitrary choices, such as signs, the way the previous answer did."""
        return answer

    def change(self, answer: Answer, earlier: Self, earlier_answer: Answer) -> State | None:
        """How the data differs from a like sketch's. Windows report it as `change`."""
        return None

    def baseline(self) -> Baseline[Self] | None:
        """An empty baseline to compare windows with. A sketch that has one needs a `window`."""
        return None

    @property
    def named_columns(self) -> list[str]:
        """The column keys that parameters name. If they are positions, a frame's keys are too.

        By default, any parameter that could be a position is taken for one.
        """
        return possible_positions(self.params)

    def __repr__(self) -> str:
        from sketchd.output.terminal import size

        given = {**self.params.model_dump(exclude_defaults=True), "seed": self.seed}
        settings = ", ".join(f"{name}={value!r}" for name, value in given.items())
        promise = self.guarantee()
        accuracy = f"eps {promise.eps:.3g}" if promise.eps else promise.basis
        return f"<{self.plugin}/{self.method} {settings}: {accuracy}, {size(self.memory())}>"

    def add(
        self,
        data: Any,
        row_keys: Iterable[Any] | None = None,
        col_keys: Iterable[Any] | None = None,
        *,
        input: int = 0,
    ) -> Self:
        """Update from a NumPy array, a SciPy sparse matrix, a DataFrame or an `UpdateBatch`."""
        if len(batch := self.as_batch(data, row_keys, col_keys, input=input)):
            self._note_keys(data, batch, row_keys, col_keys, is_removal=False)
            if self.passes > 1 and is_frame(data) and row_keys is None and col_keys is None:
                matrix, *keys = keyed_matrix(self, data, None, None, input)
                self._frame_keys = {**self._frame_keys, (input, matrix.shape): keys}
            before = self._fingerprint
            self.update(batch)
            self._fingerprint = before and before.including(batch)
        return self

    def remove(
        self,
        data: Any,
        row_keys: Iterable[Any] | None = None,
        col_keys: Iterable[Any] | None = None,
        *,
        input: int = 0,
    ) -> Self:
        """Undo an `add` with the same arguments. Adding `-data` would count as further rows."""
        if not self.can_delete:
            raise InputError(
                f"{self.plugin}/{self.method} cannot delete; build a new sketch without that data"
            )
        if len(batch := self.as_batch(data, row_keys, col_keys, input=input)):
            self._note_keys(data, batch, row_keys, col_keys, is_removal=True)
        return self.add(batch.scaled(-1))

    def _note_keys(
        self, data: Any, batch: UpdateBatch, row_keys: Any, col_keys: Any, *, is_removal: bool
    ) -> None:
        if not isinstance(data, UpdateBatch):
            rows = row_keys is None and self.uses_row_keys
            cols = col_keys is None and not self.inputs[batch.input].listed
            self._default_keys = self._default_keys.including(
                data, batch, rows, cols, is_removal=is_removal
            )
            if cols and is_frame(data) and self.inputs[batch.input].shape is Shape.ROWS:
                self._default_keys = self._default_keys.including_whole_rows(data, batch.input)

    def as_batch(
        self,
        data: Any,
        row_keys: Iterable[Any] | None = None,
        col_keys: Iterable[Any] | None = None,
        *,
        input: int = 0,
    ) -> UpdateBatch:
        """Data in the form that the given input takes."""
        if isinstance(data, UpdateBatch):
            input = input or data.input
        if not 0 <= input < len(self.inputs):
            raise InputError(f"there is no input {input}: the sketch has {len(self.inputs)}")
        if isinstance(data, UpdateBatch):
            return data if data.input == input else replace(data, input=input)
        if is_frame(data):
            data, row_keys, col_keys = keyed_matrix(self, data, row_keys, col_keys, input)
        target = self.inputs[input]
        return UpdateBatch.from_matrix(
            data,
            row_keys,
            target.columns if col_keys is None else col_keys,
            by_column=target.shape is Shape.COLUMNS,
            input=input,
        )


class MultiPass(Sketch[P]):
    """A method whose answer reads the data again. Its state is that of the first pass.

    `replay` is a generator. Each time it yields a function, the engine calls that with every
    update the state has seen, in new batches and a new order, and then resumes the generator.
    What the passes gather lives in local variables; the state stays as it was.

    `sketchd.finish` refuses other data than was added. For that check, this class extends its
    subclasses' `update`, `scale`, `restore`, `merge` and `copy`: see `fingerprint_tracking`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        track_fingerprint(cls)

    def __init__(self, params: P, seed: int, inputs: Sequence[Input]) -> None:
        super().__init__(params, seed, inputs)
        self._fingerprint = InputFingerprint()

    @property
    @abstractmethod
    def passes(self) -> int: ...

    @abstractmethod
    def replay(self) -> Passes: ...

    def estimate(self) -> Answer:
        raise InputError(
            f"{self.plugin}/{self.method} reads the data again: call sketchd.finish(sketch, data)"
        )

"""The exact start: a sketch keeps its entries, and folds them into its parts once those pay.

A method that defines `exact_answer` has its own methods wrapped by the functions below. While the
sketch is exact they work on its `EntryStore`, and its parts do not exist. After the fold they pass
every call on, so the sketch is then the same as one that never was exact.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

from sketchd.api.answer import Answer, Extent, Guarantee, LowerBound
from sketchd.api.batch import UpdateBatch
from sketchd.api.entry_store import EntryStore
from sketchd.api.sketch import Passes, State
from sketchd.api.sparse_matrix import PIECE, SparseMatrix

if TYPE_CHECKING:
    from sketchd.api.linear import LinearSketch

    Linear = LinearSketch[Any]

Method = Callable[..., Any]

#: The only key of an exact sketch's saved state.
ENTRIES = "exact_entries"
EXACT = Guarantee("the answer is from all the entries, and exact up to rounding", 0.0, 0.0, "exact")
#: A replay costs reads, and memory beyond the state, so entries may take this much more room.
_REPLAY_ALLOWANCE = 1.75
_WORN = (
    "far larger values were deleted, and their rounding left under six digits of the rest; "
    "rebuild the sketch without them"
)


@dataclass(frozen=True)
class Room:
    """The bytes that entries may take: those of the sketch, for inputs of these extents."""

    extents: Sequence[Extent]
    bytes: float

    def holds(self, extents: Sequence[Extent], needed: int) -> bool:
        """A sketch of larger inputs is no smaller, so it need not be planned again."""
        pairs = zip(map(astuple, self.extents), map(astuple, extents), strict=True)
        grew = all(then <= now for pair in pairs for then, now in zip(*pair, strict=True))
        return grew and needed <= self.bytes


def can_start_exact(type_: type) -> bool:
    """A subclass may answer another question, so it does not inherit the exact start."""
    return "exact_answer" in vars(type_)


def start_exact(sketch: Linear) -> None:
    """Give an empty sketch an exact start, unless it declines."""
    if sketch.can_answer_exactly(nothing := [SparseMatrix.empty()] * len(sketch.inputs)):
        _keep(sketch, nothing)
        sketch._stays_exact = True


def settled(sketch: Linear) -> list[SparseMatrix] | None:
    """The matrices with every update added, or None if the sketch has folded, or now does."""
    if (entries := sketch._exact_store) is not None and entries.waiting:
        entries.settle()
        _fold_if_due(sketch, entries)
    return None if sketch._exact_store is None else sketch._exact_store.matrices


def folded(sketch: Linear) -> Linear:
    """A copy of an exact sketch, in the method's own state."""
    twin = copy.copy(sketch)
    _fold(twin)
    return twin


def wrap_methods(cls: type) -> None:
    changing = _update, _merge, _scale
    for step in (*changing, _estimate, _replay, _guarantee, _state, _memory, _lower_bound):
        name = step.__name__.removeprefix("_")
        setattr(cls, name, _while_exact(step, getattr(cls, name)))
    cls.merge = _with_exact_other(cls.merge)  # type: ignore[attr-defined]
    cls.restore = _either_kind(cls.restore)  # type: ignore[attr-defined]


def _while_exact(step: Method, method: Method) -> Method:
    @wraps(method)
    def wrapped(self: Linear, *args: Any, **options: Any) -> Any:
        if self._exact_store is None:
            return method(self, *args, **options)
        return step(self, self._exact_store, *args, **options)

    return wrapped


def _with_exact_other(merge: Method) -> Method:
    @wraps(merge)
    def wrapped(self: Linear, other: Linear) -> None:
        entries = getattr(other, "_exact_store", None)
        if entries is None:
            return merge(self, other)  # type: ignore[no-any-return]
        self._admit(other)
        entries = copy.deepcopy(entries)  # The other may be this very sketch.
        if self._exact_store is not None:
            self._exact_store.add_rounding(entries)
        for batch in entries.batches():
            _take(self, batch)
        return None

    return wrapped


def _either_kind(restore: Method) -> Method:
    @wraps(restore)
    def wrapped(self: Linear, state: State) -> None:
        if ENTRIES in state:
            _keep(self, [SparseMatrix.restored(saved) for saved in state[ENTRIES]])
        else:
            _allocate(self)
            restore(self, state)

    return wrapped


def _update(sketch: Linear, entries: EntryStore, batch: UpdateBatch) -> None:
    if not sketch._stays_exact:  # It restored exact state, but its recipe asks for the sketch.
        _fold(sketch)
    _take(sketch, batch)


def _merge(sketch: Linear, entries: EntryStore, other: Linear) -> None:
    sketch._require_alike(other)
    _fold(sketch)
    sketch.merge(other)


def _scale(sketch: Linear, entries: EntryStore, factor: float) -> None:
    if not sketch.can_scale:
        _blank(sketch).scale(factor)  # It raises, in the method's own words.
    entries.scale(factor)
    _fold_if_due(sketch, entries)


def _estimate(sketch: Linear, entries: EntryStore) -> Answer:
    if not settled(sketch):
        return sketch.estimate()
    answer = sketch.exact_answer(entries.matrices)
    if any(m.rounding and 0 < m.norm() < 1e6 * m.rounding for m in entries.matrices):
        return replace(answer, warnings=[_WORN, *answer.warnings])
    return answer


def _replay(sketch: Linear, entries: EntryStore) -> Passes:
    if not settled(sketch):
        return (yield from sketch.replay())
    return sketch.estimate()


def _guarantee(sketch: Linear, entries: EntryStore) -> Guarantee:
    return EXACT if settled(sketch) else sketch.guarantee()


def _state(sketch: Linear, entries: EntryStore) -> State:
    if not settled(sketch):
        return sketch.state()
    return {ENTRIES: [matrix.state() for matrix in entries.matrices]}


def _memory(sketch: Linear, entries: EntryStore, extents: Sequence[Extent] | None = None) -> int:
    return entries.nbytes if extents is None else _blank(sketch).memory(extents)


def _lower_bound(
    sketch: Linear, entries: EntryStore, extents: Sequence[Extent]
) -> LowerBound | None:
    return _blank(sketch).lower_bound(extents)


def _take(sketch: Linear, batch: UpdateBatch) -> None:
    """In pieces, so that a huge batch is not kept whole before it is folded."""
    start = 0
    while (entries := sketch._exact_store) is not None and start < len(batch):
        entries.add(batch if len(batch) <= PIECE else batch[start : start + PIECE])
        start += PIECE
        if not entries.waiting:
            _fold_if_due(sketch, entries)
    if start < len(batch):
        sketch.update(batch[start:] if start else batch)


def _fold_if_due(sketch: Linear, entries: EntryStore) -> None:
    extents = [Extent(*matrix.shape, matrix.nnz) for matrix in entries.matrices]
    if not (sketch._exact_room and sketch._exact_room.holds(extents, entries.nbytes)):
        allowance = _REPLAY_ALLOWANCE if sketch.passes > 1 else 1
        sketch._exact_room = Room(extents, allowance * _blank(sketch).memory(extents))
    if entries.nbytes > sketch._exact_room.bytes or not sketch.can_answer_exactly(entries.matrices):
        _fold(sketch)


def _fold(sketch: Linear) -> None:
    """By linearity, the net entries give the state that all their updates would have."""
    assert sketch._exact_store is not None
    entries, fingerprint = sketch._exact_store, sketch._fingerprint
    _allocate(sketch)
    for batch in entries.batches():
        sketch.update(batch)
    sketch._fingerprint = fingerprint  # The data is the same, though `update` cannot know that.


def _keep(sketch: Linear, matrices: list[SparseMatrix]) -> None:
    for name in sketch.parts:
        vars(sketch).pop(name, None)
    sketch._exact_store = EntryStore(matrices, decimals=sketch.reads_decimals)


def _allocate(sketch: Linear) -> None:
    if sketch._exact_store is not None:
        sketch._exact_store = sketch._exact_room = None
        sketch.setup()


def _blank(sketch: Linear) -> Linear:
    return type(sketch)(sketch.params, sketch.seed, sketch.inputs)

"""Asks for copies of the sketches, with the memory for large ones made ready beforehand."""

from collections.abc import Callable, Iterable

from sketchd.api import spare
from sketchd.log import Offsets
from sketchd.run.ingest.dispatcher import Dispatcher, Question, T
from sketchd.run.status import SketchStatus
from sketchd.state.sketch_state import SketchState


class Freeze(Question[T]):
    """A question whose answer holds a copy of the state, with large arrays of these `sizes`."""

    def __init__(
        self,
        team: Dispatcher,
        names: Iterable[str],
        copy: Callable[[SketchState], T],
        sizes: Callable[[SketchStatus], list[int]],
    ) -> None:
        super().__init__(team, names, self._answer)
        self._copy, self._sizes = copy, sizes
        self._buffers: dict[str, list[spare.Buffer]] = {}
        self._copied_at: dict[str, Offsets] = {}

    def ask(self, patience: float, *, is_last: bool = False) -> dict[str, T]:
        try:
            if not is_last:
                self._prepare()
            return super().ask(patience, is_last=is_last)
        finally:
            self._buffers.clear()

    def _prepare(self) -> None:
        for name in self._names:
            status, stop = self._team.runners[name].status, self._team.stop
            # With no input, no update is kept waiting, and often nothing is copied.
            if not status.failure and status.offsets != self._copied_at.get(name):
                self._buffers[name] = [spare.touched(size, stop) for size in self._sizes(status)]

    def _answer(self, tally: SketchState) -> T:
        self._copied_at[tally.spec.name] = dict(tally.offsets)
        with spare.lending(self._buffers.pop(tally.spec.name, [])):
            return self._copy(tally)

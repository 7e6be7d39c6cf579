"""Asks for copies of the sketches, with the memory for large ones made ready beforehand."""

from collections.abc import Callable, Iterable

from sketchd.api import spare
from sketchd.log import Offsets
from sketchd.run.team import Question, T, Team
from sketchd.state.tally import Tally


class Freeze(Question[T]):
    """A question whose answer holds a copy of the state."""

    def __init__(self, team: Team, names: Iterable[str], copy: Callable[[Tally], T]) -> None:
        super().__init__(team, names, self._answer)
        self._copy = copy
        self._buffers: dict[str, list[spare.Buffer]] = {}
        self._copied_at: dict[str, Offsets] = {}

    def ask(self, patience: float, *, is_last: bool = False) -> dict[str, T]:
        for name in self._names:
            status = self._team.runners[name].status
            # With no input, no update is kept waiting, and often nothing is copied.
            if not (is_last or status.failure) and status.offsets != self._copied_at.get(name):
                self._buffers[name] = list(map(spare.touched, status.large_arrays))
        try:
            return super().ask(patience, is_last=is_last)
        finally:
            self._buffers.clear()

    def _answer(self, tally: Tally) -> T:
        self._copied_at[tally.spec.name] = dict(tally.offsets)
        with spare.lending(self._buffers.pop(tally.spec.name, [])):
            return self._copy(tally)

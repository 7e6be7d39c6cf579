"""The estimates that go out on schedule."""

from collections.abc import Iterable
from threading import Lock

from sketchd.output.estimate import Estimate
from sketchd.run.emit.estimator import Reporter
from sketchd.run.ingest.dispatcher import Dispatcher
from sketchd.run.status import SKETCH_SILENCE
from sketchd.run.tasks.query import Freeze
from sketchd.state.frozen import FrozenSketch
from sketchd.state.sketch_state import SketchState


class Bulletin:
    """Publishes for some sketches. Where nothing has changed, it repeats without any work."""

    def __init__(self, team: Dispatcher, names: Iterable[str], reporter: Reporter, patience: float):
        self._runners = {name: team.runners[name] for name in names}
        self._reporter, self._patience = reporter, patience
        self._question = Freeze(team, self._runners, self._freeze, lambda status: status.cut_arrays)
        self._stamps: dict[str, object] = {}
        self._estimates: dict[str, list[Estimate]] = {}
        self._is_open, self._lock = True, Lock()

    def publish(self) -> None:
        with self._lock:
            if self._is_open:
                self._refresh()
                for name in self._runners:
                    self._publish(name)

    def close(self) -> None:
        """Once this returns, nothing more is published."""
        with self._lock:
            self._is_open = False

    def _freeze(self, tally: SketchState) -> tuple[object, list[FrozenSketch] | None]:
        stamp = tally.stamp()
        return stamp, None if stamp == self._stamps.get(tally.spec.name) else tally.cuts()

    def _refresh(self) -> None:
        answers = self._question.ask(self._patience)
        fresh = self._reporter.estimate([cut for _, cuts in answers.values() for cut in cuts or ()])
        for name, (stamp, cuts) in answers.items():
            if cuts is not None:
                self._stamps[name] = stamp
                self._estimates[name] = [
                    estimate for estimate in fresh if estimate["sketch"] == name
                ]

    def _publish(self, name: str) -> None:
        runner = self._runners[name]
        status, warnings = runner.status, []
        if status.failure:
            self._reporter.publish_trouble(runner.spec, status.failure)
            return
        if status.busy_for > SKETCH_SILENCE:
            trouble = f"one update has taken {status.busy_for:.0f} s so far"
            self._reporter.publish_trouble(runner.spec, trouble)
            return
        if status.catching_up:
            warnings.append("this sketch is behind the others, and is catching up by replay")
        for estimate in self._estimates.get(name, ()):
            self._reporter.publish({**estimate, "warnings": estimate["warnings"] + warnings})

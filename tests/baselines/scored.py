"""A plugin whose baseline shows exactly what it was given, and a harness that folds it."""

from concurrent.futures import Future
from threading import Event
from types import SimpleNamespace

from sketchd import Answer, Baseline
from sketchd.run.emit.estimator import Estimator, estimate_all
from sketchd.run.status import SketchStatus
from tests.event_time.in_memory import Harness
from tests.event_time.streams import span
from tests.faults.probe import Probe
from tests.jobs import Collected


class Trailing(Baseline):
    """`expected` depends on every learned total, and on their order."""

    scores = frozenset({"score"})

    def __init__(self):
        self.learned, self.expected = 0, 0.0

    def compare(self, window, span):
        score = abs(window.total[0] - self.expected) if self.learned else None
        causes = {"causes": [{"kind": "key", "key": "0", "value": window.total[0]}]}
        return Answer({"score": score, **self.serialize(), "utc_offset": span.utc_offset, **causes})

    def learn(self, window, span):
        self.learned += 1
        self.expected += (window.total[0] - self.expected) / min(self.learned, 8)

    def serialize(self):
        return {"learned": self.learned, "expected": self.expected}

    def restore(self, state):
        self.learned, self.expected = state["learned"], state["expected"]

    def memory(self):
        return 1000


class Scored(Probe):
    plugin = "scored"

    def baseline(self):
        return Trailing()


class Scoring(Harness):
    """With `is_stalled`, windows are published but the task never hears so, as before a crash."""

    plugin, is_stalled = "scored", False
    _reader = SimpleNamespace(stop=Event())

    def __init__(self, *arguments, **options):
        self.estimates = Collected()
        super().__init__(*arguments, **options)

    def start(self, state):
        super().start(state)
        self.is_stalled = False
        self._estimator = Estimator(state.spec, SketchStatus(), [self.estimates], state.baselines)

    def open_results(self):
        frozen = self.state.freeze()
        return [e["result"] for e in estimate_all(frozen, {"s": self._estimator}, self._reader)]

    def _emit(self, final):
        self._estimator.publish_final(final, self._reader)
        future = Future()
        if not self.is_stalled:
            future.set_result(self._estimator.baselines.copy())
        return future


def verdicts(estimates):
    """What each final window said, by its start and group. A repeat must say the same."""
    found = {}
    for estimate in estimates:
        if estimate["window"]["final"]:
            said = {**estimate["result"], **estimate.get("unusual", {})}
            assert found.setdefault((span(estimate)[0], estimate.get("group")), said) == said
    return found

"""The thread that estimates and publishes for some sketches: periodically, and final windows."""

import math
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import nullcontext
from queue import Empty, SimpleQueue

from sketchd.baselines.fold import Baselines
from sketchd.output.estimate import Estimate
from sketchd.run.emit.estimator import Estimator, estimate_all
from sketchd.run.ingest.dispatcher import Dispatcher
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SKETCH_SILENCE
from sketchd.run.tasks.copy_lock import LARGE_BYTES, CopyLock, time_to_copy
from sketchd.run.tasks.prefault import prefault
from sketchd.run.tasks.query import StateQuery
from sketchd.run.tasks.task import SketchTask
from sketchd.run.threads import Schedule
from sketchd.state.frozen import FinalWindows, FrozenSketch
from sketchd.state.sketch_state import SketchState

#: Completes once final windows are published, with a copy of the baselines after them.
Published = Future[Baselines | None]


class Emitter:
    """Owns its sketches' estimators while it runs. Unchanged estimates are repeated, not redone.

    Args:
        estimators: By the name of their sketch. Sketches of one emitter share their replays.
        reader: Reads the log for replays.
        every: Seconds between periodic estimates, or None for final windows alone.
        patience: Seconds that an estimate waits for a snapshot to free its copy of a large state.
    """

    def __init__(
        self,
        estimators: Mapping[str, Estimator],
        reader: StreamReader,
        every: float | None,
        patience: float,
    ) -> None:
        self.estimators, self._reader, self._every = estimators, reader, every
        self._patience = patience
        #: Final windows from the tasks. None asks the thread to end.
        self._queue: SimpleQueue[tuple[FinalWindows, Published] | None] = SimpleQueue()
        self._is_closed = False
        #: Held while periodic estimates have a large copy of the state.
        self.copy_lock = CopyLock()
        #: The last periodic estimates, and the version of the state that they are of.
        self._latest: dict[str, list[Estimate]] = {}
        self._versions: dict[str, object] = {}
        self._seen_offsets: dict[str, object] = {}

    def submit(self, final: FinalWindows) -> Published:
        """Queue final windows, from any thread."""
        future: Published = Future()
        self._queue.put((final, future))
        return future

    def close(self) -> None:
        """Have `run` return after what is queued."""
        self._queue.put(None)

    def run(self, dispatcher: Dispatcher, first: float = math.inf) -> None:
        """`first` is the longest wait, in seconds, for the first periodic estimates."""
        if self._every is None:
            while not self._is_closed:
                self._emit_next_final(None)
            return
        # A task may be waiting for its final windows to go out, so keep serving those meanwhile.
        query = StateQuery(
            dispatcher, self.estimators, self._freeze, lambda _: self._emit_next_final(0.005)
        )
        tasks, timeout = [dispatcher.tasks[name] for name in self.estimators], max(self._every, 2)

        # The status shows no memory until the first update is done, however large the sketch is.
        when_empty = sum(task.spec.recipe.build().memory() for task in tasks)

        def emit_periodic() -> None:
            # Even if it seems unchanged, since an increment may be queued before the call.
            size = max(when_empty, sum(task.status.memory_bytes for task in tasks))
            turn = self.copy_lock.held(self._patience, lambda: self._emit_next_final(0.02))
            with turn if size >= LARGE_BYTES else nullcontext():
                prefault(self._bytes_to_copy(tasks), self._reader.stop)
                self._refresh(query.run(timeout + time_to_copy(size)))
            for _ in range(self._queue.qsize()):  # A final window goes before the next open one.
                self._emit_next_final(0)
            for task in tasks:
                self._publish_latest(task)

        # Replays get at most half of the time.
        schedule = Schedule(
            self._every, rest=any(task.spec.passes > 1 for task in tasks), first=first
        )
        while not self._is_closed:
            schedule.run_if_due(emit_periodic)
            self._emit_next_final(0 if self._is_closed else schedule.remaining)

    def _emit_next_final(self, timeout: float | None) -> None:
        try:
            queued = self._queue.get(timeout=timeout)
        except Empty:
            return
        if queued is None:
            self._is_closed = True
            return
        final, future = queued
        estimator = self.estimators[final.sketch]
        estimator.publish_final(final, self._reader)
        try:
            future.set_result(estimator.baselines and estimator.baselines.copy())
        except Exception as error:  # A plugin's. The task raises it, which stops that sketch alone.
            future.set_exception(error)

    def _freeze(self, state: SketchState) -> tuple[object, list[FrozenSketch] | None]:
        """Runs on the task's thread. It copies nothing if the last estimates still hold."""
        version = state.version()
        return version, None if version == self._versions.get(state.spec.name) else state.freeze()

    def _bytes_to_copy(self, tasks: list[SketchTask]) -> int:
        size = 0
        for task in tasks:
            spec, status = task.spec, task.status
            if status.offsets != self._seen_offsets.get(spec.name):
                self._seen_offsets[spec.name] = status.offsets
                # A window copies one pane, and adds the others to it.
                panes = spec.window.size_ms // spec.window.step_ms if spec.window else 1
                size += status.memory_bytes // panes
        return size

    def _refresh(self, results: dict[str, tuple[object, list[FrozenSketch] | None]]) -> None:
        changed = [sketch for _, frozen in results.values() for sketch in frozen or ()]
        estimates = estimate_all(changed, self.estimators, self._reader)
        for name, (version, frozen) in results.items():
            if frozen is not None:
                self._versions[name] = version
                self._latest[name] = [e for e in estimates if e["sketch"] == name]

    def _publish_latest(self, task: SketchTask) -> None:
        estimator, status = self.estimators[task.spec.name], task.status
        if status.failure:
            estimator.publish_error(status.failure)
        elif status.busy_for > SKETCH_SILENCE:
            estimator.publish_error(f"one update has taken {status.busy_for:.0f} s so far")
        else:
            behind = ["this sketch is behind the others, and is catching up by replay"]
            more, latest = behind * task.is_behind, self._latest.get(task.spec.name, ())
            marked: list[Estimate] = [{**e, "warnings": e["warnings"] + more} for e in latest]
            estimator.publish(*marked)

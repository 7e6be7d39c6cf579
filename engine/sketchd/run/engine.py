"""The run loop: log → decode → sketches → estimates and snapshots."""

import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from threading import Event, Thread

from sketchd.checkpoint.checkpointer import Checkpointer
from sketchd.checkpoint.committer import OffsetCommitter
from sketchd.checkpoint.compaction import warn_of_compaction
from sketchd.checkpoint.recovery import CHOICES, recover
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.store import SnapshotStore
from sketchd.config import Config
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import LogChangedError, SketchdError, StateError, Stopped
from sketchd.output.estimate import Sink
from sketchd.run.emit.emitter import Emitter
from sketchd.run.emit.estimator import Estimator, estimate_all
from sketchd.run.ingest.dead_letters import DeadLetterQueue
from sketchd.run.ingest.dispatcher import Dispatcher
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.ingest.sources import Source
from sketchd.run.status import Status
from sketchd.run.tasks.task import SketchTask
from sketchd.run.tasks.trigger import WindowTrigger
from sketchd.run.threads import Schedule, ThreadSupervisor
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

#: Seconds between looks at the log's end offsets: with windows or decay, and without.
_TICK, _SLOW_TICK = 1.0, 2.0
#: Seconds that a standby has to catch up before its first estimates, whatever `output.every` is.
_AFTER_TAKEOVER = 1.0
#: Seconds for which saving a large state may hold up an estimate. A bucket may hang for minutes.
_DISK_PATIENCE, _BUCKET_PATIENCE = 60.0, 3.0


class Engine:
    """Building one recovers the state. `run` starts the threads, and takes the checkpoints.

    Args:
        config: The job.
        source: Its input.
        store: Where its snapshots are, if it keeps any.
        status: Where it reports what it is doing.
        stop: Ends the run when set. The engine sets it when it is done, or has failed.
        sinks: Get every estimate.
        until_end: Stop at the end offsets seen now, and publish the last estimates.
        accept_loss: Go on although the log has lost data that was never read.
    """

    def __init__(
        self,
        config: Config,
        source: Source,
        store: SnapshotStore | None,
        status: Status,
        stop: Event,
        sinks: Sequence[Sink],
        *,
        until_end: bool,
        accept_loss: bool = False,
    ) -> None:
        self._config, self._source, self._status, self._stop = config, source, status, stop
        self._until_end, self._threads = until_end, ThreadSupervisor(stop)
        snapshot = store.load() if store else Snapshot()
        topics = source.open(snapshot, until_end)
        if source.is_live:  # So that losing the broker before the first tick is noticed too.
            status.note_ends(topics.values())
        save = store.save if store else None
        recovered = recover(config, snapshot, source.log, topics, accept_loss, save)
        source.resume(recovered.last_read)
        if store and recovered.discards:
            log.warning("the state from before is kept as %s", store.set_aside())
        self._has_new_origin = bool(recovered.fresh or accept_loss)

        states = recovered.states.values()
        warn_of_compaction(states, source.log, snapshot)
        if not source.is_live:
            for quality in (quality for state in states for quality in state.quality.values()):
                quality.watch_for_lookalike_keys()
        self._ends = {p: end for topic in topics.values() for p, end in topic.end.items()}
        # Ingestion goes on from the sketch that is furthest along. The rest catch up by themselves.
        self._start = {p: max(state.offsets.get(p, 0) for state in states) for p in self._ends}
        self._reader = StreamReader(config, source.log, stop)
        self._letters = DeadLetterQueue(
            source.send_dead_letters, snapshot.dead_letters, status, stop
        )
        self._estimators = {
            name: Estimator(state.spec, status.sketches[name], sinks, state.baselines)
            for name, state in recovered.states.items()
        }
        self._emitters = self._new_emitters()
        self._dispatcher = Dispatcher(
            map(self._new_task, states), stop, waits_for_slowest=until_end
        )
        self._committer = OffsetCommitter(source.commit)
        identities = {name: topic.identity for name, topic in topics.items()}
        locks = [emitter.copy_lock for emitter in reversed(self._emitters)]  # Replays first.
        self._checkpointer = store and Checkpointer(
            store,
            identities,
            source,
            self._dispatcher,
            self._letters,
            self._committer,
            status,
            locks,
        )

    def run(self) -> None:
        """Return once told to stop or, with `until_end`, once all is done."""
        threads, tasks = self._threads, self._dispatcher.tasks
        for name, task in tasks.items():
            threads.start(f"task-{name}", task.run)
        first = _AFTER_TAKEOVER if self._config.state.standby else math.inf
        emitting = [
            threads.start("emit", partial(e.run, self._dispatcher, first)) for e in self._emitters
        ]
        if self._source.is_live:
            is_timed = any(s.window or s.half_life for s in self._config.sketches.values())
            threads.every("clock", _TICK if is_timed else _SLOW_TICK, self._tick)
            threads.start("dead-letters", self._letters.deliver)
        committing = threads.start("commit", self._committer.run)
        try:
            with suppress(Stopped):
                # Save where new sketches start, or `start = "latest"` would move after a crash.
                if self._checkpointer and self._has_new_origin:
                    self._checkpointer.checkpoint()
                self._status.phase = "running"
                self._checkpoint_while(threads.start("ingest", partial(self._ingest, emitting)))
                # The input has ended. The last estimates get a thread, so a stop need not wait.
                self._status.phase = "finishing"
                threads.start("emit", self._emit_last_estimates)
                self._stop.wait()
            self._status.phase = "stopping"
            if self._checkpointer:
                self._checkpointer.checkpoint(is_last=True)
        finally:
            self._status.phase = "stopping"
            self._stop.set()
            for task in tasks.values():
                task.mailbox.close()
            for emitter in self._emitters:
                emitter.close()
            self._committer.close()
            committing.join(1)
        if isinstance(threads.error, LogChangedError) and self._source.is_live:
            raise LogChangedError(f"{threads.error}, so updates were missed. {CHOICES}")
        if threads.error:
            raise threads.error

    def _checkpoint_while(self, ingesting: Thread) -> None:
        """On schedule while ingestion lasts, and once more at its end."""
        schedule = Schedule(self._config.state.every, rest=1)
        while ingesting.is_alive() and not self._stop.is_set():
            schedule.run_if_due(self._try_checkpoint)
            ingesting.join(min(schedule.remaining, 0.1))
        if self._stop.is_set():
            raise Stopped
        self._try_checkpoint()

    def _try_checkpoint(self) -> None:
        """A full disk does not stop the engine: the log still has what the snapshot lacks."""
        try:
            if self._checkpointer:
                self._checkpointer.checkpoint()
        except StateError as error:
            log.error("%s", error)
            self._status.snapshot_error = str(error)

    def _ingest(self, emitting: list[Thread]) -> None:
        """The ingest thread. It returns only with `until_end`, once all else is done too."""
        dispatcher, end = self._dispatcher, self._ends if self._until_end else None
        for task in dispatcher.tasks.values():
            task.skip_to(self._start)
        for increments in self._source.read(self._reader, self._start, end, self._letters):
            dispatcher.dispatch(increments)

        dispatcher.drain()
        for task in dispatcher.tasks.values():
            task.mailbox.submit(task.trigger.on_end_of_input)
        dispatcher.drain()
        for emitter, thread in zip(self._emitters, emitting, strict=True):
            emitter.close()
            thread.join()
        self._letters.flush()

    def _emit_last_estimates(self) -> None:
        """For all sketches at once, in the config's order. Their emitters have ended."""
        estimators, statuses = self._estimators, self._status.sketches
        futures = self._dispatcher.broadcast(estimators, lambda state: state.freeze_remaining())
        unreadable = self._dispatcher.broadcast(estimators, SketchState.unreadable_streams)
        self._dispatcher.drain()
        working = [name for name in futures if not statuses[name].failure]
        frozen = [sketch for name in working for sketch in futures[name].result()]
        for estimate in estimate_all(frozen, estimators, self._reader):
            estimators[estimate["sketch"]].publish(estimate)
        for name, status in statuses.items():
            if status.failure:
                estimators[name].publish_error(status.failure)
        if failed := [name for name, s in statuses.items() if s.failure or s.estimate_error]:
            raise SketchdError(f"no result from {', '.join(failed)}; the reason is logged above")
        streams = sorted({stream for future in unreadable.values() for stream in future.result()})
        if streams and not self._source.is_live:
            raise SketchdError(
                f"no record of {', '.join(streams)} could be read; the warnings give the reason"
            )
        self._stop.set()

    def _tick(self) -> None:
        """The clock thread: note the input's end offsets, and let wall time pass for the tasks."""
        self._status.note_ends(self._source.log.describe(self._config.topics).values())
        ends, now = self._status.ends, time.monotonic()
        for task in self._dispatcher.tasks.values():
            if not self._until_end and (task.spec.window or task.spec.half_life):
                task.mailbox.submit(partial(task.trigger.on_tick, ends=ends, at=now))

    def _on_catch_up(self, name: str, decoded: DecodedRange) -> None:
        """Queue dead letters for messages that neither ingestion nor another sketch has read."""
        partition, unseen = decoded.partition, {}
        for view, updates in decoded.updates.items():
            # By view, because `group_by` rejects messages that the stream's other readers take.
            others = [
                task.status.offsets.get(partition, 0)
                for task in self._dispatcher.tasks.values()
                if task.spec.name != name and view in task.spec.views
            ]
            for rejection in updates.rejections:
                if max(others, default=0) <= rejection.offset < self._start.get(partition, 0):
                    unseen[view.stream, rejection.offset] = view.stream, rejection
        self._letters.add(list(unseen.values()))

    def _new_task(self, state: SketchState) -> SketchTask:
        name, max_memory = state.spec.name, self._config.limits.sketch_memory
        [emitter] = [emitter for emitter in self._emitters if name in emitter.estimators]
        trigger = WindowTrigger(
            emitter.submit, self._ends, max_memory, self._stop, bounded=self._until_end
        )
        status, on_catch_up = self._status.sketches[name], partial(self._on_catch_up, name)
        reads_itself = self._source.gives_deltas and state.spec.is_stateful
        return SketchTask(
            state, self._reader, status, trigger, max_memory, on_catch_up, reads_itself=reads_itself
        )

    def _new_emitters(self) -> list[Emitter]:
        """One for each one-pass sketch, and one for all that replay, which then share a read."""
        every = self._config.output.every if self._source.is_live else None
        patience = _BUCKET_PATIENCE if self._config.state.url else _DISK_PATIENCE
        replaying = {name: e for name, e in self._estimators.items() if e.spec.passes > 1}
        emitters = [
            Emitter({name: estimator}, self._reader, every, patience)
            for name, estimator in self._estimators.items()
            if name not in replaying
        ]
        if replaying:  # A job that ends replays for its final results alone.
            every = None if self._until_end else every
            emitters.append(Emitter(replaying, self._reader, every, patience))
        return emitters

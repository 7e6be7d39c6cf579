"""The run loop: log → decode → sketches → estimates and snapshots."""

import logging
import time
from collections.abc import Sequence
from functools import partial
from threading import Event, Lock

from sketchd.checkpoint.checkpointer import Checkpointer
from sketchd.checkpoint.recovery import CHOICES, recover
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.store import SnapshotStore
from sketchd.config import Config
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import LogChangedError, SketchdError, StateError
from sketchd.log import Offsets
from sketchd.output.estimate import Sink
from sketchd.run.emit.emitter import Bulletin
from sketchd.run.emit.estimator import Reporter
from sketchd.run.ingest.dead_letters import DeadLetters
from sketchd.run.ingest.dispatcher import Dispatcher
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.ingest.sources import Source
from sketchd.run.status import Status
from sketchd.run.tasks.task import SketchTask
from sketchd.run.tasks.trigger import Timekeeper
from sketchd.run.threads import ThreadSupervisor
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

#: Seconds between looks at the log's end offsets: where they move a clock, and where they do not.
_TICK, _SLOW_TICK = 1.0, 2.0


class Engine:
    """Building one recovers the state; `run` does the rest."""

    def __init__(
        self,
        config: Config,
        feed: Source,
        store: SnapshotStore | None,
        status: Status,
        stop: Event,
        sinks: Sequence[Sink],
        *,
        until_end: bool,
        accept_loss: bool = False,
    ) -> None:
        self._config, self._feed, self._status, self._stop = config, feed, status, stop
        self._until_end, self._chores = until_end, ThreadSupervisor(stop)
        snapshot = store.load() if store else Snapshot()
        topics = feed.open(snapshot, until_end)
        if feed.is_live:  # Or a broker that goes before the first tick would never be missed.
            status.note_ends(topics.values())
        recovered = recover(config, snapshot, feed.log, topics, accept_loss)
        if store and recovered.discards:
            log.warning("the state from before is kept as %s", store.set_aside())

        tallies = recovered.tallies.values()
        self._ends = {p: end for topic in topics.values() for p, end in topic.end.items()}
        # Reading goes on from the sketch that is furthest along. The rest catch up by themselves.
        self._start = {p: max(tally.offsets.get(p, 0) for tally in tallies) for p in self._ends}
        self._source = StreamReader(config, feed.log, stop)
        self._letters = DeadLetters(feed.send_letters, snapshot.dead_letters, status, stop)
        self._reporter = Reporter(self._source, sinks, status)
        self._keepers = {
            name: Timekeeper(
                self._reporter, self._ends, config.limits.sketch_memory, bounded=until_end
            )
            for name in config.sketches
        }
        self._team = Dispatcher(map(self._runner, tallies), stop, in_step=until_end)
        identities = {name: topic.identity for name, topic in topics.items()}
        self._saver = store and Checkpointer(
            store, self._team, self._letters, status, identities, feed.position
        )
        self._bulletins = self._plan_bulletins() if feed.is_live else []
        self._is_fresh = bool(recovered.fresh or accept_loss)
        #: What the newest snapshot covers, and what the feed last took in.
        self._covered: Offsets | None = None
        self._committed: Offsets | None = None
        self._committing = Lock()

    def run(self) -> None:
        """Return once told to stop or, with `until_end`, once all is done."""
        chores = self._chores
        for name, runner in self._team.runners.items():
            chores.start(name, runner.run)
        chores.start("dead-letters", self._letters.deliver)
        chores.start("ingest", self._ingest)
        for bulletin, rest in self._bulletins:
            chores.every("estimates", self._config.output.every, bulletin.publish, rest)
        if self._feed.is_live:
            is_timed = any(s.window or s.half_life for s in self._config.sketches.values())
            chores.every("clock", _TICK if is_timed else _SLOW_TICK, self._tick)
        chores.every("snapshots", self._config.state.every, self._save_on_schedule, rest=1)

        self._stop.wait()
        self._status.phase = "stopping"
        try:
            self._save(is_last=True)
        finally:
            for runner in self._team.runners.values():
                runner.close()
        if isinstance(chores.error, LogChangedError) and self._feed.is_live:
            raise LogChangedError(f"{chores.error}, so updates were missed. {CHOICES}")
        if chores.error:
            raise chores.error

    def _ingest(self) -> None:
        if self._is_fresh:  # Where a sketch starts must survive a crash, or "latest" would move.
            self._save()
        for runner in self._team.runners.values():
            runner.reach(self._start)
        self._status.phase = "running"
        end = self._ends if self._until_end else None
        for steps in self._feed.steps(self._source, self._start, end, self._letters):
            self._team.feed(steps)
        self._finish()

    def _finish(self) -> None:
        team = self._team
        team.settle()
        for bulletin, _ in self._bulletins:
            bulletin.close()
        for name, keeper in self._keepers.items():
            team.runners[name].call(keeper.finish)
        futures = team.ask(team.runners, lambda tally: tally.last_cuts())
        team.settle()
        self._letters.flush()
        self._save_on_schedule()

        self._status.phase = "finishing"
        working = [name for name in futures if not self._status.sketches[name].failure]
        self._reporter.report([cut for name in working for cut in futures[name].result()])
        for runner in team.runners.values():
            if runner.status.failure:
                self._reporter.publish_trouble(runner.spec, runner.status.failure)
        if failed := [n for n, s in self._status.sketches.items() if s.failure or s.estimate_error]:
            raise SketchdError(f"no result from {', '.join(failed)}; the reason is logged above")
        self._stop.set()

    def _tick(self) -> None:
        self._status.note_ends(self._feed.log.describe(self._config.topics).values())
        for name, runner in self._team.runners.items():
            if not self._until_end and (runner.spec.window or runner.spec.half_life):
                runner.call(
                    partial(self._keepers[name].tick, ends=self._status.ends, at=time.monotonic())
                )

    def _save(self, *, is_last: bool = False) -> None:
        news = self._saver.save(is_last=is_last) if self._saver else None
        self._covered = news or self._covered
        if news or (self._covered is not self._committed and not self._committing.locked()):
            # Only lag tools need this commit, so an absent broker must not hold it up.
            self._chores.start("commit", self._commit).join(1)

    def _commit(self) -> None:
        with self._committing:  # Or a slow one could land after a newer one.
            covered = self._covered
            if covered and covered is not self._committed and self._feed.saved(covered):
                self._committed = covered

    def _save_on_schedule(self) -> None:
        try:
            self._save()
        except StateError as error:
            log.error("%s", error)
            self._status.snapshot_error = str(error)

    def _runner(self, tally: SketchState) -> SketchTask:
        name = tally.spec.name
        return SketchTask(
            tally,
            self._source,
            self._status.sketches[name],
            self._config.limits.sketch_memory,
            self._keepers[name].after_step,
            partial(self._on_own_read, name),
        )

    def _on_own_read(self, reader: str, chunk: DecodedRange) -> None:
        """Send dead letters for messages that neither the feed nor another sketch has read."""
        partition, unseen = chunk.partition, {}
        for view, updates in chunk.updates.items():
            # By view, because `group_by` rejects messages that the stream's other readers take.
            others = [
                runner.status.offsets.get(partition, 0)
                for name, runner in self._team.runners.items()
                if name != reader and view in runner.spec.views
            ]
            for rejection in updates.rejections:
                if max(others, default=0) <= rejection.offset < self._start.get(partition, 0):
                    unseen[view.stream, rejection.offset] = view.stream, rejection
        self._letters.add(list(unseen.values()))

    def _plan_bulletins(self) -> list[tuple[Bulletin, float]]:
        """One for each one-pass sketch, and one for all that replay, which then share a read."""
        specs, every = self._config.sketches, self._config.output.every
        plans = [([name], 0.0) for name, spec in specs.items() if spec.passes == 1]
        replaying = [name for name, spec in specs.items() if spec.passes > 1]
        if replaying and not self._until_end:
            plans.append((replaying, 1.0))  # Replays get at most half of the time.
        return [
            (Bulletin(self._team, names, self._reporter, max(every, 2)), rest)
            for names, rest in plans
        ]

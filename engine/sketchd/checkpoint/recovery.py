"""Restores a snapshot under today's config and log. No state is dropped without a word."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cache

from sketchd.api.sketch import State
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.truncation import adopt_log, find_truncations, record_truncations
from sketchd.config import Config, SketchSpec, Stream
from sketchd.errors import LogChangedError, StateError
from sketchd.log import LastReads, Log, Offsets, TopicInfo, describe, flatten
from sketchd.log.last_read import describe_truncation
from sketchd.state.factory import new_state
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

CHOICES = (
    "Either start with --accept-loss, to keep the state and go on from what the log holds now "
    "(estimates will say so), or move the state folder away, to rebuild from that alone."
)
_REBUILD_CHOICES = (
    "Either undo the change, or start with --accept-loss to rebuild it from what the log holds "
    "now (estimates will say so)."
)

#: For each saved sketch, the topics that are no longer the ones it read.
Replaced = dict[str, set[str]]


@dataclass
class Recovered:
    """The state to start from, for each sketch in the config."""

    states: dict[str, SketchState]
    #: Sketches that start empty although there was a snapshot.
    fresh: set[str]
    #: Whether state in the snapshot is being given up.
    discards: bool

    @property
    def last_read(self) -> LastReads:
        """In each partition, that of the sketch that is furthest along."""
        reads = (pair for state in self.states.values() for pair in state.last_read.items())
        return dict(sorted(reads, key=lambda pair: pair[1].end))


def recover(
    config: Config,
    snapshot: Snapshot,
    input_log: Log,
    topics: dict[str, TopicInfo],
    accept_loss: bool,
    save: Callable[[Snapshot], None] | None = None,
) -> Recovered:
    """Raises `LogChangedError` at a loss that is not accepted. `save` records a truncation."""
    replaced = _replaced(snapshot, input_log, topics)
    truncated = find_truncations(snapshot, input_log, topics, replaced)
    if record_truncations(snapshot, truncated) and save:
        save(snapshot)
    states, accepted, discards = {}, {}, False
    for name in snapshot.sketches.keys() - config.sketches.keys():
        log.warning("%s is no longer in the config, so its state is dropped", name)
        discards = True
    for name, spec in config.sketches.items():
        if (saved := snapshot.sketches.get(name)) is None:
            continue
        changed = _differences(saved["definition"], spec.definition)
        # A rebuild needs all that the old state covered; going on needs only what came after.
        needed = flatten(saved["tally"]["origin" if changed else "offsets"])
        losses = _losses(needed, spec, topics, replaced[name], input_log.kind)
        if found := {p: at for p, at in truncated[name].items() if p.topic in spec.topics}:
            losses.append(describe_truncation(found, flatten(saved["tally"]["offsets"])))
        if losses and not accept_loss:
            lost = "; ".join(losses)
            raise LogChangedError(
                f"{name} must be rebuilt, as its {changed} changed, but {lost}. {_REBUILD_CHOICES}"
                if changed
                else f"{name} cannot go on, as updates were missed: {lost}. {CHOICES}"
            )
        accepted[name] = losses
        if changed:
            log.warning("%s: its %s changed, so it is rebuilt from the log", name, changed)
        if changed or (losses and spec.replays_log and not spec.window):
            discards = True
        else:
            states[name] = _restore(spec, saved["tally"])
            if losses:
                _skip_loss(states[name], topics, replaced[name], found)

    fresh = config.sketches.keys() - states.keys()
    starts = _StartOffsets(snapshot, input_log, topics, replaced)
    for name in fresh:
        spec = config.sketches[name]
        origin = {p: offset for stream in spec.streams for p, offset in starts.of(stream).items()}
        states[name] = new_state(spec, origin)
        if name not in snapshot.sketches and (unseen := _read_before(snapshot, spec, topics)):
            log.warning("%s starts without %s, which retention has removed", name, unseen)
    for name, losses in accepted.items():
        for loss in losses:
            log.warning("%s: going on although %s", name, loss)
            states[name].notes.append(f"a loss was accepted: {loss}")
    adopt_log(states.values(), input_log)
    return Recovered({name: states[name] for name in config.sketches}, fresh, discards)


def start_offsets(stream: Stream, input_log: Log, topics: dict[str, TopicInfo]) -> Offsets:
    """Where a stream is read from when no state says otherwise."""
    offsets: Offsets = {}
    for name in stream.topics:
        if isinstance(stream.start, datetime):
            offsets |= input_log.offsets_at(name, max(0, int(1000 * stream.start.timestamp())))
        else:
            offsets |= topics[name].end if stream.start == "latest" else topics[name].first
    return offsets


class _StartOffsets:
    """A new sketch starts where the others on its stream did, as far as the log allows."""

    def __init__(
        self, snapshot: Snapshot, input_log: Log, topics: dict[str, TopicInfo], replaced: Replaced
    ):
        self._log, self._topics = input_log, topics
        #: For each topic that a saved sketch began to read at "latest", that sketch's origin.
        self._latest: dict[str, Offsets] = {}
        for name, saved in snapshot.sketches.items():
            for table in saved["definition"]["streams"]:
                if table.get("start") == "latest":
                    topic = table["topic"]
                    for own in {*([topic] if isinstance(topic, str) else topic)} - replaced[name]:
                        self._latest[own] = flatten(saved["tally"]["origin"])

    def of(self, stream: Stream) -> Offsets:
        offsets = start_offsets(stream, self._log, self._topics)
        for partition in offsets if stream.start == "latest" else ():
            if (origin := self._latest.get(partition.topic)) is not None:
                first = self._topics[partition.topic].first[partition]
                offsets[partition] = max(first, origin.get(partition, 0))
        return offsets


def _replaced(snapshot: Snapshot, input_log: Log, topics: dict[str, TopicInfo]) -> Replaced:
    continues = cache(input_log.continues)  # For a file, it reads all that was read before.
    return {
        name: {
            topic
            for topic, identity in snapshot.topics_of(name).items()
            if topic in topics and not continues(topic, identity)
        }
        for name in snapshot.sketches
    }


def _read_before(snapshot: Snapshot, spec: SketchSpec, topics: dict[str, TopicInfo]) -> str:
    """Offsets that other sketches hold, and that a new one can no longer read."""
    first = {p: offset for name in spec.topics for p, offset in topics[name].first.items()}
    oldest = dict(first)
    for saved in snapshot.sketches.values():
        for partition, offset in flatten(saved["tally"]["origin"]).items():
            oldest[partition] = min(offset, oldest.get(partition, offset))
    return describe(oldest, first)


def _differences(old: State, new: State) -> str:
    names = {"params": "parameters", "streams": "stream mapping"}
    return " and ".join(names.get(k, k) for k in sorted({*old, *new}) if old.get(k) != new.get(k))


def _restore(spec: SketchSpec, saved: State) -> SketchState:
    try:
        return new_state(spec, {}).restore(saved)
    except Exception as error:
        raise StateError(
            f"{spec.name}: its plugin cannot open the saved state ({error!r}). Install the "
            "version of the plugin that wrote it, or rename the sketch to rebuild it."
        ) from None


def _losses(
    needed: Offsets, spec: SketchSpec, topics: dict[str, TopicInfo], replaced: set[str], kind: str
) -> list[str]:
    losses = []
    for name in sorted(spec.topics & {partition.topic for partition in needed}):
        topic = topics[name]
        if name in replaced:
            losses.append(
                f"the file for {name!r} is not the one read before, nor that one appended to"
                if kind == "file"
                else f"the topic {name!r} was deleted and made again, with whatever was unread"
            )
        elif gone := describe(needed, topic.first):
            losses.append(f"retention has removed {gone}")
    return losses


def _skip_loss(
    state: SketchState, topics: dict[str, TopicInfo], replaced: set[str], truncated: Offsets
) -> None:
    """Move the offsets into the range that the log still holds, and back to any truncation."""
    reached = state.offsets | truncated
    offsets = {}
    for name in state.spec.topics:
        for partition, first in topics[name].first.items():
            saved = first if name in replaced else reached.get(partition, 0)
            offsets[partition] = min(max(saved, first), topics[name].end[partition])
    state.offsets = offsets
    state.origin = {
        p: at if p.topic in replaced else min(at, state.origin.get(p, 0))
        for p, at in offsets.items()
    }
    state.last_read = {
        p: read
        for p, read in state.last_read.items()
        if not (p.topic in replaced or p in truncated)
    }

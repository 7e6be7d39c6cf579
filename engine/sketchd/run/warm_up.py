"""Has a standby compile and load the code that it will need as the active engine."""

import logging
from contextlib import closing
from threading import Event

from sketchd.checkpoint.snapshot import Snapshot
from sketchd.config import Config, SketchSpec
from sketchd.errors import Stopped
from sketchd.log import Log, Offsets
from sketchd.run.emit.replay import solve
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SketchStatus
from sketchd.state.factory import new_state

log = logging.getLogger(__name__)

#: How many of each topic's latest messages are read.
_MESSAGES = 200


def warm_up(config: Config, input_log: Log, snapshot: Snapshot, stop: Event) -> None:
    """Add the latest messages to a copy of each sketch, estimate it, and throw it away."""
    reader = StreamReader(config, input_log, stop)
    for spec in config.sketches.values():
        try:
            _rehearse(spec, reader, snapshot)
        except Stopped:
            raise
        except Exception as error:  # The active engine meets the same, and reports it.
            log.debug("%s was not warmed up: %r", spec.name, error)


def _rehearse(spec: SketchSpec, reader: StreamReader, snapshot: Snapshot) -> None:
    start: Offsets = {}
    end: Offsets = {}
    for topic in reader.log.describe(spec.topics).values():
        fullest = max(topic.end, key=lambda p: topic.end[p] - topic.first[p])
        end[fullest] = topic.end[fullest]
        start[fullest] = max(topic.first[fullest], end[fullest] - _MESSAGES)
    state, saved = new_state(spec, start), snapshot.sketches.get(spec.name)
    # A grown sketch may run other code than an empty one. But its replay would read the whole log.
    if saved and saved["definition"] == spec.definition and spec.passes == 1:
        state = new_state(spec, {}).restore(saved["tally"])
    with closing(reader.log.read(start, end)) as pieces:
        for messages in pieces:
            state.add(reader.decode(messages, spec.views))
    solve(state.freeze_remaining()[-1:], reader, {spec.name: SketchStatus()})

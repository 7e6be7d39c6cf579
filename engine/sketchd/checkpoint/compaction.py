"""Warns at start of what compaction may have removed, since a reader cannot see it."""

import logging
import time
from collections.abc import Collection
from datetime import datetime

from sketchd.checkpoint.snapshot import Snapshot
from sketchd.log import Log
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)


def warn_of_compaction(states: Collection[SketchState], input_log: Log, snapshot: Snapshot) -> None:
    """Add a lasting warning to each sketch that compaction may have misled."""
    compacted = input_log.compacted({topic for state in states for topic in state.spec.topics})
    saved_at = 1000 * datetime.fromisoformat(snapshot.time).timestamp() if snapshot.time else None
    for state in states:
        for stream in state.spec.streams:
            for topic in compacted.keys() & stream.topics:
                expiry = max(0, int(1000 * time.time()) - compacted[topic])
                if not stream.latest:
                    _note(
                        state,
                        f"the topic {topic!r} is compacted, so messages may be gone before they "
                        "are read. If they are states, set the stream's `latest`; if not, set "
                        "cleanup.policy=delete",
                    )
                elif saved_at and saved_at < expiry and state.offsets != state.origin:
                    recent = input_log.offsets_at(topic, expiry)
                    if any(state.offsets.get(p, 0) < offset for p, offset in recent.items()):
                        _note(
                            state,
                            f"messages of {topic!r} went unread for longer than its "
                            "delete.retention.ms, so deletions may have been missed; rename the "
                            "sketch to rebuild it",
                        )


def _note(state: SketchState, warning: str) -> None:
    if warning not in state.notes:
        log.warning("%s: %s", state.spec.name, warning)
        state.notes.append(warning)

"""Brings a multi-pass sketch from the first release in line with what its replay will read."""

import logging
from contextlib import closing

from sketchd.errors import LogChangedError
from sketchd.log import Offsets
from sketchd.run.ingest.reader import StreamReader
from sketchd.state.factory import new_state
from sketchd.state.sketch_state import SketchState
from sketchd.state.windowed import WindowedState

log = logging.getLogger(__name__)


def needs_first_pass_again(state: SketchState) -> bool:
    return state.has_old_verdicts and state.spec.passes > 1


def with_first_pass_redone(state: SketchState, reader: StreamReader) -> SketchState:
    """Read again what the panes cover, and take the result if it has messages that they lack.

    If the log has lost some of that data, the state stays as it is, and its replay says why.
    """
    windowed = isinstance(state, WindowedState)
    fresh = new_state(state.spec, _origin_of_panes(state) if windowed else state.origin)
    if isinstance(state, WindowedState) and isinstance(fresh, WindowedState):
        fresh.closed = fresh.published = state.published
    try:
        with closing(reader.log.read(fresh.origin, state.offsets)) as read:
            for messages in read:
                fresh.add(reader.decode(messages, state.spec.views))
    except LogChangedError:
        fresh = state
    state.has_old_verdicts = False
    old, new = _contents(state), _contents(fresh)
    if new == old or new[0] < old[0] or state.absorbed:
        return state
    log.info("%s: its first pass was redone, since more messages are now read", state.spec.name)
    if windowed:
        state.panes = fresh.panes
        return state
    fresh.origin, fresh.offsets, fresh.notes = state.origin, state.offsets, state.notes
    return fresh


def _origin_of_panes(state: SketchState) -> Offsets:
    origin = dict(state.offsets)
    for pane in (pane for panes in state.panes.values() for pane in panes.values()):
        origin |= {p: min(offset, origin[p]) for p, offset in pane.origin.items()}
    return origin


def _contents(state: SketchState) -> tuple[int, int]:
    """The count of the updates in the panes, and their checksum."""
    panes = [pane for panes in state.panes.values() for pane in panes.values()]
    return sum(pane.updates for pane in panes), sum(pane.checksum for pane in panes) % 2**64

"""Runs the stages of decoding for one view of a stream."""

from dataclasses import replace
from threading import Event

from sketchd.config import Config, View
from sketchd.decode.differences.change_reader import ChangeReader
from sketchd.decode.mapping.mapper import Mapper, Positions
from sketchd.decode.records import RecordReader
from sketchd.decode.updates import Updates
from sketchd.log import Messages


class Decoder:
    """The same messages give the same updates, however they are split up. Threads may share it.

    Args:
        config: The job.
        view: The stream and the grouping to decode for.
        stop: Ends a wait for the schema registry.
        compiled: False leaves every message to its format's library, to compare the two.
    """

    def __init__(self, config: Config, view: View, stop: Event, *, compiled: bool = True) -> None:
        self.stream = stream = config.streams[view.stream]
        fields = (*stream.read_fields, *view.group_by)
        self._records = RecordReader(fields, stream, config, stop, compiled=compiled)
        self.fields = self._records.fields
        timed = any(s.window or s.half_life for s in config.sketches.values() if view in s.views)
        self.mapper = Mapper(stream, self.fields, view.group_by, timed)
        self._changes = None
        if stream.is_stateful:
            self._changes = ChangeReader(self._records, self.mapper, config, stop)

    def decode(self, messages: Messages) -> Updates:
        """For a stateful stream, a `Differencer` must still work on the result's `changes`."""
        records = self._records.read(messages)
        if self._changes:
            updates, misfits = self._changes.read(messages, records)
        else:
            positions = Positions.of(messages, records.columns.owners)
            updates, misfits = self.mapper.apply(records.columns, positions)
        reasons = sorted({**records.reasons, **misfits}.items())
        rejections = (*messages.unreadable, *(messages.reject(*pair) for pair in reasons))
        return replace(updates, rejections=rejections, stats=records.stats + updates.stats)

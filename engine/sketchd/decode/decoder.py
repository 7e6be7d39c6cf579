"""Decodes messages for one view of a stream: compiled first, the library for the rest."""

from collections.abc import Iterable
from dataclasses import replace
from threading import Event

import numpy as np

from sketchd.config import Config, View
from sketchd.config.streams import MESSAGE_KEY
from sketchd.decode.formats.compiled.parser import FORMATS, CompiledParser
from sketchd.decode.formats.library import LibraryParser
from sketchd.decode.mapping.mapper import Mapper
from sketchd.decode.updates import Updates
from sketchd.log import Messages


class Decoder:
    """The same messages give the same updates, however they are split up. Threads may share it."""

    def __init__(self, config: Config, view: View, stop: Event, *, compiled: bool = True) -> None:
        self.stream = config.streams[view.stream]
        timed = any(s.window or s.half_life for s in config.sketches.values() if view in s.views)
        self._mapping = Mapper(self.stream, view.group_by, timed)
        fields = self._mapping.fields
        self._library = LibraryParser(fields, self.stream, config, stop)
        self._sql = None
        if self.stream.sql:
            from sketchd.decode.sql import SqlStage

            library = LibraryParser(list(self.stream.fields), self.stream, config, stop)
            self._sql = SqlStage(self.stream, fields, library, config)
        needs_library = self.stream.cdc or any(f.startswith(f"{MESSAGE_KEY}.") for f in fields)
        usable = compiled and not needs_library
        wanted = self._mapping.compiled_fields
        self._compiled = CompiledParser(wanted, config.limits.message_bytes) if usable else None

    def decode(self, messages: Messages) -> Updates:
        format = messages.format or self.stream.format
        if self._sql or self._compiled is None or format not in FORMATS:
            return self._decode_by_library(messages, format, range(len(messages)))
        items, missed = self._compiled.parse(messages, format)
        updates, doubts = self._mapping.apply(items, messages, final=False)
        missed[list(doubts)] = True
        if not missed.any():
            return replace(updates, rejections=messages.unreadable)
        rest = self._decode_by_library(messages, format, np.flatnonzero(missed).tolist())
        return replace(updates.merged(rest), rejections=rest.rejections)

    def _decode_by_library(self, messages: Messages, format: str, which: Iterable[int]) -> Updates:
        if self._sql:
            items, unreadable = self._sql.columns(messages, format)
        else:
            items, unreadable = self._library.parse(messages, format, which)
        updates, misfits = self._mapping.apply(items, messages, final=True)
        refused = [messages.reject(*pair) for pair in sorted({**unreadable, **misfits}.items())]
        return replace(updates, rejections=(*messages.unreadable, *refused))

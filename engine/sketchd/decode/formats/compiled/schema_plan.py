"""What the Avro and Protobuf plans share: a message is one record, read by a compiled loop."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sketchd.decode.columns import Columns
from sketchd.decode.formats.compiled.lanes import Cursors, each, new_cursors
from sketchd.decode.formats.compiled.parsed import Parsed
from sketchd.decode.formats.compiled.rendering import Renderer, Text, gather
from sketchd.log import Messages
from sketchd.native import Bytes, Ints, Mask, leaf


class Output(NamedTuple):
    """A record for each message that has bytes, whether or not it could be read."""

    kinds: Bytes
    cells: Ints
    owners: Ints
    text: Text


class SchemaPlan(ABC):
    """Reads messages into `width` slots. Threads may share it."""

    def __init__(self, width: int) -> None:
        self._width, self._renderer = width, Renderer()

    @abstractmethod
    def _interpret(self, messages: Messages, cursors: Cursors, out: Output, missed: Mask) -> int:
        """Fill `out`, and take what was read out of `missed`. Returns the count of records."""

    def __call__(self, messages: Messages) -> Parsed:
        shape, missed = (self._width, len(messages)), np.ones(len(messages), np.bool_)
        kinds, cells = np.zeros(shape, np.uint8), np.empty(shape, np.int64)
        owners = np.empty(len(messages), np.int64)
        text = self._renderer.new_text(messages, kinds.size)
        count = self._interpret(messages, new_cursors(), Output(kinds, cells, owners, text), missed)
        columns = Columns(kinds[:, :count], cells[:, :count], owners[:count], messages.data)
        if count + np.count_nonzero(missed) > len(messages):
            columns = columns[~missed[columns.owners]]
        return self._renderer.finish(Parsed(columns, missed), text, messages.data)


@leaf
def finish_lanes(
    data: Bytes, cursors: Cursors, count: int, read: int, out: Output, first: int, missed: Mask
) -> None:
    """Complete `count` records from `first` on, of which the lanes in `read` are sound."""
    for lane in range(count):
        out.owners[np.uint64(first + lane)] = cursors.messages[lane]
    for lane in each(read):
        missed[np.uint64(cursors.messages[lane])] = False
    gather(data, out.kinds, out.cells, first, first + count, out.text)

"""A log together with the decoders for its streams."""

from collections.abc import Iterable
from threading import Event

from sketchd.config import Config, View
from sketchd.decode import Decoder
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import Stopped
from sketchd.log import Log, Messages, Rejection

#: A rejected message, and the name of the stream that rejected it.
DeadLetter = tuple[str, Rejection]


class StreamReader:
    def __init__(self, config: Config, log: Log, stop: Event) -> None:
        self.log, self.stop = log, stop
        views = {view for spec in config.sketches.values() for view in spec.views}
        self._decoders = {view: Decoder(config, view, stop) for view in sorted(views)}

    def decode(self, messages: Messages, views: Iterable[View] | None = None) -> DecodedRange:
        """For the given views, or else all, that read the messages' topic."""
        if self.stop.is_set():
            raise Stopped
        partition = messages.partition
        updates = {
            view: self._decoders[view].decode(messages)
            for view in dict.fromkeys(self._decoders if views is None else views)
            if self._decoders[view].stream.topic == partition.topic
        }
        return DecodedRange(
            partition, {partition: messages.start}, {partition: messages.end}, updates
        )


def letters_in(chunk: DecodedRange) -> list[DeadLetter]:
    """One for each stream and message, however many views of the stream rejected it."""
    distinct = {
        (view.stream, rejection.offset): rejection
        for view, updates in chunk.updates.items()
        for rejection in updates.rejections
    }
    return [(stream, rejection) for (stream, _), rejection in distinct.items()]

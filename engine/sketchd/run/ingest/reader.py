"""A log together with the decoders for its streams."""

from collections.abc import Iterable
from threading import Event

from sketchd.config import Config, View
from sketchd.decode import Decoder
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import Stopped
from sketchd.log import Log, Messages


class StreamReader:
    """Ingestion, catching up and replay share it: decoding keeps no state between messages.

    Args:
        config: Gives the views to decode.
        log: Kafka, or files.
        stop: Once it is set, `decode` raises `Stopped`, which ends any read.
    """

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
            if partition.topic in self._decoders[view].stream.topics
        }
        start, end = {partition: messages.start}, {partition: messages.end}
        return DecodedRange(partition, start, end, updates, messages.last_read)

"""A log together with the decoders for its streams."""

from collections.abc import Collection, Generator, Iterable
from concurrent.futures import Future
from contextlib import closing
from threading import Event

from sketchd.config import Config, View
from sketchd.decode import Decoder
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import Stopped
from sketchd.log import Log, Messages
from sketchd.parallel import CORES, new_pool
from sketchd.run.ingest.prefetch import prefetch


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

    def decode_all(
        self, pieces: Generator[Messages, None, None], views: Collection[View] | None = None
    ) -> Generator[DecodedRange, None, None]:
        """In order, and on every core. The fetch thread takes over `pieces`, and closes it."""

        def submit_each() -> Generator[Future[DecodedRange], None, None]:
            with closing(pieces):
                for messages in pieces:
                    yield pool.submit(self.decode, messages, views)

        pool = new_pool("decode")
        try:
            with closing(prefetch(submit_each(), CORES)) as futures:
                for future in futures:
                    yield future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

"""Where an engine's input comes from: files, or Kafka. The reducer's is in `scale_out`."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing

from sketchd.checkpoint.snapshot import Snapshot
from sketchd.config import Config
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.sink import KafkaSink
from sketchd.log import LastRead, LastReads, Log, Messages, Offsets, TopicInfo
from sketchd.run.ingest.dead_letters import DeadLetter, DeadLetterQueue, dead_letters_in
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.tasks.mailbox import Increment


class Source:
    """Reads a log that ends, such as files. The ingest thread owns it once it is open."""

    #: Whether more input may come while the engine runs.
    is_live = False
    #: Whether it gives workers' sketches, which leave out the stateful ones.
    gives_deltas = False
    send_dead_letters: Callable[[list[DeadLetter]], None] | None = None
    #: What a snapshot must keep for the source itself. Replaced whole, for other threads to read.
    position: tuple[str, int] | None = None
    last_delta: LastRead | None = None

    def __init__(self, config: Config, log: Log) -> None:
        self.config, self.log = config, log
        self._last_read: LastReads = {}

    def open(self, snapshot: Snapshot, until_end: bool) -> dict[str, TopicInfo]:
        return self.log.describe(self.config.topics)

    def resume(self, last_read: LastReads) -> None:
        """Learn what the sketches last read, which the log must still hold when reading begins."""
        self._last_read = last_read

    def read(
        self, reader: StreamReader, start: Offsets, end: Offsets | None, letters: DeadLetterQueue
    ) -> Iterator[dict[str, Increment]]:
        """From `start` up to `end`, or for ever: an increment for each sketch concerned."""
        specs = self.config.sketches.values()
        with closing(reader.decode_all(self._messages(start, end))) as ranges:
            for decoded in ranges:
                letters.add(dead_letters_in(decoded))
                topic = decoded.partition.topic
                yield {spec.name: decoded for spec in specs if topic in spec.topics}

    def commit(self, covered: Offsets) -> bool:
        """Tell the broker what a snapshot covers, on the commit thread. False if that failed."""
        return True

    def _messages(self, start: Offsets, end: Offsets | None) -> Generator[Messages, None, None]:
        assert end is not None
        return self.log.read(start, end)


class KafkaSource(Source):
    """Reads every partition of the input topics."""

    is_live = True
    log: KafkaLog

    def __init__(self, config: Config, log: KafkaLog, sink: KafkaSink) -> None:
        super().__init__(config, log)
        self.send_dead_letters = sink.dead_letters

    def open(self, snapshot: Snapshot, until_end: bool) -> dict[str, TopicInfo]:
        self.log.wait_for(self.config.topics, for_ever=not until_end)
        return super().open(snapshot, until_end)

    def commit(self, covered: Offsets) -> bool:
        return self.log.commit(self.config.group, covered)

    def _messages(self, start: Offsets, end: Offsets | None) -> Generator[Messages, None, None]:
        log, after = self.log, self._last_read
        return log.follow(start, after) if end is None else log.read(start, end, after)

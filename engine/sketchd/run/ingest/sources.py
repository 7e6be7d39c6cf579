"""Where an engine's steps come from."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing

from sketchd.checkpoint.snapshot import Snapshot
from sketchd.config import Config
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.sink import KafkaSink
from sketchd.log import Log, Messages, Offsets, TopicInfo
from sketchd.run.ingest.dead_letters import DeadLetters
from sketchd.run.ingest.prefetch import ahead
from sketchd.run.ingest.reader import DeadLetter, StreamReader, letters_in
from sketchd.run.tasks.task import Step

#: The next step for each sketch that it concerns.
Steps = dict[str, Step]


class Source:
    """Reads a log that ends, such as files."""

    is_live = False
    send_letters: Callable[[list[DeadLetter]], None] | None = None

    def __init__(self, config: Config, log: Log) -> None:
        self.config, self.log = config, log

    def open(self, snapshot: Snapshot, until_end: bool) -> dict[str, TopicInfo]:
        return self.log.describe(self.config.topics)

    def steps(
        self, source: StreamReader, start: Offsets, end: Offsets | None, letters: DeadLetters
    ) -> Iterator[Steps]:
        """From `start` up to `end`, or for ever."""
        specs = self.config.sketches.values()
        with closing(self._messages(start, end)) as pieces:
            for messages in pieces:
                chunk = source.decode(messages)
                letters.add(letters_in(chunk))
                yield {spec.name: chunk for spec in specs if chunk.partition.topic in spec.topics}

    def position(self) -> tuple[str, int] | None:
        """What a snapshot must keep for the feed itself."""
        return None

    def saved(self, covered: Offsets) -> bool:
        """Hear that a snapshot now covers these offsets. False asks to be told again."""
        return True

    def _messages(self, start: Offsets, end: Offsets | None) -> Generator[Messages, None, None]:
        assert end is not None
        return self.log.read(start, end)


class KafkaSource(Source):
    """Reads every partition itself."""

    is_live = True
    log: KafkaLog

    def __init__(self, config: Config, log: KafkaLog, sink: KafkaSink) -> None:
        super().__init__(config, log)
        self.send_letters = sink.dead_letters

    def open(self, snapshot: Snapshot, until_end: bool) -> dict[str, TopicInfo]:
        self.log.wait_for(self.config.topics, for_ever=not until_end)
        return super().open(snapshot, until_end)

    def saved(self, covered: Offsets) -> bool:
        return self.log.commit(self.config.group, covered)

    def _messages(self, start: Offsets, end: Offsets | None) -> Generator[Messages, None, None]:
        # Fetching, checking and decompressing then overlap with decoding.
        return ahead(self.log.follow(start) if end is None else self.log.read(start, end))

"""Files as a log: a stream is a topic of one partition, and a line or a row is an offset."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from pathlib import Path

from sketchd.config import Config
from sketchd.errors import ConfigError, LogChangedError, suggest
from sketchd.files.reading import Input
from sketchd.log import UNKNOWN_END, LastReads, Messages, Offsets, Partition, TopicInfo


class FileLog:
    """`paths` has an input for each stream of a config that was loaded with `on_files=True`.

    A read sees a file at the size it had when it was last described.
    """

    kind = "file"

    def __init__(self, paths: Mapping[str, Path], config: Config) -> None:
        for name in paths:
            if name not in config.streams:
                raise ConfigError(f"--file: no stream {name!r}. {suggest(name, config.streams)}")
        read = {view.stream for spec in config.sketches.values() for view in spec.views}
        #: The stream that each topic stands for.
        self._names: dict[str, str] = {}
        for name in sorted(read):
            if name not in paths:
                raise ConfigError(f"the stream {name!r} has no file; add --file {name}=PATH")
            other = self._names.setdefault(config.streams[name].topics[0], name)
            if other != name:
                raise ConfigError(
                    f"streams.{name}.defaults: on files, it needs another '@topic' than {other!r}"
                )
        self._config = config
        inputs = {path: Input(path) for path in dict.fromkeys(paths.values())}
        self._inputs = {topic: inputs[paths[name]] for topic, name in self._names.items()}
        self._sources = {
            topic: self._inputs[topic].source(config.streams[name], config.limits.message_bytes)
            for topic, name in self._names.items()
        }

    def describe(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        described = {}
        for topic in topics:
            identity, partition = self._sources[topic].identity(), Partition(topic, 0)
            described[topic] = TopicInfo(identity, {partition: 0}, {partition: UNKNOWN_END})
        return described

    def continues(self, topic: str, identity: str) -> bool:
        return self._sources[topic].continues(identity)

    def compacted(self, topics: Iterable[str]) -> dict[str, int]:
        return {}

    def truncations(self, last_reads: LastReads) -> Offsets:
        """A file's identity covers its content, so `continues` tells."""
        return {}

    def last_before(self, offsets: Offsets) -> LastReads:
        return {}

    def offsets_at(self, topic: str, time_ms: int) -> Offsets:
        """Lines have no time of their own, so a file is always read from its top."""
        return {Partition(topic, 0): 0}

    def read(
        self, start: Offsets, end: Offsets, after: LastReads | None = None
    ) -> Generator[Messages, None, None]:
        # Files take turns, as partitions do, so that none runs far ahead in time.
        turns = deque(self._read(p, start.get(p, 0), stop) for p, stop in end.items())
        while turns:
            if (piece := next(turns[0], None)) is None:
                turns.popleft()
            else:
                turns.rotate(-1)
                yield piece

    def _read(self, partition: Partition, start: int, end: int) -> Iterator[Messages]:
        if start >= end:
            return
        name, reached = self._names[partition.topic], 0
        opened, source = self._inputs[partition.topic], self._sources[partition.topic]
        views = (view for spec in self._config.sketches.values() for view in spec.views)
        groups = [field for view in views if view.stream == name for field in view.group_by]
        for piece in opened.messages(source, groups, partition, start):
            reached = piece.end
            # An empty piece at `start` tells the reader of a file that has not grown where it ends.
            if reached >= start:
                yield piece.between(start, end)
            if reached >= end:
                return
        if reached < (needed := start if end == UNKNOWN_END else end):
            raise LogChangedError(
                f"{opened.path} now ends after {source.unit} {reached}, where it had {needed} "
                f"{source.unit}s; restore it, or start again without saved state"
            )

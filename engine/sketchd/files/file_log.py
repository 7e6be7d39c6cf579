"""Files as a log: a stream is a topic of one partition, and a line is an offset."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from pathlib import Path

from sketchd.config import Config
from sketchd.errors import ConfigError, LogChangedError, suggest
from sketchd.files.blocks import blocks
from sketchd.files.input_file import InputFile
from sketchd.files.reading import Layout, messages, open_text
from sketchd.log import UNKNOWN_END, Messages, Offsets, Partition, TopicInfo


class FileLog:
    """`paths` has a file for each stream of a config that was loaded with `on_files=True`.

    A read sees a file at the size it had when it was last described.
    """

    kind = "file"

    def __init__(self, paths: Mapping[str, Path], config: Config) -> None:
        for name in paths:
            if name not in config.streams:
                raise ConfigError(f"--file: no stream {name!r}. {suggest(name, config.streams)}")
        for name in config.topics:
            if name not in paths:
                raise ConfigError(f"the stream {name!r} has no file; add --file {name}=PATH")
        self._config = config
        # A pipe can be read only once, however many streams name it.
        sources = {path: InputFile(Path(path)) for path in dict.fromkeys(paths.values())}
        self._sources = {name: sources[path] for name, path in paths.items()}
        self._sizes = {name: source.size() for name, source in self._sources.items()}

    def describe(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        described = {}
        for topic in topics:
            source, partition = self._sources[topic], Partition(topic, 0)
            size = self._sizes[topic] = source.size()
            identity = f"{size}:{source.digest(size)}"
            described[topic] = TopicInfo(identity, {partition: 0}, {partition: UNKNOWN_END})
        return described

    def continues(self, topic: str, identity: str) -> bool:
        source, (old, _, digest) = self._sources[topic], identity.partition(":")
        if not old.isdigit() or source.digest(int(old)) != digest:
            return False
        return source.size() == int(old) or self._only_gained_lines(topic, int(old))

    def offsets_at(self, topic: str, time_ms: int) -> Offsets:
        """Lines have no time of their own, so a file is always read from its top."""
        return {Partition(topic, 0): 0}

    def read(self, start: Offsets, end: Offsets) -> Generator[Messages, None, None]:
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
        name, reached = partition.topic, 0
        source, stream = self._sources[name], self._config.streams[name]
        views = (view for spec in self._config.sketches.values() for view in spec.views)
        groups = [field for view in views if view.stream == name for field in view.group_by]
        for piece in messages(source, self._sizes[name], stream, groups, start):
            reached = piece.end
            # An empty piece at `start` tells the reader of a file that has not grown where it ends.
            if reached >= start:
                yield piece.between(start, end)
            if reached >= end:
                return
        if reached < (needed := start if end == UNKNOWN_END else end):
            raise LogChangedError(
                f"{source.path} now ends after line {reached}, where it had {needed} lines; "
                "restore it, or start again without saved state"
            )

    def _only_gained_lines(self, topic: str, old_size: int) -> bool:
        """False if the last line was read half written, as "4" of "42"."""
        source, stream = self._sources[topic], self._config.streams[topic]
        layout, old = open_text(source, old_size, stream)
        if layout is Layout.JSON_ARRAY:
            return False
        [last] = deque(blocks(old), maxlen=1)
        new = blocks(source.text(source.size(), stream.encoding))
        now = next(block for block in new if block.end >= last.end)
        return now.since(last.end - 1).data.startswith(last.since(last.end - 1).data)

"""From a path to messages: text or Parquet, one file or many."""

from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Protocol

from sketchd.config import Stream
from sketchd.errors import InputError
from sketchd.files.blocks import LONGEST_LINE, Fault
from sketchd.files.input_file import InputFile
from sketchd.files.listing import data_files, is_pattern
from sketchd.files.pieces import enlarged
from sketchd.files.text import TextSource
from sketchd.log import Messages, Partition


class Source(Protocol):
    """The files of one stream."""

    #: What an offset counts, such as "line".
    unit: str

    def identity(self) -> str:
        """Tells this content from any other. Reads then see the content that it describes."""

    def continues(self, identity: str) -> bool:
        """Whether the content that had this identity is unchanged, and still comes first."""

    def messages(
        self, extra_fields: Iterable[str], partition: Partition, resume_at: int
    ) -> Iterator[Messages]:
        """Pieces that join from offset 0. Messages before `resume_at` may be left out."""


class Input:
    """A file, a folder or a pattern, which several streams may read: a pipe opens only once."""

    def __init__(self, path: str | Path) -> None:
        self.path = path = Path(path)
        is_many = path.is_dir() or is_pattern(path)
        self.files = [InputFile(file) for file in (data_files(path) if is_many else [path])]
        others = [file.path for file in self.files if not file.is_parquet()]
        if is_many and others:
            raise InputError(
                f"{path} is a {'folder' if path.is_dir() else 'pattern'}, so all its files must be "
                f"Parquet, and {others[0]} is not; name one file, or a pattern such as '*.parquet'"
            )
        self.is_parquet = not others

    def source(self, stream: Stream, message_bytes: int = LONGEST_LINE) -> Source:
        if not self.is_parquet:
            return TextSource(self.files[0], stream, max(message_bytes, LONGEST_LINE))
        from sketchd.files.parquet import ParquetSource

        return ParquetSource(self.files, stream)

    def messages(
        self, source: Source, extra_fields: Iterable[str], partition: Partition, resume_at: int = 0
    ) -> Generator[Messages, None, None]:
        try:
            yield from enlarged(source.messages(extra_fields, partition, resume_at))
        except Fault as fault:
            raise InputError(f"{self.path}{fault}") from None


def read_file(
    path: Path | Input,
    stream: Stream,
    extra_fields: Iterable[str] = (),
    message_bytes: int = LONGEST_LINE,
) -> Generator[Messages, None, None]:
    """The records of a file, or of a folder or a pattern of Parquet files, as a stream's messages.

    JSON stays as it is. Other layouts become msgpack maps of the stream's fields and
    `extra_fields`. Raises `InputError` if the input as a whole cannot be read.
    """
    opened = path if isinstance(path, Input) else Input(path)
    source = opened.source(stream, message_bytes)
    return opened.messages(source, extra_fields, Partition(stream.topics[0], 0))

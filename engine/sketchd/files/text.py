"""A text file as messages: tell its layout, then hand it to that layout's reader."""

import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from itertools import chain
from pathlib import Path

from sketchd.config import Stream
from sketchd.config.streams import MESSAGE_VALUE, PRIMITIVE_FORMATS
from sketchd.errors import InputError
from sketchd.files import matrices
from sketchd.files.blocks import Block, Fault, blocks, take
from sketchd.files.delimited import delimited
from sketchd.files.fields import FileFields
from sketchd.files.input_file import CHUNK, InputFile
from sketchd.files.json_text import json_array, message_lines
from sketchd.files.rows import Rows, pack
from sketchd.files.whole import gather
from sketchd.log import Messages, Partition

# A first line longer than this, if it opens a list, is taken for a file that is one array.
_HEAD_BYTES = 8 * 2**20
# The start of a JSON object, also one that is quoted as a JSON string.
_JSON_OBJECT = re.compile(rb'{\s*["}]|"{\s*\\"')
_BAG_OF_WORDS = re.compile(rb"( *\d{1,18} *\n){3}\s*\d+[ \t]+\d+[ \t]+\S")


class Layout(Enum):
    TABLE = auto()
    JSON_LINES = auto()
    JSON_ARRAY = auto()
    #: Each line is one bare value.
    STRINGS = auto()
    MATRIX_MARKET = auto()
    BAG_OF_WORDS = auto()


class TextSource:
    """A record's offset is its line less 1. `longest` is the most bytes that a line may have."""

    unit = "line"

    def __init__(self, file: InputFile, stream: Stream, longest: int) -> None:
        self._file, self._stream, self._longest = file, stream, longest
        self._size = file.size()

    def identity(self) -> str:
        self._size = self._file.size()
        return f"{self._size}:{self._file.digest(self._size)}"

    def continues(self, identity: str) -> bool:
        old, _, digest = identity.partition(":")
        if not old.isdigit() or self._file.digest(int(old)) != digest:
            return False
        return self._file.size() == int(old) or self._only_gained_lines(int(old))

    def messages(
        self, extra_fields: Iterable[str], partition: Partition, resume_at: int
    ) -> Iterator[Messages]:
        stream, fields = self._stream, FileFields(self._stream, extra_fields)
        layout, text = open_text(self._file, self._size, stream, fields.reads_whole_value)
        if layout is Layout.JSON_ARRAY:
            return json_array(text, partition, self._longest)
        lines = blocks(text, self._longest)
        if layout in (Layout.JSON_LINES, Layout.STRINGS):
            return message_lines(lines, partition, "string" if layout is Layout.STRINGS else "json")
        if stream.cdc:
            raise Fault(None, "is not JSON, as change events are; export them as JSON Lines")
        rows = _rows(layout, map(Block.complete, lines), stream, fields, self._file.path)
        if stream.whole and not stream.columns:
            rows = gather(rows, stream, resume_at, self.unit)
        return pack(rows, partition)

    def _only_gained_lines(self, old_size: int) -> bool:
        """False if the last line was read half written, as "4" of "42"."""
        layout, old = open_text(self._file, old_size, self._stream)
        if layout is Layout.JSON_ARRAY:
            return False
        [last] = deque(blocks(old, self._longest), maxlen=1)
        new = blocks(self._file.text(self._file.size(), self._stream.encoding), self._longest)
        now = next(block for block in new if block.end >= last.end)
        return now.since(last.end - 1).data.startswith(last.since(last.end - 1).data)


def open_text(
    file: InputFile, size: int, stream: Stream, reads_whole_value: bool = False
) -> tuple[Layout, Iterator[bytes]]:
    text = file.text(size, stream.encoding)
    head = take(text, _HEAD_BYTES)
    layout = _layout(head, file.path, stream)
    # A table may have a column of that very name.
    if reads_whole_value and MESSAGE_VALUE.encode() not in head.partition(b"\n")[0]:
        if stream.format in PRIMITIVE_FORMATS:
            layout = Layout.STRINGS
        elif layout is not Layout.JSON_ARRAY:
            layout = Layout.JSON_LINES
    # In chunks again, so that blocks keep their size.
    again = (head[at : at + CHUNK] for at in range(0, len(head), CHUNK))
    return layout, chain(again, text)


def _layout(head: bytes, path: Path, stream: Stream) -> Layout:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    first, _, rest = head.strip().partition(b"\n")
    if not first:
        raise InputError(f"{path} is empty; export it again")
    if re.match(rb"(?i)%+MatrixMarket", first) or suffix == ".mtx":
        return Layout.MATRIX_MARKET
    if _BAG_OF_WORDS.match(head):
        return Layout.BAG_OF_WORDS
    if re.match(rb"\[\s*([\[{\]]|$)", first):
        # A line that is a list of updates looks the same, until another line follows it.
        is_message = (rest or stream.whole) and _is_json(first)
        return Layout.JSON_LINES if is_message else Layout.JSON_ARRAY
    if first.strip() == b"{":
        raise InputError(f"{path}: put each JSON object on one line, as `jq -c .` does")
    if _JSON_OBJECT.match(first) or suffix in (".json", ".jsonl", ".ndjson"):
        return Layout.JSON_LINES
    return Layout.TABLE


def _is_json(line: bytes) -> bool:
    try:
        # Only the outline matters here, so NaN and bytes that are not UTF-8 pass.
        json.loads(line.decode(errors="replace"), object_pairs_hook=len, strict=False)
    except (ValueError, RecursionError):
        return False
    return True


def _rows(
    layout: Layout, lines: Iterator[Block], stream: Stream, fields: FileFields, path: Path
) -> Iterator[Rows]:
    if layout is Layout.TABLE:
        return delimited(lines, stream, fields, path)
    lines = map(Block.checked, lines)
    opened: list[Block] = []

    def top() -> Iterator[str]:
        for block in lines:
            opened.append(block)
            yield from block.lines()

    read = matrices.matrix_market if layout is Layout.MATRIX_MARKET else matrices.bag_of_words
    preamble = read(top())
    return matrices.entries(chain(opened, lines), preamble, stream, fields)

"""From a file to messages: tell its layout, then hand it to that layout's reader."""

import re
from collections.abc import Generator, Iterable, Iterator
from enum import Enum, auto
from itertools import chain
from pathlib import Path

import msgspec

from sketchd.config import Stream
from sketchd.config.streams import MESSAGE_KEY
from sketchd.errors import InputError
from sketchd.files import matrices
from sketchd.files.blocks import Block, Fault, blocks, take
from sketchd.files.delimited import delimited
from sketchd.files.input_file import CHUNK, InputFile
from sketchd.files.json_text import json_array, json_lines
from sketchd.files.pieces import enlarged
from sketchd.files.rows import Rows, pack
from sketchd.files.whole import gather
from sketchd.log import Messages, Partition

# A first line longer than this, if it opens a list, is taken for a file that is one array.
_HEAD_BYTES = 8 * 2**20
_BAG_OF_WORDS = re.compile(rb"( *\d{1,18} *\n){3}\s*\d+[ \t]+\d+[ \t]+\S")


class Layout(Enum):
    TABLE = auto()
    JSON_LINES = auto()
    JSON_ARRAY = auto()
    MATRIX_MARKET = auto()
    BAG_OF_WORDS = auto()


def read_file(path: Path, stream: Stream, extra_fields: Iterable[str] = ()) -> Iterator[Messages]:
    """A file's records as messages of the stream's topic. A record's offset is its line less 1.

    JSON stays as it is. Other layouts become msgpack maps of the stream's fields and
    `extra_fields`. Raises `InputError` if the file as a whole cannot be read.
    """
    source = InputFile(Path(path))
    return messages(source, source.size(), stream, extra_fields)


def messages(
    source: InputFile, size: int, stream: Stream, extra_fields: Iterable[str], resume_at: int = 0
) -> Generator[Messages, None, None]:
    partition = Partition(stream.topic, 0)
    fields = list(dict.fromkeys([*stream.read_fields, *extra_fields]))
    try:
        layout, text = open_text(source, size, stream)
        if keyed := [field for field in fields if field.partition(".")[0] == MESSAGE_KEY]:
            raise Fault(None, f"a file has no message keys; name a field in place of {keyed[0]!r}")
        if layout is Layout.JSON_ARRAY:
            pieces = json_array(text, partition)
        elif layout is Layout.JSON_LINES:
            pieces = json_lines(blocks(text), partition)
        elif stream.cdc:
            raise Fault(None, "is not JSON, as change events are; export them as JSON Lines")
        else:
            rows = _rows(layout, blocks(text), stream, fields, source.path)
            whole = stream.whole and not stream.columns
            pieces = pack(gather(rows, stream, resume_at) if whole else rows, partition)
        yield from enlarged(pieces)
    except Fault as fault:
        raise InputError(f"{source.path}{fault}") from None


def open_text(source: InputFile, size: int, stream: Stream) -> tuple[Layout, Iterator[bytes]]:
    text = source.text(size, stream.encoding)
    head = take(text, _HEAD_BYTES)
    # In chunks again, so that blocks keep their size.
    again = (head[at : at + CHUNK] for at in range(0, len(head), CHUNK))
    return _layout(head, source.path, stream), chain(again, text)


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
    if re.match(rb'{\s*["}]', first) or suffix in (".json", ".jsonl", ".ndjson"):
        return Layout.JSON_LINES
    return Layout.TABLE


def _is_json(line: bytes) -> bool:
    try:
        msgspec.json.decode(line, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True


def _rows(
    layout: Layout, lines: Iterator[Block], stream: Stream, fields: list[str], path: Path
) -> Iterator[Rows]:
    if layout is Layout.TABLE:
        return delimited(lines, stream, fields, path)
    opened: list[Block] = []

    def top() -> Iterator[str]:
        for block in lines:
            opened.append(block)
            yield from block.lines()

    read = matrices.matrix_market if layout is Layout.MATRIX_MARKET else matrices.bag_of_words
    preamble = read(top())
    return matrices.entries(chain(opened, lines), preamble, stream, fields)

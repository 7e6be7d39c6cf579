"""Finds a table's delimiter and its header, below any title rows, by the names that are needed."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from sketchd.config import Stream
from sketchd.errors import suggest
from sketchd.files.blocks import Block, Fault

_DELIMITERS = ",;\t| "
_TITLE_LINES = 100


class Header(NamedTuple):
    delimiter: str
    names: list[str]
    #: The offset of the first line of data.
    end: int
    #: The column of each field.
    places: dict[str, int]


class _Line(NamedTuple):
    offset: int
    delimiter: str
    cells: list[str]


def find_header(block: Block, stream: Stream, fields: Sequence[str]) -> Header:
    lines = block.lines(_TITLE_LINES)
    # Excel's way to name the delimiter.
    hint = re.fullmatch(r'"?sep=([^"])"?', lines[0], re.IGNORECASE)
    delimiters = stream.delimiter or (hint[1] if hint else _DELIMITERS)
    candidates = [
        _Line(offset, delimiter, cells)
        for delimiter in delimiters
        for offset, line in enumerate(lines)
        if any(cells := cells_of(line, delimiter)) and not (hint and offset == 0)
    ]
    wanted = set(map(_fold, stream.header or fields))

    def found(line: _Line) -> int:
        return len(wanted.intersection(map(_fold, line.cells)))

    header = next((line for line in candidates if found(line) == len(wanted)), None)
    if header is None and stream.header:
        width = len(stream.header)
        fitting = next((line for line in candidates if len(line.cells) == width), None)
        if fitting is None and candidates:
            raise Fault(
                None,
                f"no line at the top has the {width} cells that `header` names; "
                "correct the stream's `header` or `delimiter`",
            )
        delimiter = fitting.delimiter if fitting else delimiters[0]
        header = _Line(0 if hint else -1, delimiter, list(stream.header))
    elif header is None:
        # The likeliest header, to say what it lacks. Spaces split any title, so they come last.
        header = max(
            candidates,
            key=lambda line: (
                line.delimiter != " " and len(line.cells) > 1,
                found(line),
                len(line.cells),
            ),
            default=_Line(0, ",", []),
        )
    folded = list(map(_fold, header.cells))
    places = {field: _place(field, header, folded, stream) for field in fields}
    return Header(header.delimiter, header.cells, header.offset + 1, places)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def cells_of(line: str, delimiter: str) -> list[str]:
    try:
        [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _place(field: str, header: _Line, folded: list[str], stream: Stream) -> int:
    names, loosely = header.cells, _fold(field)
    places = [at for at, name in enumerate(names) if name == field] or [
        at for at, name in enumerate(folded) if name == loosely
    ]
    if len(places) == 1:
        return places[0]
    offset = header.offset if header.offset >= 0 else None
    if places:
        numbers = " and ".join(str(at + 1) for at in places)
        raise Fault(offset, f"columns {numbers} are each named {field!r}; rename all but one")
    advice = suggest(field, [name[:40] for name in names[:50] if name])
    if stream.header:
        raise Fault(None, f"the stream's `header` has no {field!r}. {advice}")
    if not advice.startswith("Did you mean"):
        advice += " If the file has no header line, list its columns in the stream's `header`."
    raise Fault(offset, f"no column {field!r}. {advice}")

"""Finds a table's delimiter and its header, below any title rows, by the names that are needed."""

import csv
import re
from typing import NamedTuple

from sketchd.config import Stream
from sketchd.errors import suggest
from sketchd.files.blocks import Block, Fault, require_utf8
from sketchd.files.fields import ColumnNames, FileFields, fold, is_among

_DELIMITERS = ",;\t| "
_TITLE_LINES = 100
#: In characters.
LONGEST_CELL = 4 * 2**20
_MOST_COLUMNS = 2**20


class Header(NamedTuple):
    delimiter: str
    names: list[str]
    #: The offset of the first line of data.
    end: int
    #: The column of each field, or of the start of its path.
    places: dict[str, int]


class Line(NamedTuple):
    offset: int
    delimiter: str
    cells: list[str]


def top_lines(block: Block, delimiter: str | None) -> tuple[list[Line], Line]:
    """Each line that may be a header, split in each possible way; and the place above them all."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    lines = block.lines(_TITLE_LINES)
    # Excel's way to name the delimiter.
    hint = re.fullmatch(r'"?sep=([^"])"?', lines[0], re.IGNORECASE)
    delimiters = delimiter or (hint[1] if hint else _DELIMITERS)
    candidates = [
        Line(offset, delimiter, cells)
        for delimiter in delimiters
        for offset, line in enumerate(lines)
        if any(cells := cells_of(line, delimiter)) and not (hint and offset == 0)
    ]
    return candidates, Line(0 if hint else -1, delimiters[0], [])


def find_header(block: Block, stream: Stream, fields: FileFields) -> Header:
    candidates, above = top_lines(block, stream.delimiter)
    if stream.header:
        header = _given_header(candidates, above, list(stream.header))
    else:
        header = _likeliest_header(candidates, fields)
    columns, places = ColumnNames(header.cells), {}
    line = header.offset if header.offset >= 0 else None
    for field in fields.names:
        if found := columns.find(field, line):
            places[found[0]] = found[1]
            continue
        # A name that was saved in a code page is not missing, so no default may stand for it.
        if not field.isascii():
            require_utf8(["".join(header.cells)], [header.offset])
        if field not in fields.optional:
            raise _no_column(field, header, block, stream)
    if not places:
        # Defaults fill every field, but one column is needed to tell rows from blank lines.
        at = next((at for at, name in enumerate(header.cells) if name), None)
        if at is None:
            raise Fault(None, "has no header line; list its columns in the stream's `header`")
        places[header.cells[at]] = at
    return Header(header.delimiter, header.cells, header.offset + 1, places)


def cells_of(line: str, delimiter: str) -> list[str]:
    if line.count(delimiter) >= _MOST_COLUMNS:
        return []
    try:
        [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _given_header(candidates: list[Line], above: Line, names: list[str]) -> Line:
    wanted = set(map(fold, names))
    if line := next((c for c in candidates if wanted.issubset(map(fold, c.cells))), None):
        return line
    fitting = next((line for line in candidates if len(line.cells) == len(names)), None)
    if fitting is None and candidates:
        raise Fault(
            None,
            f"no line at the top has the {len(names)} cells that `header` names; "
            "correct the stream's `header` or `delimiter`",
        )
    return Line(above.offset, (fitting or above).delimiter, names)


def _likeliest_header(candidates: list[Line], fields: FileFields) -> Line:
    """The first line that has all the fields, or else the best, to say what it lacks."""
    best, best_rank = Line(0, ",", []), (False, False, 0, 0)
    for line in candidates:
        names = set(map(fold, line.cells))
        found = {field for field in fields.names if is_among(field, names)}
        if found and len(found) == len(fields.names):
            return line
        suffices = bool(found) and fields.optional.issuperset(set(fields.names) - found)
        # Spaces split any title, so they come last.
        is_split = line.delimiter != " " and len(line.cells) > 1
        if (rank := (suffices, is_split, len(found), len(line.cells))) > best_rank:
            best, best_rank = line, rank
    return best


def _no_column(field: str, header: Line, block: Block, stream: Stream) -> Fault:
    advice = suggest(field, [name[:40] for name in header.cells[:50] if name])
    if stream.header:
        return Fault(None, f"the stream's `header` has no {field!r}. {advice}")
    first = next((line for line in block.lines(_TITLE_LINES) if line.strip()), "")
    if len(first) > LONGEST_CELL or first.count(",") >= _MOST_COLUMNS:
        return Fault(
            None,
            f"the first line is too long to be a header: the limits are {_MOST_COLUMNS:,} columns "
            f"and {LONGEST_CELL:,} characters in a cell. Check the file's line ends",
        )
    if not advice.startswith("Did you mean"):
        advice += " If the file has no header line, list its columns in the stream's `header`."
    return Fault(header.offset, f"no column {field!r}. {advice}")

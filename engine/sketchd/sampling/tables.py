"""Guesses a table's delimiter, header and decimal mark, with no config to say what to look for."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from sketchd.files.blocks import Block
from sketchd.files.header import Line, top_lines
from sketchd.files.numerals import readings

_DATA = re.compile(r"\d{1,4}[-/.:]\d{1,2}[-/.:]\d.*")


class Table(NamedTuple):
    delimiter: str
    names: list[str]
    #: False where the names were made up, because the first line is data.
    has_header: bool


def guess_table(block: Block) -> Table | None:
    """None if no delimiter gives most lines the same number of cells, of two or more."""
    candidates, _ = top_lines(block, None)
    count = len({line.offset for line in candidates})
    options = []
    for delimiter in dict.fromkeys(line.delimiter for line in candidates):
        lines = [line for line in candidates if line.delimiter == delimiter]
        widths = Counter(len(line.cells) for line in lines)
        width = max(widths, key=lambda width: (widths[width], width))
        if width > 1 and widths[width] >= (0.8 if delimiter == " " else 0.4) * count:
            # Spaces also occur within cells, and commas within numbers.
            rank = (delimiter != " ", widths[width], delimiter != ",")
            # A header may lack the delimiter that ends each row.
            fitting = [line for line in lines if _filled(line) <= width <= len(line.cells) + 1]
            options.append((rank, _with_header(fitting, width)))
    return max(options)[1] if options else None


def decimal_mark(cells: Iterable[str], delimiter: str) -> tuple[str, bool]:
    """The likeliest mark, and whether it is a guess that the config must state."""
    votes, is_doubtful = Counter[str](), False
    for cell in cells:
        point, comma = readings(cell)
        if (point is None) != (comma is None):
            votes["," if point is None else "."] += 1
        elif point != comma:
            is_doubtful |= "," in cell or delimiter == ";"
    mark = max(votes, key=votes.__getitem__, default="," if delimiter == ";" else ".")
    return mark, is_doubtful or len(votes) > 1


def _with_header(lines: list[Line], width: int) -> Table:
    # A title has one or two cells, even where a spreadsheet pads it with delimiters.
    most = max(map(_count, lines))
    first, *below = lines[next(at for at, line in enumerate(lines) if _count(line) > most / 2) :]
    rows = [line.cells for line in below if line.cells != first.cells]
    columns = [[row[at] for row in rows if at < len(row)] for at in range(len(first.cells))]
    named = [(cell, column) for cell, column in zip(first.cells, columns, strict=True) if cell]
    heads_numbers = any(
        not _is_data(cell) and sum(map(_is_data, column)) > len(column) / 2
        for cell, column in named
    )
    if heads_numbers or not any(_is_data(cell) or cell in column for cell, column in named):
        return Table(first.delimiter, first.cells, True)
    return Table(first.delimiter, [f"column{number + 1}" for number in range(width)], False)


def _count(line: Line) -> int:
    return sum(map(bool, line.cells))


def _filled(line: Line) -> int:
    """The cells up to the last that is not blank."""
    return max(at + 1 for at, cell in enumerate(line.cells) if cell)


def _is_data(cell: str) -> bool:
    return any(readings(cell)) or bool(_DATA.fullmatch(cell))

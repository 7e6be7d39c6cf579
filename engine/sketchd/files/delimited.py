"""CSV and its kin: tabs, semicolons, bars or spaces between cells."""

import csv
import io
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, compress
from pathlib import Path

import numpy as np

from sketchd.config import Stream
from sketchd.files.blocks import LONGEST_LINE, Block, Fault, require_utf8
from sketchd.files.cells import Cells
from sketchd.files.fields import FileFields
from sketchd.files.header import Header, cells_of, find_header
from sketchd.files.numerals import Numerals
from sketchd.files.rows import BadRow, Rows

log = logging.getLogger(__name__)

_NO_PADDING = bytes(range(0x21, 0x7F)).replace(b'"', b"\n")
_TOTAL = re.compile(rb'[\s",;|]*(grand total|totals?|sum|summe|gesamt):?[\s",;|]', re.IGNORECASE)


def delimited(
    blocks: Iterator[Block], stream: Stream, fields: FileFields, path: Path
) -> Iterator[Rows]:
    first = next(blocks)
    header = find_header(first, stream, fields)
    cells = Cells(stream, fields, header.delimiter)
    numbers = [field for field in fields.numbers if field in header.places]
    numerals = Numerals(numbers, stream.decimal, doubt_points=header.delimiter == ";")
    # `rest` is a record whose quoted cell goes on in the next block.
    start, rest = 0, Block(header.end, header.end, b"")
    for block in chain([first.since(header.end)], blocks):
        block = Block(rest.start, block.end, rest.data + block.data)
        rows = _split(block, header) or _parse(block, header)
        rest = block.since(rows.end) if rows.end < block.end else Block(rows.end, rows.end, b"")
        if len(rest.data) > LONGEST_LINE:
            raise _open_quote(rest.start)
        if rows.end > start:
            rows = replace(_tidy(rows, block, header), start=start)
            for column in () if block.data.isascii() else rows.columns.values():
                require_utf8(column, rows.offsets)
            yield numerals.rewrite(cells.rewrite(rows))
        start = rows.end
    if rest.data:
        raise _open_quote(rest.start)
    # Only a warning: "total" can be a key like any other.
    above, _, last = block.data.rstrip(b'\n\t ",;|').rpartition(b"\n")
    if (total := _TOTAL.match(last)) and total[0] not in above:
        line = block.start + above.count(b"\n") + 1 + bool(above)
        log.warning("%s, line %d: is read as data; if it is a row of totals, remove it", path, line)


def _split(block: Block, header: Header) -> Rows | None:
    """The usual block, with no quotes and no ragged line, needs no object for each row."""
    delimiter, width, count = header.delimiter, len(header.names), block.end - block.start
    if b'"' in block.data or delimiter == " ":
        return None
    if block.data.count(delimiter.encode()) != count * (width - 1):
        return None
    cells = block.text().replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
    if cells[width :: width + 1].count("\n") != count:
        return None
    columns = {field: cells[at :: width + 1] for field, at in header.places.items()}
    return Rows(block.start, block.end, np.arange(block.start, block.end), columns, [])


def _parse(block: Block, header: Header) -> Rows:
    """The block's complete records."""
    lines = io.StringIO(block.text(), newline="\n").readlines()
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    width = len(header.names)
    named = max(at + 1 for at, name in enumerate(header.names) if name)
    offsets, cells, bad, line = [], [], [], 0
    while line < len(lines):
        try:
            for record in reader:
                if len(record) == width:
                    offsets.append(line)
                    cells += record
                elif named <= len(record) and not "".join(record[width:]).strip():
                    offsets.append(line)
                    cells += (record + [""] * width)[:width]
                elif "".join(record).strip():
                    reason = f"the header has {named} cells and this row has {len(record)}"
                    text = "".join(lines[line : reader.line_num])[:-1]
                    bad.append(BadRow(block.start + line, reason, text))
                line = reader.line_num
        except csv.Error as error:
            if "unexpected end of data" in str(error):
                break
            if reader.line_num > line + 1:
                raise _open_quote(block.start + line) from None
            stray = "expected after" in str(error)
            reason = "text follows a closing quote" if stray else str(error)
            bad.append(BadRow(block.start + line, reason, lines[line][:-1]))
            line += 1
    columns = {field: cells[at::width] for field, at in header.places.items()}
    end = block.start + line
    return Rows(block.start, end, block.start + np.array(offsets, np.int64), columns, bad)


def _tidy(rows: Rows, block: Block, header: Header) -> Rows:
    """Trim the cells. Drop blank rows, and headers repeated where files were joined."""
    columns = rows.columns
    if block.data.translate(None, _NO_PADDING + b"\t" * (header.delimiter == "\t")):
        columns = {field: list(map(str.strip, cells)) for field, cells in columns.items()}
    names = tuple(header.names[at] for at in header.places.values())
    leading = next(iter(columns.values()))
    if "" not in leading and names[0] not in leading:
        return replace(rows, columns=columns)
    lines = block.lines()
    kept = [
        (any(row) and row != names) or not _is_filler(lines[offset - block.start], header)
        for offset, row in zip(
            rows.offsets.tolist(), zip(*columns.values(), strict=True), strict=True
        )
    ]
    columns = {field: list(compress(cells, kept)) for field, cells in columns.items()}
    return replace(rows, offsets=rows.offsets[kept], columns=columns)


def _is_filler(line: str, header: Header) -> bool:
    cells = cells_of(line, header.delimiter)
    return cells == header.names or not any(cells)


def _open_quote(offset: int) -> Fault:
    return Fault(offset, 'a quote opens and is not closed; close it, or write it as "" in quotes')

"""Matrix Market and the UCI bag-of-words layout: a size, then one entry on each line."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, compress, islice, repeat
from typing import NamedTuple

import numpy as np

from sketchd.config import Stream
from sketchd.errors import suggest
from sketchd.files.blocks import Block, Fault
from sketchd.files.fields import FileFields
from sketchd.files.numerals import Numerals
from sketchd.files.rows import BadRow, Rows
from sketchd.native import Ints

_BANNER = {
    "object": ("matrix",),
    "layout": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer", "pattern"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


class Preamble(NamedTuple):
    #: The offset of the first entry.
    end: int
    rows: int
    cols: int
    entries: int
    #: What a line holds.
    words: tuple[str, ...] = ("row", "col", "value")
    #: The sign of each entry's mirror image, or 0 if it has none.
    mirror: int = 0


def bag_of_words(top: Iterator[str]) -> Preamble:
    documents, words, entries = map(int, islice(top, 3))
    return Preamble(3, documents, words, entries)


def matrix_market(top: Iterator[str]) -> Preamble:
    lines = ((at, line.lower().split()) for at, line in enumerate(top) if line.strip())
    at, (banner, *kind) = next(lines, (0, [""]))
    if banner.lstrip("%") != "matrixmarket" or len(kind) != len(_BANNER):
        raise Fault(at, "should be like '%%MatrixMarket matrix coordinate real general'")
    _, layout, field, symmetry = kind
    if field == "complex":
        raise Fault(at, "the entries are complex; save the real and imaginary parts as two files")
    for word, (part, known) in zip(kind, _BANNER.items(), strict=True):
        if word not in known:
            raise Fault(at, f"unknown {part} {word!r}. {suggest(word, known)}")
    at, size = next((line for line in lines if not line[1][0].startswith("%")), (at, []))
    expected = "ROWS COLUMNS" if layout == "array" else "ROWS COLUMNS ENTRIES"
    if len(size) != len(expected.split()) or not all(map(_is_index, size)):
        raise Fault(at, f"the size should follow the comments, as {expected}")
    rows, cols, *entries = map(int, size)
    mirror = {"general": 0, "skew-symmetric": -1}.get(symmetry, 1)
    if mirror and rows != cols:
        raise Fault(at, f"a {symmetry} matrix is square; correct the size, or say 'general'")
    if layout == "array":
        count = rows * (rows + mirror) // 2 if mirror else rows * cols
        return Preamble(at + 1, rows, cols, count, ("value",), mirror)
    words = ("row", "col") if field == "pattern" else ("row", "col", "value")
    return Preamble(at + 1, rows, cols, entries[0], words, mirror)


def entries(
    blocks: Iterator[Block], preamble: Preamble, stream: Stream, fields: FileFields
) -> Iterator[Rows]:
    parts = _parts(preamble, stream, fields)
    numerals = Numerals(["value"], stream.decimal, doubt_points=False)
    places, sides = _array_places(preamble), set[int]()
    count = end = 0
    for block in blocks:
        rows = _words(block.since(preamble.end), preamble.words)
        count, end = count + len(rows.offsets) + len(rows.bad), block.end
        if count > preamble.entries:
            offsets = sorted([*rows.offsets.tolist(), *(bad.offset for bad in rows.bad)])
            raise Fault(
                offsets[preamble.entries - count],
                f"is past the {preamble.entries} entries that the file declares; correct the count",
            )
        if "row" in rows.columns:
            rows = _indexed(rows, block, preamble)
        elif rows.bad:
            raise Fault(rows.bad[0].offset, "an array has one number on each line; correct it")
        else:
            flat = list(chain.from_iterable(islice(places, len(rows.offsets))))
            rows.columns.update(row=flat[::2], col=flat[1::2])
        rows.columns.setdefault("value", ["1"] * len(rows.offsets))
        rows = numerals.rewrite(rows)
        if preamble.mirror:
            rows = _mirrored(rows, preamble.mirror, sides)
        columns = {field: rows.columns[part] for field, part in parts.items()}
        yield replace(rows, start=block.start, columns=columns)
    if count < preamble.entries:
        raise Fault(
            end - 1,
            f"ends after {count} of the {preamble.entries} entries that it declares; "
            "copy the file again, or correct the count",
        )


def _parts(preamble: Preamble, stream: Stream, fields: FileFields) -> dict[str, str]:
    """Which part of an entry each of the stream's fields takes."""
    if stream.sql:
        if stream.whole or not set(fields.names) <= {"row", "col", "value"}:
            raise Fault(None, "a query on entries has the `fields` row, col, value, and no `whole`")
        return {field: field for field in fields.names}
    keys, axes = stream.key or (*(stream.row or ()), *(stream.col or ())), ["row", "col"]
    if stream.key and len(keys) == 1 and 1 in (preamble.rows, preamble.cols):
        axes = ["row" if preamble.cols == 1 else "col"]
    if stream.columns or len(set(keys)) != len(axes):
        raise Fault(
            None,
            f"holds the entries of a {preamble.rows} × {preamble.cols} matrix; "
            "read it with a stream that has one `row` field and one `col` field",
        )
    if stream.whole and preamble.mirror:
        raise Fault(None, f"stores a triangle, not whole {stream.whole}; save it as 'general'")
    parts = dict(zip(keys, axes, strict=True)) | dict.fromkeys(stream.number_fields, "value")
    if missing := [field for field in fields.names if field not in {*parts, *fields.optional}]:
        raise Fault(None, f"an entry has no field {missing[0]!r}; remove it from the config")
    return parts


def _words(block: Block, names: tuple[str, ...]) -> Rows:
    text, width, count = block.data.decode(), len(names), block.end - block.start
    # With "%" to mark each line's end, one split shows whether all lines are regular.
    words = [] if "%" in text else text.replace("\n", " % ").split()
    if len(words) == count * (width + 1) and words[width :: width + 1].count("%") == count:
        columns = {name: words[at :: width + 1] for at, name in enumerate(names)}
        return Rows(block.start, block.end, np.arange(block.start, block.end), columns, [])
    offsets, words, bad = [], [], []
    for offset, line in enumerate(block.lines(), block.start):
        if len(found := line.partition("%")[0].split()) == width:
            offsets.append(offset)
            words += found
        elif found:
            bad.append(BadRow(offset, f"should be: {' '.join(names)}", line))
    columns = {name: words[at::width] for at, name in enumerate(names)}
    return Rows(block.start, block.end, np.array(offsets, np.int64), columns, bad)


def _indexed(rows: Rows, block: Block, preamble: Preamble) -> Rows:
    """Read the indices, and set aside the entries that lie outside the matrix."""
    row, col = _indices(rows.columns["row"]), _indices(rows.columns["col"])
    inside = (row >= 1) & (row <= preamble.rows) & (col >= 1) & (col <= preamble.cols)
    columns = rows.columns | {"row": row.tolist(), "col": col.tolist()}
    if inside.all():
        return replace(rows, columns=columns)
    lines = block.lines()
    reason = f"rows run from 1 to {preamble.rows} and columns from 1 to {preamble.cols}"
    bad = [BadRow(at, reason, lines[at - block.start]) for at in rows.offsets[~inside].tolist()]
    columns = {name: list(compress(cells, inside)) for name, cells in columns.items()}
    return Rows(rows.start, rows.end, rows.offsets[inside], columns, rows.bad + bad)


def _indices(words: list[str]) -> Ints:
    """0 for what is no index."""
    text = " ".join(words)
    if text.encode().translate(None, b"0123456789 "):
        text = " ".join(word if _is_index(word) else "0" for word in words)
    return np.fromstring(text, np.int64, len(words), sep=" ")


def _is_index(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 19


def _array_places(preamble: Preamble) -> Iterator[tuple[int, int]]:
    """Column by column; of a triangle, from the diagonal down, or from below it if skew."""
    for col in range(1, preamble.cols + 1):
        top = col + (preamble.mirror < 0) if preamble.mirror else 1
        yield from zip(range(top, preamble.rows + 1), repeat(col))


def _mirrored(rows: Rows, sign: int, sides: set[int]) -> Rows:
    """Follow each entry off the diagonal with its mirror image, at the same offset."""
    row, col = (np.array(rows.columns[name], np.int64) for name in ("row", "col"))
    side = np.sign(row - col)
    if not sides:
        sides.update(side[side != 0][:1].tolist())
    if len(strays := rows.offsets[np.isin(-side, list(sides))]):
        raise Fault(
            int(strays[0]),
            "a symmetric file stores one triangle, but this entry is in the other; "
            "if both are there, say 'general' on the first line",
        )
    values = rows.columns["value"]
    images = values if sign > 0 else [v[1:] if v[0] == "-" else "-" + v.lstrip("+") for v in values]
    kept = np.column_stack([np.ones(len(side), bool), side != 0]).ravel()
    columns = {
        "row": np.column_stack([row, col]).ravel()[kept].tolist(),
        "col": np.column_stack([col, row]).ravel()[kept].tolist(),
        "value": np.array([values, images], object).T.ravel()[kept].tolist(),
    }
    return replace(rows, offsets=rows.offsets.repeat(2)[kept], columns=columns)

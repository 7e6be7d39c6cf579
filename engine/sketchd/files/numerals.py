"""Numbers as people write them, rewritten as the decoder reads them."""

import re
from collections.abc import Iterable
from dataclasses import replace

from sketchd.files.blocks import Fault
from sketchd.files.rows import Rows

_PLAIN = b"0123456789eE+-\n"
# Full-width forms, the minus sign and fixed spaces. Unicode's own folding would read 10² as 102.
_LOOKALIKES = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | str.maketrans(
    "\N{MINUS SIGN}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", "-   "
)
_NEGATIVE = re.compile(r"\(([^-+]+)\)|([^-+]+)-")
_NUMERALS = {
    mark: re.compile(
        # Thousands come in threes, or in India in twos and a three.
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '’])(?:\d{{2,3}}(?P=gap))*\d{{3}})"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[eEdD](?P<exponent>[-+]?\d+))?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


class Numerals:
    """Settles one file's decimal mark by the first number that shows it, unless it is given.

    What is no number under that mark is left as it is, for the decoder to reject.
    """

    def __init__(self, fields: Iterable[str], mark: str | None, *, doubt_points: bool) -> None:
        self._fields, self._mark = tuple(fields), mark
        #: Whether 1.234 might be a thousand and more, as in files with semicolons.
        self._doubt_points = doubt_points
        #: The offset and text of the number that settled the mark.
        self._witness: tuple[int, str] | None = None

    def rewrite(self, rows: Rows) -> Rows:
        if self._mark is None:
            self._settle(rows)
        columns = {field: self._column(rows, field) for field in self._fields}
        return replace(rows, columns=rows.columns | columns)

    def _settle(self, rows: Rows) -> None:
        columns = [rows.columns[field] for field in self._fields]
        if not any(_oddities("\n".join(cells)) for cells in columns):
            return
        doubtful = None
        for offset, *cells in zip(rows.offsets.tolist(), *columns, strict=True):
            for cell in cells:
                point, comma = readings(cell)
                if point == comma:
                    continue
                if point is None or comma is None or ("." in cell and not self._doubt_points):
                    self._mark, self._witness = "," if point is None else ".", (offset, cell)
                    return
                doubtful = doubtful or Fault(
                    offset,
                    f'{cell!r} is {point} with decimal = "." and {comma} with decimal = ","; '
                    "set one of them on the stream",
                )
        if doubtful:
            raise doubtful

    def _column(self, rows: Rows, field: str) -> list[str]:
        cells = rows.columns[field]
        text = "\n".join(cells)
        oddities = _oddities(text)
        if self._mark != "," and not oddities.strip(b"."):
            return cells
        if self._mark == "," and not oddities.strip(b",") and text.count("\n") == len(cells) - 1:
            return text.replace(",", ".").split("\n")
        plain = {cell: self._cell(cell, rows, cells) for cell in dict.fromkeys(cells)}
        return list(map(plain.__getitem__, cells))

    def _cell(self, cell: str, rows: Rows, cells: list[str]) -> str:
        point, comma = readings(cell)
        chosen, other = (comma, point) if self._mark == "," else (point, comma)
        if chosen is not None or other is None:
            return chosen or cell
        if self._witness:
            offset, witness = self._witness
            raise Fault(
                int(rows.offsets[cells.index(cell)]),
                f"{cell!r} and {witness!r} on line {offset + 1} have different decimal marks; "
                'set decimal = "." or decimal = "," on the stream',
            )
        # The added words make the decoder refuse the cell. It would accept 4.5 as it stands.
        return f"{cell} (the decimal mark is a {'comma' if self._mark == ',' else 'point'})"


def _oddities(text: str) -> bytes:
    """What plain integers would not have: marks, letters, a minus sign at the end."""
    return f"{text}\n".encode().replace(b"-\n", b"?").translate(None, _PLAIN)


def readings(cell: str) -> tuple[str | None, str | None]:
    """The number in plain text if the decimal mark is a point, and if it is a comma."""
    if not cell.isascii():
        cell = cell.translate(_LOOKALIKES)
    if negative := _NEGATIVE.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    return _reading(cell, "."), _reading(cell, ",")


def _reading(cell: str, mark: str) -> str | None:
    if not (match := _NUMERALS[mark].fullmatch(cell)):
        return None
    sign, whole, gap, fraction, exponent = match.groups()
    whole = whole.replace(gap, "") if gap else whole or "0"
    return (
        sign + whole + (f".{fraction}" if fraction else "") + (f"e{exponent}" if exponent else "")
    )

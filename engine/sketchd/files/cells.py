"""A table's cells have no types, so 7.0 and TRUE are rewritten as the decoder expects them."""

import re
from collections.abc import Callable
from dataclasses import replace

from sketchd.config import Stream
from sketchd.files.fields import FileFields
from sketchd.files.rows import Rows

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))([.,])(0+)")
_BOOLEANS = {"true": "1", "false": "0"}


class Cells:
    """`delimiter` tells whether 7,0 can be a number, where the stream sets no `decimal`."""

    def __init__(self, stream: Stream, fields: FileFields, delimiter: str) -> None:
        self._stream, self._fields = stream, fields
        self._marks = stream.decimal or ("." if delimiter == "," else ".,")

    def rewrite(self, rows: Rows) -> Rows:
        columns = dict(rows.columns)
        for field in columns.keys() & self._fields.keys:
            columns[field] = self._keys(field, columns[field])
        for field in (columns.keys() & self._fields.numbers) - set(self._fields.keys):
            if "e" in "".join(columns[field]).lower():
                columns[field] = _each(columns[field], lambda c: _BOOLEANS.get(c.lower(), c))
        return replace(rows, columns=columns)

    def _keys(self, field: str, cells: list[str]) -> list[str]:
        wanted = self._stream.filters.get(field, [])
        is_flag = field == self._stream.retract or any(isinstance(one, bool) for one in wanted)
        text = "\n".join(cells) + "\n"
        if not (is_flag or ".0" in text or ",0" in text):
            return cells

        def key(cell: str) -> str:
            if cell in wanted:  # A filter that asks for the text "2.0" must still find it.
                return cell
            if is_flag and cell.lower() in _BOOLEANS:
                return cell.lower()
            return self._whole_number(cell) or cell

        return _each(cells, key)

    def _whole_number(self, cell: str) -> str | None:
        """pandas writes 7 as 7.0 once its column has a blank."""
        if not (match := _WHOLE.fullmatch(cell)) or match[2] not in self._marks:
            return None
        digits = match[1].lstrip("-")
        if digits == "0":
            return digits
        may_be_thousands = len(match[3]) == 3 and len(digits) <= 3 and len(self._marks) > 1
        return None if may_be_thousands else match[1]


def _each(cells: list[str], rewrite: Callable[[str], str]) -> list[str]:
    rewritten = {cell: rewrite(cell) for cell in set(cells)}
    return list(map(rewritten.__getitem__, cells))

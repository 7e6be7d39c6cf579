"""CSV lines in a message. Files have a reader of their own, which guesses the dialect."""

import csv
import io
import re
from collections.abc import Sequence

from sketchd.config import Stream
from sketchd.config.streams import is_metadata
from sketchd.decode.formats.paths import is_text

# Where decimals have commas, a point is ambiguous. Swapping the two gets such a number refused.
_SWAP_MARKS = str.maketrans(",.", ".,")


class CsvLoader:
    """Turns a message into a record for each line.

    Args:
        stream: Its `header`, `delimiter`, `decimal` and `encoding` apply.
        fields: The cells to keep. Bytes that are not text refuse a message only in these.
        max_bytes: The size of the largest message, and so of the longest cell.
    """

    def __init__(self, stream: Stream, fields: Sequence[str], max_bytes: int) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), min(max_bytes, 2**31 - 1)))
        named = stream.fields if stream.sql else stream.read_fields
        self._header = list(stream.header or (f for f in named if not is_metadata(f)))
        # A path may go on into JSON that a cell holds.
        self._kept = {
            name
            for name in self._header
            if not fields or any(f"{field}.".startswith(f"{name}.") for field in fields)
        }
        self._delimiter, self._encoding = stream.delimiter or ",", stream.encoding or "utf-8-sig"
        self._with_commas = _numbers(stream) if stream.decimal == "," else set()
        # A query declares its types, so there nothing is guessed from a cell's text.
        self._keys = set() if stream.sql else self._kept - {*stream.number_fields, stream.time}
        mark = re.escape(stream.decimal or ".")
        self._whole_number = re.compile(rf"(0|-?[1-9][0-9]{{0,15}}){mark}0+")

    def __call__(self, data: bytes) -> list[dict[str, str]]:
        text = data.decode(self._encoding, "surrogateescape")
        text = text.rstrip("\0\r\n \t".replace(self._delimiter, ""))
        records = []
        for line in csv.reader(
            io.StringIO(text, newline=""), delimiter=self._delimiter, strict=True
        ):
            cells = [cell.strip() for cell in line]
            if not any(cells) or cells == self._header:
                continue
            if len(cells) != len(self._header):
                raise ValueError(
                    f"a line has {len(cells)} cells, not the {len(self._header)} of "
                    f"{self._header}; set the stream's `header` and `delimiter`"
                )
            named = zip(self._header, cells, strict=True)
            records.append({n: self._cell(n, c) for n, c in named if c and n in self._kept})
        return records

    def _cell(self, name: str, cell: str) -> str:
        if not is_text(cell):
            raise ValueError(f"the cell {name!r} is not {self._encoding} text; set `encoding`")
        # A data frame writes its integers as 7.0 once one of them is missing.
        whole = self._whole_number.fullmatch(cell) if name in self._keys else None
        if whole and abs(int(whole[1])) <= 2**53:
            return whole[1]
        return cell.translate(_SWAP_MARKS) if name in self._with_commas else cell


def _numbers(stream: Stream) -> set[str]:
    """The fields that are read as numbers which may have a fraction."""
    if stream.sql:
        return stream.declared_fractions
    compared = (f for f, values in stream.filters.items() if float in map(type, values))
    return {*stream.number_fields, *compared}

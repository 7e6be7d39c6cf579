"""Which fields a stream needs from a file, and which column holds each."""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence

from sketchd.config import Stream
from sketchd.config.streams import is_metadata
from sketchd.files.blocks import Fault

WHOLE_VALUE = "@value"
_SQL_NUMBER = re.compile(
    r"\s*(U?(TINY|SMALL|BIG|HUGE)?INT(EGER|\d+)?|DOUBLE|FLOAT\d?|REAL|DECIMAL|NUMERIC)\b[^\[]*",
    re.IGNORECASE,
)
_ABSENT_FROM_FILES = {"@key": "message keys", "@header": "message headers", "@topic": "topic"}


class FileFields:
    """What a stream reads from each record of a file, and as what.

    `extra` are the fields by which its sketches group. With `sql` they are columns of the query,
    as the stream's keys and values are, and the file gives the declared `fields`.
    """

    def __init__(self, stream: Stream, extra: Iterable[str] = ()) -> None:
        named = list(dict.fromkeys(stream.fields if stream.sql else [*stream.read_fields, *extra]))
        #: A file need not have these.
        self.optional = set(stream.defaults)
        for field in named:
            if is_metadata(field) and field not in self.optional:
                raise Fault(
                    None,
                    f"a file has no {_ABSENT_FROM_FILES[field.partition('.')[0]]}; name a field in "
                    f"place of {field!r}, or give it a value in the stream's `defaults`",
                )
        self.names = [field for field in named if not is_metadata(field)]
        self.reads_whole_value = any(f.partition(".")[0] == WHOLE_VALUE for f in self.names)
        if stream.sql:
            self.numbers = [f for f in self.names if _SQL_NUMBER.fullmatch(stream.fields[f])]
            self.keys = []
        else:
            self.numbers = list(stream.number_fields)
            self.keys = [f for f in self.names if f not in (*self.numbers, stream.time)]


def prefixes(field: str) -> list[str]:
    """The columns that could hold a field, the likeliest first.

    >>> prefixes("log.request.path")
    ['log.request.path', 'log.request', 'log']
    """
    parts = field.split(".")
    return [".".join(parts[:count]) for count in range(len(parts), 0, -1)]


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_among(field: str, folded_names: Container[str]) -> bool:
    return any(fold(prefix) in folded_names for prefix in prefixes(field))


class ColumnNames:
    """Finds columns by their very names, or else whatever their case and spacing."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        for at, name in enumerate(names):
            self._exact.setdefault(name, []).append(at)
            self._folded.setdefault(fold(name), []).append(at)

    def find(self, field: str, line: int | None = None) -> tuple[str, int] | None:
        """The start of the field's path that names a column, and that column's position."""
        for prefix in prefixes(field):
            places = self._exact.get(prefix) or self._folded.get(fold(prefix), [])
            if len(places) > 1:
                numbers = " and ".join(str(at + 1) for at in places)
                raise Fault(
                    line, f"columns {numbers} are each named {prefix!r}; rename all but one"
                )
            if places:
                return prefix, places[0]
        return None

"""Which fields a stream needs from a file, and which column holds each."""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence

from sketchd.config import Stream
from sketchd.config.streams import MESSAGE_VALUE, is_metadata
from sketchd.decode.formats.library import indexes_the_value
from sketchd.decode.formats.paths import inner_path
from sketchd.files.blocks import Fault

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
        of_value = [field for field in named if not is_metadata(field)]
        self.reads_whole_value = MESSAGE_VALUE in of_value or indexes_the_value(of_value)
        self.names = list(dict.fromkeys(map(inner_path, of_value)))
        self.optional = set(map(inner_path, self.optional))
        if stream.sql:
            numbers = [field for field in of_value if _SQL_NUMBER.fullmatch(stream.fields[field])]
        else:
            compared = (f for f, kept in stream.filters.items() if float in map(type, kept))
            numbers = [*stream.number_fields, *(f for f in compared if f not in stream.key_fields)]
        self.numbers = list(dict.fromkeys(map(inner_path, numbers)))
        others = {*map(inner_path, stream.number_fields), stream.time}
        self.keys = [] if stream.sql else [f for f in self.names if f not in others]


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

"""Parquet files as one log: a row is a message, and offsets run on from file to file."""

import hashlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sketchd.config import Stream
from sketchd.config.streams import MESSAGE_VALUE
from sketchd.errors import InputError, LogChangedError, suggest
from sketchd.files.blocks import BLOCK_BYTES, BLOCK_LINES, Fault
from sketchd.files.fields import ColumnNames, FileFields, prefixes
from sketchd.files.input_file import InputFile
from sketchd.files.listing import partition_columns
from sketchd.files.parquet_values import plain_values
from sketchd.files.rows import Rows, pack
from sketchd.files.whole import gather
from sketchd.log import Messages, Partition
from sketchd.progress import Progress

log = logging.getLogger(__name__)

_CHANGE_EVENT = ("op", "before", "after", "source")


class _Selection(NamedTuple):
    """What to take from one file, under the names that the stream uses."""

    columns: dict[str, str]
    constants: dict[str, str | None]
    #: The parts of those columns that are read.
    paths: list[str]


class ParquetSource:
    """Holds to the files that it was given, so one that appears later waits for the next run."""

    unit = "row"

    def __init__(self, files: Sequence[InputFile], stream: Stream) -> None:
        self._files, self._stream = files, stream
        self._versions = {file: file.version() for file in files}
        self._digests: dict[InputFile, str] = {}

    def identity(self) -> str:
        return self._identity(len(self._files))

    def continues(self, identity: str) -> bool:
        """Offsets keep their meaning only if every new file sorts after the old ones."""
        count = identity.removeprefix("parquet-").partition(":")[0]
        if not (identity.startswith("parquet-") and count.isdigit()):
            return False
        if self._identity(int(count)) == identity:
            return True
        if len(self._files) > int(count):
            log.warning(
                "the first %s files, up to %s, are not those that were read before; a file that "
                "is added must sort after all the others",
                *(count, self._files[int(count) - 1].path),
            )
        return False

    def messages(
        self, extra_fields: Iterable[str], partition: Partition, resume_at: int
    ) -> Iterator[Messages]:
        stream = self._stream
        fields = FileFields(stream, extra_fields)
        if fields.reads_whole_value:
            raise Fault(None, f"a Parquet row has columns; name one in place of {MESSAGE_VALUE!r}")
        if stream.cdc:
            fields.names, fields.optional = list(_CHANGE_EVENT), {"before", "source"}
        is_whole = stream.whole and not stream.columns and not stream.cdc
        # To check that no whole row comes back, the rows before `resume_at` are read too.
        rows = self._rows(fields, 0 if is_whole else resume_at)
        if is_whole:
            rows = gather(rows, stream, resume_at, self.unit)
        return pack(rows, partition, omit_blanks=False)

    def _rows(self, fields: FileFields, skip_to: int) -> Iterator[Rows]:
        # Look at every file first, so that a bad one does not end a long run halfway.
        selections, total = {}, 0
        for file in self._files:
            with self._open(file) as parquet:
                selections[file] = _select(parquet.schema_arrow, file, fields)
                total += parquet.metadata.num_rows
        names = dict.fromkeys(n for s in selections.values() for n in (*s.constants, *s.columns))
        start, progress = 0, Progress(f"reading {total:,} rows of Parquet")
        for file, selection in selections.items():
            for count, columns in self._batches(file, selection, skip_to - start):
                end = start + count
                offsets = np.arange(start, start if columns is None else end)
                filled = {
                    name: (columns or {}).get(name) or [None] * len(offsets) for name in names
                }
                yield Rows(start, end, offsets, filled, [])
                progress.report(start := end, total)
        yield Rows(start, start, np.arange(0), {name: [] for name in names}, [])

    def _batches(
        self, file: InputFile, selection: _Selection, skipped: int
    ) -> Iterator[tuple[int, dict[str, list[Any]] | None]]:
        """Counts of rows with their columns, which row groups in the first `skipped` rows lack."""
        with self._open(file) as parquet:
            for number in range(parquet.num_row_groups):
                group = parquet.metadata.row_group(number)
                if (skipped := skipped - group.num_rows) >= 0 or not group.num_rows:
                    yield group.num_rows, None
                    continue
                fitting = 4 * BLOCK_BYTES * group.num_rows // max(group.total_byte_size, 1)
                size, left = min(max(fitting, 1), BLOCK_LINES), group.num_rows
                for batch in parquet.iter_batches(size, [number], selection.paths, False):
                    columns = {n: plain_values(batch[c]) for n, c in selection.columns.items()}
                    constants = {
                        n: [value] * len(batch) for n, value in selection.constants.items()
                    }
                    left -= len(batch)
                    yield len(batch), columns | constants
                if left:
                    raise pa.ArrowInvalid(f"row group {number} lacks {left:,} of its rows")

    def _identity(self, count: int) -> str:
        digest = hashlib.sha256()
        for file in self._files[:count]:
            if file not in self._digests:
                self._digests[file] = file.digest(file.size())
            digest.update(ascii((self._digests[file], partition_columns(file.path))).encode())
        return f"parquet-{count}:{digest.hexdigest()[:32]}"

    def _open(self, file: InputFile) -> AbstractContextManager[Any]:
        if file.version() != self._versions[file]:
            raise LogChangedError(f"{file.path} changed during the run; run again")
        return _opened(file)


def schemas(files: Iterable[InputFile]) -> Iterator[Any]:
    """Each file's columns, with those that its folders give."""
    for file in files:
        with _opened(file) as parquet:
            schema = parquet.schema_arrow
        extra = [name for name in partition_columns(file.path) if name not in schema.names]
        yield pa.schema([*schema, *(pa.field(name, pa.string()) for name in extra)])


@contextmanager
def _opened(file: InputFile) -> Iterator[Any]:
    try:
        # With a buffer and no read-ahead, a row group need not fit in memory.
        with pq.ParquetFile(
            file.stored,
            buffer_size=2**16,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        ) as parquet:
            yield parquet
    except Fault as fault:
        raise InputError(f"{file.path}{fault}") from None
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{file.path}: the Parquet data is damaged or cut short ({cause}); copy it again"
        ) from None


def _select(schema: Any, file: InputFile, fields: FileFields) -> _Selection:
    folders = partition_columns(file.path)
    names = [*schema.names, *(name for name in folders if name not in schema.names)]
    selection, columns = _Selection({}, {}, []), ColumnNames(names)
    for field in fields.names:
        if found := columns.find(field):
            prefix, name = found[0], names[found[1]]
            if name not in schema.names:
                selection.constants[prefix] = folders[name]
                continue
            inner = field[len(prefix) + 1 :]
            path = _narrowed(name, schema.field(name).type, inner, field in fields.optional)
            if path:
                selection.columns[prefix] = name
                selection.paths.append(path)
        elif field not in fields.optional:
            raise Fault(None, _no_column(field, field, names))
    return selection


def _narrowed(path: str, kind: Any, inner: str, is_optional: bool) -> str | None:
    """The least that must be read of a column, to reach the path `inner` within it."""
    if not (inner and pa.types.is_struct(kind)):
        return path
    names = [child.name for child in kind]
    if name := next((prefix for prefix in prefixes(inner) if prefix in names), None):
        below = kind[names.index(name)].type
        return _narrowed(f"{path}.{name}", below, inner[len(name) + 1 :], is_optional)
    if is_optional:
        return None
    raise Fault(None, _no_column(f"{path}.{inner}", inner, names))


def _no_column(field: str, wrong: str, names: list[str]) -> str:
    return (
        f"no column {field!r}. {suggest(wrong, [name[:40] for name in names[:200]])} "
        "If only some files have it, give it a value in the stream's `defaults`."
    )

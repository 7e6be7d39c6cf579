"""The bytes of a file, as UTF-8 text with plain line ends, however it was saved."""

import codecs
import gzip
import hashlib
import io
import shutil
import stat
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from sketchd.errors import ConfigError, InputError
from sketchd.files.blocks import not_text
from sketchd.progress import Progress

CHUNK = 2**16
_GZIP = b"\x1f\x8b"
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"PAR1\x15": "a gzipped Parquet file; unpack it",
    b"Obj\x01": "an Avro file; export it as JSON Lines",
    b"\x93NUMPY": "a NumPy file; save it with scipy.io.mmwrite",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    _GZIP: "gzipped twice; unpack it once",
}


class InputFile:
    """A file that can be read many times. A pipe is first copied to a temporary file."""

    def __init__(self, path: Path) -> None:
        #: `stored` is where the bytes are.
        self.path = self.stored = path
        with self._explained():
            mode = path.stat().st_mode
            if stat.S_ISFIFO(mode):
                self._spool()
            elif not stat.S_ISREG(mode):
                raise InputError(f"{path} is a device; name a file")

    def size(self) -> int:
        with self._explained():
            return self.stored.stat().st_size

    def version(self) -> tuple[int, int]:
        """Changes when the file is written."""
        with self._explained():
            status = self.stored.stat()
        return status.st_size, status.st_mtime_ns

    def is_parquet(self) -> bool:
        """By its first bytes, or else by its name, so that a damaged one is called that."""
        with self._open(5) as file:
            head = file.read()
        is_marked = head[:4] == b"PAR1" and head[4:] < b" " and head[4:] not in b"\t\n\r"
        return is_marked or self.path.suffix.lower() == ".parquet"

    def digest(self, size: int) -> str:
        """A hash of the first `size` bytes."""
        digest = hashlib.sha256()
        with self._open(size) as file:
            while chunk := file.read(CHUNK):
                digest.update(chunk)
        return digest.hexdigest()[:32]

    def text(self, size: int, encoding: str | None) -> Iterator[bytes]:
        """The text in the first `size` bytes, in chunks that may end anywhere in a line.

        Stray bytes in UTF-8 stay as they are, since they may stand in a field that is not read.
        """
        chunks = self._unpacked(size)
        chunk = next(chunks, b"")
        encoding = self._encoding(chunk, encoding)
        is_utf8 = codecs.lookup(encoding).name.startswith("utf-8")
        errors = "surrogateescape" if is_utf8 else "strict"
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
        line = 1
        try:
            while chunk:
                text = decoder.decode(chunk).encode(errors=errors)
                line += text.count(b"\n")
                yield text
                chunk = next(chunks, b"")
            yield decoder.decode(b"", final=True).encode(errors=errors)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(error.encoding, "replace")
            line += before.replace("\r\n", "\n").replace("\r", "\n").count("\n")
            problem = not_text(error.object[error.start], encoding)
            raise InputError(f"{self.path}, line {line}: {problem}") from None
        except UnicodeError as error:
            raise InputError(
                f"{self.path} is not {encoding} text ({error}); correct the stream's `encoding`"
            ) from None

    def _encoding(self, head: bytes, chosen: str | None) -> str:
        for magic, advice in _NOT_TEXT.items():
            if head.startswith(magic):
                raise InputError(f"{self.path} is {advice}")
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        if chosen is None and b"\0" in head[:4]:
            raise InputError(
                f"{self.path} is binary, or UTF-16 with no byte-order mark; save it as UTF-8 "
                'text, or set the stream\'s `encoding`, such as "utf-16-le"'
            )
        try:
            "".encode(chosen or "utf-8")
        except (LookupError, UnicodeError):
            raise ConfigError(f"`encoding`: {chosen!r} is not for text; try 'cp1252'") from None
        return chosen or "utf-8"

    def _unpacked(self, size: int) -> Iterator[bytes]:
        progress = Progress(f"reading {self.path}")
        with self._open(size) as file:
            unpacked = gzip.GzipFile(fileobj=file) if file.peek().startswith(_GZIP) else file
            while chunk := unpacked.read(CHUNK):
                progress.report(file.raw.tell(), size)
                yield chunk

    def _spool(self) -> None:
        with self.path.open("rb") as pipe, tempfile.NamedTemporaryFile(delete=False) as copy:
            self.stored = Path(copy.name)
            weakref.finalize(self, self.stored.unlink, missing_ok=True)
            shutil.copyfileobj(pipe, copy)

    @contextmanager
    def _open(self, size: int) -> Iterator[io.BufferedReader]:
        with self._explained(), self.stored.open("rb") as file:
            yield io.BufferedReader(_Prefix(file, size))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            fault = "cut short" if isinstance(error, EOFError) else f"damaged ({error})"
            raise InputError(f"{self.path}: the gzip data is {fault}; copy it again") from None
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None


class _Prefix(io.RawIOBase):
    """Hides what is appended to a file while it is read."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(min(len(buffer), self._size - self.tell()))
        buffer[: len(data)] = data
        return len(data)

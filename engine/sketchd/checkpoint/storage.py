"""The files of a job's state, wherever they are kept."""

import errno
import math
import mmap
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from filelock import FileLock, Timeout

from sketchd.checkpoint.durable import replacing
from sketchd.errors import StateError

#: A file's bytes in parts, so that a large state need not be joined in memory.
Pieces = Iterable[bytes | memoryview]


class Storage(Protocol):
    """A flat folder of files, each written whole or not at all.

    Every failure is an `OSError` whose `strerror` is fit to show. Several threads may call it, if
    each file has one writer.
    """

    #: The most bytes that `create` takes. `replace` has no limit.
    create_limit: float

    def locate(self, name: str = "") -> str:
        """The path or URL of a file, or of the folder, for messages."""

    def names(self) -> list[str]:
        """Of all its files, in no order."""

    def read(self, name: str) -> memoryview:
        """Raises `FileNotFoundError` only if the file is known to be absent."""

    def create(self, name: str, pieces: Pieces) -> None:
        """Write a new file, or raise `FileExistsError`."""

    def replace(self, name: str, pieces: Pieces) -> None:
        """Write a file, whether or not it exists."""

    def copy(self, name: str, to: str) -> None:
        """Give a file's contents a second name, in place of any file of that name."""

    def delete(self, name: str) -> None:
        """A file that is absent is no error."""


class LocalStorage:
    """A folder on disk. A write returns once it is synced."""

    create_limit = math.inf

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder if need be, and keep other engines out of it."""
        lock = FileLock(self.folder / "lock", timeout=0, thread_local=False)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise StateError(
                f"another sketchd is using the state folder {self.folder}. Stop it, or give this "
                "one its own `dir` under [state]."
            ) from None
        except OSError as error:
            raise StateError(
                f"cannot use the state folder {self.folder}: {error.strerror}. Set `dir` under "
                "[state]."
            ) from None
        try:
            for leftover in self.folder.glob(".*.partial"):
                leftover.unlink()
            yield
        finally:
            lock.release()

    def locate(self, name: str = "") -> str:
        return str(self.folder / name)

    def names(self) -> list[str]:
        return [path.name for path in self.folder.iterdir() if path.is_file()]

    def read(self, name: str) -> memoryview:
        with (self.folder / name).open("rb") as file:
            if not os.fstat(file.fileno()).st_size:  # An empty file cannot be mapped.
                return memoryview(b"")
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

    def create(self, name: str, pieces: Pieces) -> None:
        """The folder's lock keeps other writers out between the check and the write."""
        if (self.folder / name).exists():
            raise FileExistsError(errno.EEXIST, f"{name} exists")
        self.replace(name, pieces)

    def replace(self, name: str, pieces: Pieces) -> None:
        with replacing(self.folder / name) as file:
            file.writelines(pieces)

    def copy(self, name: str, to: str) -> None:
        self.delete(to)
        try:
            (self.folder / to).hardlink_to(self.folder / name)
        except OSError:
            shutil.copyfile(self.folder / name, self.folder / to)

    def delete(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)

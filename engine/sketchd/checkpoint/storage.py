"""The files of a job's state, wherever they are kept."""

import errno
import mmap
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

from sketchd.checkpoint.durable import replacing

#: A file's bytes in parts, so that a large state need not be joined in memory.
Pieces = Iterable[bytes | memoryview]


class Storage(Protocol):
    """A flat folder of files, each written whole or not at all.

    Every failure is an `OSError` whose `strerror` is fit to show. Several threads may call it, if
    each file has one writer.
    """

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
        """Give a file's contents a second name, which is not yet in use."""

    def delete(self, name: str) -> None:
        """A file that is absent is no error."""


class LocalStorage:
    """A folder on disk. A write returns once it is synced."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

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
        try:
            (self.folder / to).hardlink_to(self.folder / name)
        except OSError:
            shutil.copyfile(self.folder / name, self.folder / to)

    def delete(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)

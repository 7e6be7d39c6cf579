"""Snapshots as a command line names them: by path or URL, each a file or a folder of them."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from sketchd.checkpoint import snapshot_files as files
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.storage import LocalStorage, Storage
from sketchd.checkpoint.store import newest_name
from sketchd.errors import StateError


def read_location(location: str | Path, options: Mapping[str, str] = {}) -> files.Stored:
    """The file itself, or a folder's newest. Its `name` is its whole path or URL."""
    with _explaining("read", location):
        if isinstance(location, Path) and not location.is_dir():
            storage, name = _split(location, options)
        elif newest := newest_name((storage := _folder(location, options)).names()):
            name = newest
        elif isinstance(location, str) and location.count("/") > 2:
            storage, name = _split(location, options)
        else:
            raise StateError(f"{location} holds no snapshot")
        return files.read(storage, name)._replace(name=storage.locate(name))


def write_location(snapshot: Snapshot, location: str | Path, options: Mapping[str, str]) -> None:
    """As a new file."""
    with _explaining("write", location):
        if isinstance(location, Path):
            location.parent.mkdir(parents=True, exist_ok=True)
        elif location.count("/") < 3:
            raise StateError(f"{location} is a folder; name a new file in it")
        storage, name = _split(location, options)
        signed = replace(snapshot, writer=uuid.uuid4().hex)
        storage.create(name, files.prepare(storage, name, signed))


def _split(location: str | Path, options: Mapping[str, str]) -> tuple[Storage, str]:
    if isinstance(location, Path):
        return LocalStorage(location.parent), location.name
    folder, _, name = location.rpartition("/")
    return _folder(folder, options), name


def _folder(location: str | Path, options: Mapping[str, str]) -> Storage:
    if isinstance(location, Path):
        return LocalStorage(location)
    from sketchd.checkpoint.object_storage import ObjectStorage

    return ObjectStorage(location, options)


@contextmanager
def _explaining(verb: str, location: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StateError(f"cannot {verb} {location}: {error.strerror}") from None

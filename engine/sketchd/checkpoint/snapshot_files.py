"""A snapshot in a `Storage`: one file or, if that is too large to create, data and a link to it.

The link has the snapshot's name, so creating it is the commit. The data's name is unique.
"""

import re
from typing import NamedTuple

import msgpack

from sketchd.checkpoint.snapshot import DamagedSnapshotError, Snapshot, decode, encode, head
from sketchd.checkpoint.storage import Pieces, Storage

DATA_SUFFIX = r"[\w-]+\.data"
_LINK = "sketchd-link"


class Stored(NamedTuple):
    snapshot: Snapshot
    name: str = ""
    #: The file that holds its bytes, if `name` is a link.
    data_name: str | None = None
    size: int = 0


def prepare(storage: Storage, name: str, snapshot: Snapshot, data: str | None = None) -> Pieces:
    """What to create as `name`. `data` is a file that holds this state already."""
    if data is None:
        pieces = encode(snapshot)
        if sum(map(len, pieces)) <= storage.create_limit:
            return pieces
        data = f"{name.removesuffix('.snapshot')}.{snapshot.writer}.data"
        storage.replace(data, pieces)
    return [msgpack.packb({"format": _LINK, "version": 1, "writer": snapshot.writer, "data": data})]


def read(storage: Storage, name: str) -> Stored:
    content, place = storage.read(name), storage.locate(name)
    if data := data_name(content):
        try:
            content = storage.read(data)
        except FileNotFoundError:
            storage.read(name)  # If the link has gone too, both were pruned.
            raise DamagedSnapshotError(f"{place} is a link to {data}, which is missing") from None
    return Stored(decode(content, place), name, data, len(content))


def data_name(content: memoryview) -> str | None:
    """What a link leads to. None for any other file."""
    fields = head(content)
    data = str(fields.get("data"))
    is_link = fields.get("format") == _LINK and re.fullmatch(rf"[^/]+\.{DATA_SUFFIX}", data)
    return data if is_link else None


def writer_of(content: memoryview) -> str:
    return str(head(content).get("writer", ""))

"""The snapshot file: one versioned, checksummed msgpack map. docs/snapshots.md specifies it."""

import struct
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import crc32c
import msgpack

from sketchd import packing
from sketchd.api.sketch import State
from sketchd.checkpoint.storage import LocalStorage
from sketchd.errors import StateError
from sketchd.log import LastRead, Partition, Rejection

FORMAT, VERSION = "sketchd-snapshot", 1
_TRAILER = struct.Struct(">BI")  # A msgpack uint32.
_HEAD_BYTES = 2048


class DamagedSnapshotError(StateError):
    """The file is torn or corrupt, so an earlier one should be tried."""


@dataclass
class Snapshot:
    time: str = ""
    #: Each topic's identity.
    topics: dict[str, str] = field(default_factory=dict)
    #: For each sketch, its `definition` and its `tally`.
    sketches: dict[str, State] = field(default_factory=dict)
    #: Rejected messages that the broker had not yet taken, each with its stream.
    dead_letters: list[tuple[str, Rejection]] = field(default_factory=list)
    #: For a reducer, the delta topic's identity and the offset to go on from.
    deltas: tuple[str, int] | None = None
    #: For a reducer, what it last read in the delta topic.
    last_delta: LastRead | None = None
    #: Unique to the put that wrote it, so that an engine can tell its own from another's.
    writer: str = ""

    def topics_of(self, sketch: str) -> dict[str, str]:
        """The identities that a sketch's offsets refer to: older ones, if it was carried over."""
        return self.sketches[sketch].get("topics") or self.topics


def write_snapshot(snapshot: Snapshot, path: Path) -> None:
    """Replace the file whole or not at all, and return once it is on disk."""
    LocalStorage(path.parent).replace(path.name, encode(snapshot))


def read_snapshot(path: Path) -> Snapshot:
    try:
        return decode(LocalStorage(path.parent).read(path.name), str(path))
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from None


def encode(snapshot: Snapshot) -> list[bytes | memoryview]:
    """The file's bytes in parts. No array is copied."""
    first = {"format": FORMAT, "version": VERSION, "writer": snapshot.writer}
    pieces, crc = list(packing.pieces({**first, **vars(snapshot), "crc32c": 0}))[:-1], 0
    for piece in pieces:
        crc = crc32c.crc32c(piece, crc)
    return [*pieces, _TRAILER.pack(0xCE, crc)]


def decode(data: memoryview, path: str) -> Snapshot:
    """`path` is for messages."""
    if len(data) <= _TRAILER.size:
        raise DamagedSnapshotError(f"{path} is cut short")
    fields = head(data)
    if fields.get("format") != FORMAT or not isinstance(version := fields.get("version"), int):
        raise DamagedSnapshotError(f"{path} is damaged, or is not a sketchd snapshot")
    if data[-_TRAILER.size :] != _TRAILER.pack(0xCE, crc32c.crc32c(data[: -_TRAILER.size])):
        raise DamagedSnapshotError(f"{path} fails its checksum")
    if version > VERSION:
        raise StateError(
            f"{path} has snapshot format {version}, and this sketchd reads up to {VERSION}. "
            "Run the newer sketchd that wrote it."
        )
    content = packing.unpack(data)
    letters = [
        (stream, Rejection(Partition(*partition), *rest))
        for stream, (partition, *rest) in content["dead_letters"]
    ]
    deltas = content["deltas"] and tuple(content["deltas"])
    writer = content.get("writer", "")
    last_delta = LastRead(*read) if (read := content.get("last_delta")) else None
    return Snapshot(
        content["time"], content["topics"], content["sketches"], letters, deltas, last_delta, writer
    )


def head(data: memoryview) -> dict[str, Any]:
    """The first few fields, unchecked. Every format starts with `format` and `version`."""
    unpacker, fields = msgpack.Unpacker(), {}
    unpacker.feed(data[:_HEAD_BYTES])
    with suppress(ValueError, TypeError, msgpack.UnpackException):
        for _ in range(min(unpacker.read_map_header(), 4)):
            key = unpacker.unpack()
            fields[key] = unpacker.unpack()
    return fields

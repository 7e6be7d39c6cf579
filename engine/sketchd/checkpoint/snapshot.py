"""The snapshot file: one versioned, checksummed msgpack map. docs/snapshots.md specifies it."""

import mmap
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import crc32c
import msgpack

from sketchd import packing
from sketchd.api.sketch import State
from sketchd.checkpoint.durable import replacing
from sketchd.errors import StateError
from sketchd.log import LastRead, Partition, Rejection

FORMAT, VERSION = "sketchd-snapshot", 1
_TRAILER = struct.Struct(">BI")  # A msgpack uint32.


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

    def topics_of(self, sketch: str) -> dict[str, str]:
        """The identities that a sketch's offsets refer to: older ones, if it was carried over."""
        return self.sketches[sketch].get("topics") or self.topics


def write_snapshot(snapshot: Snapshot, path: Path) -> None:
    """Replace the file whole or not at all, and return once it is on disk."""
    document = {"format": FORMAT, "version": VERSION, **vars(snapshot), "crc32c": 0}
    pieces, crc = list(packing.pieces(document))[:-1], 0
    with replacing(path) as file:
        for piece in pieces:
            crc = crc32c.crc32c(piece, crc)
            file.write(piece)
        file.write(_TRAILER.pack(0xCE, crc))


def read_snapshot(path: Path) -> Snapshot:
    try:
        with path.open("rb") as file:
            if path.stat().st_size <= _TRAILER.size:
                raise DamagedSnapshotError(f"{path} is cut short")
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from None
    version = _version(data)
    if version is None:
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
    last_delta = LastRead(*read) if (read := content.get("last_delta")) else None
    return Snapshot(
        content["time"], content["topics"], content["sketches"], letters, deltas, last_delta
    )


def _version(data: memoryview) -> int | None:
    """Every format starts with these two fields and ends in the same kind of checksum."""
    head = msgpack.Unpacker()
    head.feed(data[:64])
    try:
        head.read_map_header()
        fields: list[Any] = [head.unpack() for _ in range(4)]
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
    is_ours = fields[:3] == ["format", FORMAT, "version"] and isinstance(fields[3], int)
    return fields[3] if is_ours else None

"""Text in blocks of whole lines."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sketchd.errors import InputError

# Small enough that a block's cells stay in the processor's cache.
BLOCK_LINES = 2**12
BLOCK_BYTES = 2**20
LONGEST_RECORD = 256 * 2**20
_MARK = "\N{BYTE ORDER MARK}".encode()


class Fault(InputError):
    """What stops a file from being read. `messages` adds the file's name."""

    def __init__(self, offset: int | None, problem: str) -> None:
        super().__init__(f": {problem}" if offset is None else f", line {offset + 1}: {problem}")


class Block(NamedTuple):
    """The lines at offsets `start` up to `end`, counted from 0. Each ends in a line feed."""

    start: int
    end: int
    data: bytes

    def lines(self, most: int = -1) -> list[str]:
        return self.data.decode().split("\n", most)[:-1]

    def since(self, offset: int) -> "Block":
        offset = min(max(offset, self.start), self.end)
        return Block(offset, self.end, self.data.split(b"\n", offset - self.start)[-1])


def blocks(text: Iterable[bytes]) -> Iterator[Block]:
    start = end = 0
    pending = bytearray()
    for chunk in text:
        pending += chunk
        end += chunk.count(b"\n")
        if end - start >= BLOCK_LINES or (end > start and len(pending) >= BLOCK_BYTES):
            cut = pending.rindex(b"\n") + 1
            yield Block(start, end, _unmarked(pending[:cut]))
            start, pending = end, pending[cut:]
        elif len(pending) > LONGEST_RECORD:
            raise Fault(end, f"is longer than {LONGEST_RECORD >> 20} MiB; split it")
    if pending:
        if not pending.endswith(b"\n"):
            pending, end = pending + b"\n", end + 1
        yield Block(start, end, _unmarked(pending))


def take(text: Iterator[bytes], size: int) -> bytes:
    """At least `size` bytes, or all that are left."""
    taken = bytearray()
    for chunk in text:
        taken += chunk
        if len(taken) >= size:
            break
    return bytes(taken)


def _unmarked(data: bytearray) -> bytes:
    """Files that were joined end to end keep their byte-order marks."""
    return bytes(data if data.isascii() else data.removeprefix(_MARK).replace(b"\n" + _MARK, b"\n"))

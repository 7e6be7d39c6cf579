"""Text in blocks of whole lines."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from sketchd.errors import InputError

# Small enough that a block's cells stay in the processor's cache.
BLOCK_LINES = 2**12
BLOCK_BYTES = 2**20
#: Unless `limits.message_bytes` is larger.
LONGEST_LINE = 16 * 2**20
STRAY_BYTE = re.compile("[\udc80-\udcff]")
_MARK = "\N{BYTE ORDER MARK}".encode()


class Fault(InputError):
    """What stops a file from being read. `Input.messages` adds the file's name."""

    def __init__(self, offset: int | None, problem: str, unit: str = "line") -> None:
        super().__init__(f": {problem}" if offset is None else f", {unit} {offset + 1}: {problem}")


class Block(NamedTuple):
    """The lines at offsets `start` up to `end`, counted from 0. Each ends in a line feed."""

    start: int
    end: int
    data: bytes
    #: Set where the block stands for one line that was too long to keep.
    refusal: str | None = None

    def text(self) -> str:
        """Bytes that are not UTF-8 become lone surrogates, which `require_utf8` finds."""
        return self.data.decode(errors="surrogateescape")

    def lines(self, most: int = -1) -> list[str]:
        return self.text().split("\n", most)[:-1]

    def since(self, offset: int) -> "Block":
        offset = min(max(offset, self.start), self.end)
        return Block(offset, self.end, self.data.split(b"\n", offset - self.start)[-1])

    def complete(self) -> "Block":
        """For layouts in which the lines after a lost one cannot be trusted."""
        if self.refusal:
            raise Fault(self.start, self.refusal)
        return self

    def checked(self) -> "Block":
        if not self.data.isascii():
            require_utf8(self.lines(), range(self.start, self.end))
        return self


def too_long(what: str, longest: int) -> str:
    return (
        f"the {what} is longer than the limit of {longest / 2**20:g} MiB; "
        "split it, or raise limits.message_bytes"
    )


def require_utf8(texts: Sequence[str], offsets: Iterable[int]) -> None:
    if STRAY_BYTE.search("".join(texts)):
        for offset, text in zip(offsets, texts, strict=False):
            if stray := STRAY_BYTE.search(text):
                raise Fault(offset, not_text(ord(stray[0]) & 0xFF, "utf-8"))


def not_text(byte: int, encoding: str) -> str:
    return (
        f"byte 0x{byte:02x} is not {encoding} text; save the file as UTF-8, or set the "
        'stream\'s `encoding`, such as "cp1252" for Windows in western Europe'
    )


def blocks(text: Iterable[bytes], longest: int = LONGEST_LINE) -> Iterator[Block]:
    """No more than `longest` bytes of a line are ever held. Each chunk must be shorter."""
    start = end = 0
    pending, chunks = bytearray(), iter(text)
    # Where the line that is not yet complete begins.
    cut = 0
    for chunk in chunks:
        if len(pending) - cut + len(chunk.partition(b"\n")[0]) > longest:
            if cut:
                yield Block(start, end, _unmarked(pending[:cut]))
            yield Block(end, end + 1, b"\n", too_long("line", longest))
            start, end, pending, cut = end + 1, end + 1, bytearray(), 0
            while b"\n" not in chunk:
                chunk = next(chunks, b"\n")
            chunk = chunk.partition(b"\n")[2]
        if count := chunk.count(b"\n"):
            end, cut = end + count, len(pending) + chunk.rindex(b"\n") + 1
        pending += chunk
        if end - start >= BLOCK_LINES or (cut and len(pending) >= BLOCK_BYTES):
            yield Block(start, end, _unmarked(pending[:cut]))
            start, pending, cut = end, pending[cut:], 0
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

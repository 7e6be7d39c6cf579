import json

import msgpack
import pytest

from sketchd.config import Stream
from sketchd.files import blocks, input_file, json_text, pieces, read_file
from sketchd.log.messages import OFFSET


class Read:
    """A file's messages by line number, opened with the plain libraries."""

    def __init__(self, pieces):
        self.messages, self.bad, self.end = {}, {}, 0
        for piece in pieces:
            assert piece.start == self.end
            self.end = piece.end
            load = json.loads if piece.format == "json" else msgpack.unpackb
            for index, offset in enumerate(piece.table[:, OFFSET].tolist()):
                assert piece.start <= offset < piece.end and offset + 1 not in self.messages
                self.messages[offset + 1] = load(piece.value(index))
            self.bad |= {r.offset + 1: (r.reason, r.value) for r in piece.unreadable}

    @property
    def updates(self):
        lists = (m if isinstance(m, list) else [m] for m in self.messages.values())
        return [tuple(update.values()) for updates in lists for update in updates]


@pytest.fixture
def read(tmp_path):
    """Reads a path, or text or bytes that it first writes to a file, with these stream options."""

    def read(content, name="data", extra=(), **options):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / name
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Read(read_file(path, Stream(topic="t", **options), extra))

    return read


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Puts the seams between chunks, blocks and pieces everywhere in a small file."""
    monkeypatch.setattr(input_file, "CHUNK", 7)
    monkeypatch.setattr(blocks, "BLOCK_LINES", 4)
    monkeypatch.setattr(json_text, "BLOCK_BYTES", 5)
    monkeypatch.setattr(pieces, "PIECE_LINES", 6)
    monkeypatch.setattr("sketchd.files.text.CHUNK", 7)

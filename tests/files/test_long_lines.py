import gzip
import random
import tracemalloc

import pytest

from sketchd.config import Stream
from sketchd.errors import InputError
from sketchd.files import read_file
from sketchd.files.blocks import blocks

MIB = 2**20


def with_long_line(before, filler, after, size):
    """Gzip members join, so the line is never held here."""
    member = gzip.compress(filler * (MIB // len(filler)), 1)
    return gzip.compress(before) + member * size + gzip.compress(after)


@pytest.mark.parametrize(
    ("before", "filler", "message"),
    [
        (b"", b"x", "line 1: the line is longer than the limit of 16 MiB"),
        (b"row,col,value\na,b,1\n", b",", "line 3: the line is longer .* limits.message_bytes"),
        (b'[{"row": "', b"x", "element is longer than the limit of 16 MiB"),
    ],
)
def test_a_long_line_is_refused_by_name_in_little_memory(read, before, filler, message):
    content = with_long_line(before, filler, b"\n", 400)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 120 * MIB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("filler", [b"x", b","])
def test_a_first_line_that_is_too_long_for_a_header_is_called_that(read, filler):
    with pytest.raises(InputError, match="too long to be a header"):
        read(with_long_line(b"row,col,", filler, b"\n", 5))


def test_json_lines_go_on_after_a_long_one_which_a_higher_limit_lets_in(read, tmp_path):
    result = read(with_long_line(b'{"a": 1}\n{"a": "', b"x", b'"}\n{"a": 3}', 17))
    assert (result.messages, list(result.bad)) == ({1: {"a": 1}, 3: {"a": 3}}, [2])
    assert "longer than the limit of 16 MiB" in result.bad[2][0]
    assert sum(map(len, read_file(tmp_path / "data", Stream(topic="t"), (), 18 * MIB))) == 3


@pytest.mark.parametrize("seed", range(30))
def test_the_limit_is_exact_wherever_chunks_end(tiny_blocks, seed):
    rng = random.Random(seed)
    lines = ["x" * rng.randrange(1, 25) for _ in range(30)]
    text = "\n".join(lines).encode() + b"\n" * (seed % 2)
    size = rng.randrange(1, 11)
    found = []
    for block in blocks((text[at : at + size] for at in range(0, len(text), size)), 10):
        assert block.start == len(found)
        found += [None] if block.refusal else block.lines()
    assert found == [line if len(line) <= 10 else None for line in lines]

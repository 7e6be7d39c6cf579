import gzip
import logging
import os
import threading
from functools import partial

import msgpack
import pytest

from sketchd.config import load_config
from sketchd.errors import ConfigError, InputError, LogChangedError
from sketchd.files import FileLog, input_file
from sketchd.log import UNKNOWN_END, Partition
from sketchd.progress import Progress

P = Partition("s", 0)
HEADER = "row,col,value,shop\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.csv"


@pytest.fixture
def open_log(tmp_path, path):
    def open_log(options="", paths=None):
        (tmp_path / "job.toml").write_text(
            f"[streams.s]\n{options}\n[sketches.n]\nplugin = 'norm'\ngroup_by = 'shop'\n"
        )
        config = load_config(tmp_path / "job.toml", on_files=True)
        return FileLog({"s": path} if paths is None else paths, config)

    return open_log


def lines(*numbers):
    return "".join(f"r{number},c,{number},x\n" for number in numbers)


def values(log, start=0, end=UNKNOWN_END):
    """The values in a range, and where it ends."""
    found = []
    for piece in log.read({P: start}, {P: end}):
        assert piece.start == start
        start = piece.end
        found += [int(msgpack.unpackb(piece.value(n))["value"]) for n in range(len(piece))]
    return found, start


def test_any_range_can_be_read_again(open_log, path, tiny_blocks):
    path.write_text(HEADER + lines(*range(1, 20)))
    log = open_log()
    info = log.describe(["s"])["s"]
    assert (info.first, info.end) == ({P: 0}, {P: UNKNOWN_END})
    assert msgpack.unpackb(next(log.read(info.first, info.end)).value(0))["shop"] == "x"
    for start in range(21):
        assert values(log, start) == (list(range(max(start, 1), 20)), 20)
        for end in range(start, 21):
            assert values(log, start, end) == (list(range(max(start, 1), end)), end)
    with pytest.raises(LogChangedError, match="ends after line 20, where it had 25"):
        values(log, 0, 25)


@pytest.mark.parametrize(
    ("old", "new", "continues"),
    [
        (lines(1), lines(1), True),
        (lines(1), lines(1, 2), True),
        (lines(1)[:-1], lines(1, 2), True),
        (lines(1)[:-2], lines(1, 2), False),
        (lines(1), lines(2), False),
        (lines(1, 2), lines(1), False),
        (lines(1), lines(0, 1), False),
    ],
)
def test_only_new_lines_continue_a_file(open_log, path, old, new, continues):
    path.write_text(HEADER + old)
    identity = open_log().describe(["s"])["s"].identity
    path.write_text(HEADER + new)
    assert open_log().continues("s", identity) is continues


def test_what_is_appended_during_a_run_waits_for_the_next(open_log, path):
    path.write_bytes(gzip.compress((HEADER + lines(1)).encode()))
    log = open_log()
    identity = log.describe(["s"])["s"].identity
    with path.open("ab") as file:
        file.write(gzip.compress(lines(2).encode()))
    assert values(log) == ([1], 2)
    assert open_log().continues("s", identity)
    assert values(open_log(), 2) == ([2], 3)


def test_a_whole_row_cannot_grow_after_it_was_counted(open_log, path):
    path.write_text(HEADER + lines(1, 2, 2))
    with pytest.raises(LogChangedError, match="line 4 adds to row 'r2'"):
        values(open_log("whole = 'rows'"), 3)


def test_a_pipe_can_be_read_twice(open_log, path):
    os.mkfifo(path)
    threading.Thread(target=path.write_text, args=[HEADER + lines(1, 2)], daemon=True).start()
    log = open_log()
    assert values(log) == values(log) == ([1, 2], 3)


def test_a_long_read_shows_progress(open_log, path, monkeypatch, caplog):
    monkeypatch.setattr(input_file, "Progress", partial(Progress, every=0))
    path.write_text(HEADER + lines(*range(10_000)))
    with caplog.at_level(logging.INFO):
        values(open_log())
    assert f"reading {path}: " in caplog.text


def test_wrong_paths_are_named(open_log, path):
    with pytest.raises(InputError, match=r"cannot read .*data\.csv: No such file"):
        open_log()
    with pytest.raises(InputError, match="is a folder"):
        open_log(paths={"s": path.parent})
    with pytest.raises(ConfigError, match=r"no stream 'ss'\. Did you mean 's'"):
        open_log(paths={"ss": path})
    with pytest.raises(ConfigError, match="add --file s=PATH"):
        open_log(paths={})

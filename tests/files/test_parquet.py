import datetime as dt
import random
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchd.config import load_config
from sketchd.errors import InputError, LogChangedError, StateError
from sketchd.files import FileLog, parquet
from sketchd.log import UNKNOWN_END, Partition
from sketchd.log.messages import OFFSET
from tests.jobs import run_files

P = Partition("s", 0)
NOON = dt.datetime(2026, 3, 4, 12, 0, 0, 250_000)
ID = uuid.UUID(int=7)
POINT = pa.struct([("x", pa.decimal128(5, 1)), ("at", pa.date32())])
JOB = '[streams.s]\nkey = "k"\n[sketches.top]\nplugin = "sparse_recovery"\nk = 9\n'


def write(path, options=None, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **(options or {}))
    return path


def totals(config, path):
    top = run_files(config, s=path).last()["result"]["items"]
    return {entry["key"]: entry["value"] for entry in top}


@pytest.fixture
def config(tmp_path):
    (tmp_path / "job.toml").write_text(JOB + "[state]\n")
    return tmp_path / "job.toml"


@pytest.mark.parametrize(
    ("kind", "stored", "expected"),
    [
        (pa.bool_(), [True, False], [True, False]),
        (pa.uint64(), [2**64 - 1], [2**64 - 1]),
        (pa.float16(), [1.5], [1.5]),
        (pa.large_string(), ["", " é "], ["", " é "]),
        (pa.binary(), [b"text", b"\xff"], ["text", b"\xff"]),
        (pa.dictionary(pa.int8(), pa.string()), ["a", "b", "a"], ["a", "b", "a"]),
        (pa.uuid(), [ID.bytes], [str(ID)]),
        (pa.decimal128(9, 2), [Decimal("-19.90"), Decimal(700)], ["-19.90", "700"]),
        (pa.decimal128(38, 9), [Decimal(0), Decimal(10**25 + 1)], ["0", str(10**25 + 1)]),
        (pa.date32(), [NOON.date()], ["2026-03-04"]),
        (pa.timestamp("ms"), [NOON], ["2026-03-04T12:00:00.250"]),
        (pa.timestamp("ns", "Asia/Tokyo"), [1], ["1970-01-01T00:00:00.000000001Z"]),
        (pa.duration("ms"), [1500], [1500]),
        (pa.list_(pa.int8()), [[1, None], [], [3]], [[1, None], [], [3]]),
        (pa.list_(pa.float32(), 2), [[1, 2]], [[1, 2]]),
        (pa.map_(pa.int8(), pa.date32()), [[(1, 0)], []], [{"1": "1970-01-01"}, {}]),
        (
            pa.large_list(POINT),
            [[{"x": Decimal("2.5"), "at": 1}, None], [{"x": None, "at": None}]],
            [[{"x": "2.5", "at": "1970-01-02"}, None], [{"x": None, "at": None}]],
        ),
    ],
    ids=lambda value: str(value) if isinstance(value, pa.DataType) else "",
)
def test_each_type_becomes_a_plain_value(read, tmp_path, kind, stored, expected):
    path = write(tmp_path / "data", k=pa.array([*stored, None, *stored], kind))
    assert read(path, key="k", value=1).updates == [(v,) for v in [*expected, None, *expected]]


def test_only_the_columns_that_are_read_are_opened(read, tmp_path):
    shop = [{"name": "a", "note": "unread"}]
    path = write(tmp_path / "data", Shop=shop, note=["unread"], value=[2])
    data, group = bytearray(path.read_bytes()), pq.read_metadata(path).row_group(0)
    for column in (group.column(1), group.column(2)):
        data[column.dictionary_page_offset : column.data_page_offset + 8] = b"\xff" * (
            column.data_page_offset + 8 - column.dictionary_page_offset
        )
    path.write_bytes(data)
    assert read(path, key="shop.name").messages == {1: {"shop": {"name": "a"}, "value": 2}}
    with pytest.raises(InputError, match="data: the Parquet data is damaged"):
        read(path, key="note")
    with pytest.raises(InputError, match=r"no column 'Shop\.nme'\. Did you mean 'name'"):
        read(path, key="shop.nme")


def test_a_folder_is_read_in_order_with_the_columns_in_its_paths(read, tmp_path):
    root = tmp_path / "sales"
    write(root / "k=a%2Fb" / "part-10.parquet", value=[3])
    write(root / "k=a%2Fb" / "part-9.parquet", value=[1, 2])
    write(root / "k=a%2Fb" / "part-11.parquet", value=pa.array([], pa.int8()))
    write(root / "k=c" / "000000_0", value=[4.5], k=["own"])
    write(root / "k=__HIVE_DEFAULT_PARTITION__" / "0.parquet", value=[0])
    write(root / "_temporary" / "0.parquet", value=[99], k=["unfinished"])
    for name in ("_SUCCESS", ".part-9.parquet.crc", "k=c_$folder$"):
        (root / name).touch()
    (root / "latest").symlink_to(root / "k=c")
    expected = [(None, 0), ("a/b", 1), ("a/b", 2), ("a/b", 3), ("own", 4.5)]
    for path in (root, root / "*", root / "**"):
        assert read(path, key="k").updates == expected
    assert read(root / "**" / "*.parquet", key="k").updates == expected[:-1]


def test_files_that_another_program_wrote_add_up(config, tmp_path):
    rows = "SELECT i % 3 AS k, (i / 4)::DECIMAL(9, 2) AS value FROM range(10000) AS t(i)"
    duckdb.sql(f"COPY ({rows}) TO '{tmp_path / 'out'}' (FORMAT parquet, PARTITION_BY (k))")
    expected = {str(k): np.arange(k, 10000, 3).sum() / 4 for k in range(3)}
    assert totals(config, tmp_path / "out") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("b.parquet", b"", "b.parquet: the Parquet data is damaged or cut short"),
        ("b", b"PAR1\x15\x04", "b: the Parquet data is damaged or cut short"),
        ("b.csv", b"k,value\n", "must be Parquet, and .*b.csv is not"),
        ("_delta_log", b"", "is a Delta Lake table"),
        ("b.parquet", None, "b.parquet: no column 'value'. Did you mean 'values'.*`defaults`"),
    ],
)
def test_a_file_that_does_not_fit_is_named(read, tmp_path, name, content, message):
    write(tmp_path / "a.parquet", k=["a"], value=[1])
    write(tmp_path / name, k=["a"], values=[1])
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path, key="k")


def test_nothing_to_read_is_named(read, tmp_path):
    with pytest.raises(InputError, match="is a folder with no data file"):
        read(tmp_path)
    with pytest.raises(InputError, match="matches no file"):
        read(tmp_path / "*.parquet")


@pytest.mark.parametrize("seed", range(40))
def test_damage_never_gives_a_traceback(read, tmp_path, seed):
    rng = random.Random(seed)
    path = write(tmp_path / "a.parquet", k=[{"a": ["x", "y"]}] * 50, value=range(50))
    data = bytearray(path.read_bytes())
    for _ in range(3):
        data[rng.randrange(len(data))] = rng.randrange(256)
    path.write_bytes(data)
    try:
        outcome = read(path, key="k").end
    except InputError as error:
        outcome = str(error).partition(":")[0]
    assert outcome in (50, str(path))


def test_any_range_can_be_read_again(config, tmp_path, monkeypatch, tiny_blocks):
    monkeypatch.setattr(parquet, "BLOCK_LINES", 2)
    for name, count in {"a": 7, "b": 0, "c": 5}.items():
        write(tmp_path / "d" / name, {"row_group_size": 3}, k=range(count), value=range(count))
    log = FileLog({"s": tmp_path / "d"}, load_config(config, on_files=True))
    write(tmp_path / "d" / "added-during-the-run", k=[0], value=[0])
    for start in range(13):
        for end in (*range(start + 1, 13), UNKNOWN_END):
            pieces = list(log.read({P: start}, {P: end}))
            offsets = [offset for piece in pieces for offset in piece.table[:, OFFSET]]
            assert (pieces[0].start, pieces[-1].end) == (start, min(end, 12))
            assert offsets == list(range(start, min(end, 12)))
    write(tmp_path / "d" / "c", k=[0], value=[0])
    with pytest.raises(LogChangedError, match="c changed during the run"):
        list(log.read({P: 0}, {P: 12}))


def test_a_later_run_counts_added_files_once_and_refuses_other_changes(config, tmp_path, caplog):
    folder = tmp_path / "d"
    write(folder / "k=a" / "9.parquet", value=[1, 2])
    assert totals(config, folder) == totals(config, folder) == {"a": 3}
    write(folder / "k=a" / "10.parquet", value=[4])
    write(folder / "k=b" / "0.parquet", value=[5])
    assert totals(config, folder) == {"a": 7, "b": 5}
    early = write(folder / "k=a" / "11.parquet", value=[8])
    with pytest.raises((StateError, LogChangedError)):
        totals(config, folder)
    assert "must sort after all the others" in caplog.text
    early.unlink()
    (folder / "k=b").rename(folder / "k=c")
    with pytest.raises((StateError, LogChangedError)):
        totals(config, folder)


def test_whole_rows_are_gathered_across_files(read, tmp_path):
    write(tmp_path / "a", row=[1, 2], col=["x", "x"], value=[1, 2])
    write(tmp_path / "b", row=[2.0, 3.0], col=["y", "x"], value=[3, 4])
    assert list(read(tmp_path, whole="rows").messages) == [1, 2, 4]
    with pytest.raises(InputError, match="row 4: column 'x' was already on row 1"):
        read(tmp_path, whole="columns")

import struct
from concurrent.futures import ThreadPoolExecutor
from random import Random

import msgpack
import numpy as np
import pytest
import xxhash

from benchmarks.fuzz.decoding import Decoding

MARKED = ("row", "col", "value", "mark")


def packed(dtype, shape, data):
    return msgpack.ExtType(1, msgpack.packb([dtype, shape]) + data)


def test_an_update_a_list_and_a_block_say_the_same(stream):
    first, second = {"row": 1, "col": "a", "value": 2.5}, {"row": "x", "col": -7, "value": -1}
    block = {"row": [1, "x"], "col": ["a", -7], "value": [2.5, -1]}
    one, two = ("1", "a", 2.5), ("x", "-7", -1)
    verdicts = stream()(first, [first, second], block, second, [block, first])
    assert verdicts == [[one], [one, two], [one, two], [two], [one, two, one]]


def test_a_single_value_in_a_block_stands_for_every_position(stream):
    block = {"row": "ann", "col": [1, 2], "value": 3}
    assert stream().updates(block) == [("ann", "1", 3), ("ann", "2", 3)]


def test_some_messages_hold_no_update(stream):
    assert stream()(None, [], {"row": [], "col": [], "value": []}) == [[], [], []]


@pytest.mark.parametrize(
    ("dtype", "code"),
    {"|i1": "b", "|u1": "B", "<i2": "h", "<u2": "H", "<i4": "i", "<u4": "I", "<i8": "q",
     "<u8": "Q"}.items(),
)  # fmt: skip
def test_packed_integers(stream_of, dtype, code):
    ends = [int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)]
    array = packed(dtype, [2], struct.pack(f"<2{code}", *ends))
    updates = stream_of("msgpack").updates({"row": array, "col": ["a", "b"], "value": array})
    assert updates == [(str(ends[0]), "a", float(ends[0])), (str(ends[1]), "b", float(ends[1]))]


def test_packed_floats_and_flags(stream_of):
    singles = packed("<f4", [2], struct.pack("<2f", 0.5, -3))
    doubles = packed("<f8", [2], struct.pack("<2d", 0.1, 1e100))
    vector, undo = stream_of("msgpack", 'key = "k"\nretract = "undo"'), packed("|b1", [2], b"\0\1")
    blocks = {"k": 1, "value": singles}, {"k": 1, "value": doubles, "undo": undo}
    assert vector(*blocks, show=["value"]) == [[(0.5,), (-3,)], [(0.1,), (-1e100,)]]


def test_a_vector_is_one_column(stream):
    vector = stream('key = "ip"\nvalue = "bytes"')
    messages = {"ip": "10.0.0.1", "bytes": 5}, {"ip": [4, 5], "bytes": [6, 7]}
    assert vector(*messages) == [[("10.0.0.1", "0", 5)], [("4", "0", 6), ("5", "0", 7)]]


def test_whole_rows_are_named_by_their_place_in_the_log(stream):
    rows = stream('columns = ["x", "y"]')
    assert rows({"y": 2, "x": 1}, {"x": [3, 5], "y": [4, 6]}, show=MARKED) == [
        [("0:0:0", "x", 1, 1), ("0:0:0", "y", 2, 0)],
        [("0:1:0", "x", 3, 1), ("0:1:0", "y", 4, 0), ("0:1:1", "x", 5, 1), ("0:1:1", "y", 6, 0)],
    ]


def test_rows_with_a_key_can_be_corrected(stream):
    rows = stream('columns = ["x", "y"]\nrow = "id"')
    assert rows.updates({"id": 9, "x": 0, "y": -2}) == [("9", "x", 0), ("9", "y", -2)]


@pytest.mark.parametrize(
    ("whole", "line", "other"), [("rows", "row", "col"), ("columns", "col", "row")]
)
def test_sparse_lines_are_gathered_and_marked(stream, whole, line, other):
    lines = stream(f'whole = "{whole}"')
    mixed = {line: [1, 2, 1], other: [7, 8, 9], "value": [4, 5, 6]}
    again = {line: 2, other: [7, 9], "value": 1}
    assert lines(mixed, again, show=(line, other, "value", "mark")) == [
        [("1", "7", 4, 1), ("1", "9", 6, 0), ("2", "8", 5, 1)],
        [("2", "7", 1, 1), ("2", "9", 1, 0)],
    ]


def test_a_retraction_is_subtracted(stream):
    entries = stream('retract = "undo"')
    flags = [True, 1, "true", False, 0, "false", None]
    verdicts = entries(*({"row": 1, "col": 2, "value": 3, "undo": f} for f in flags))
    assert [value for ((_, _, value),) in verdicts] == [-3, -3, -3, 3, 3, 3, 3]
    assert entries.updates({"row": 1, "col": 2, "value": 3}) == [("1", "2", 3)]
    assert "true or false" in entries.refusal({"row": 1, "col": 2, "value": 3, "undo": "maybe"})


def test_a_row_and_its_retraction_in_one_message_stay_two_lines(stream):
    sparse = stream('whole = "rows"\nretract = "undo"')
    old = {"row": 1, "col": [7, 8], "value": [2, 3], "undo": True}
    assert sparse.updates([old, {"row": 1, "col": 7, "value": 4}], show=MARKED) == [
        ("1", "7", -2, -1), ("1", "8", -3, 0), ("1", "7", 4, 1),
    ]  # fmt: skip
    dense = stream('columns = ["x", "y"]\nretract = "undo"\nrow = "id"\nwhole = "rows"')
    undone = dense.updates({"id": 1, "x": 1, "y": 2, "undo": True}, show=MARKED)
    assert undone == [("1", "x", -1, -1), ("1", "y", -2, 0)]


def test_a_key_is_its_own_integer_or_the_xxh64_of_its_text(stream):
    random = Random(1)
    texts = ["".join(random.choices("abc é日😀", k=size)) for size in [*range(70), 1000]]
    texts += ["042", "-0", "+1", "1.0", " 1", str(2**63), str(-(2**63) - 1), "k" * 4096]
    integers = [0, 42, -1, 2**63 - 1, -(2**63)]
    keys = [*texts, *integers, *map(str, integers), 2**63]
    verdicts = stream('key = "k"\nvalue = 1')(*({"k": k} for k in keys), show=("row", "row_id"))
    hashes = [int.from_bytes(xxhash.xxh64_digest(t.encode()), signed=True) for t in texts]
    ids = [*hashes, *integers, *integers, hashes[texts.index(str(2**63))]]
    assert verdicts == [[(str(key), id)] for key, id in zip(keys, ids, strict=True)]


def test_threads_can_share_a_decoder():
    decoding, record = Decoding(), b'{"row":%d,"col":2,"value":3}'
    runs = [[b"[%s]" % b",".join([record % size] * size)] * 20 for size in (1, 300, 2, 50)] * 10
    with ThreadPoolExecutor(4) as pool:
        for values, updates in zip(runs, pool.map(decoding.decode, runs), strict=True):
            size = values[0].count(b"{")
            assert updates.batch.rows.ids.tolist() == [size] * size * 20


def test_each_category_gives_a_row_the_column_of_its_value(stream):
    read = stream('columns = ["x"]\ncategories = ["a", "b.c"]\ndefaults = { a = "none" }')
    rows = [{"x": 2, "a": "<=50K", "b": {"c": 7.0}}, {"x": 0, "b": {"c": True}}]
    assert read.updates(rows, show=("col", "value")) == [
        *[("x", 2), ("a=<=50K", 1), ("b.c=7", 1)],
        *[("x", 0), ("a=none", 1), ("b.c=true", 1)],
    ]
    for misfit in 2.5, None, "c" * 4095:
        good, bad = read(rows[0], {"x": 1, "b": {"c": misfit}}, show=("col",))
        assert len(good) == 3 and "field 'b.c' is" in bad and "an integer or a boolean" in bad
    assert "move it from `columns` to `categories`" in read.refusal({**rows[0], "x": "Ideal"})


def test_a_csv_line_holds_its_categories_after_its_numbers(stream_of):
    read = stream_of("csv", 'columns = ["x"]\ncategories = ["a"]')
    assert read.updates(b"3,Very good", show=("col", "value")) == [("x", 3), ("a=Very good", 1)]

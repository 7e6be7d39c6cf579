import csv
import gzip
import io
import random

import numpy as np
import pytest

from benchmarks.datasets import data_path, movielens_ratings
from sketchd.errors import InputError

CLEAN = "row,col,value\nJosé,042,4.5\nann,42,-1234.25\n"
# Its bytes go into test names, which every test worker must spell alike: so no timestamp.
GZIPPED = gzip.compress(CLEAN.encode(), mtime=0)
UPDATES = [("José", "042", "4.5"), ("ann", "42", "-1234.25")]
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r").rstrip(),
    "semicolons and commas": CLEAN.replace(",", ";").replace(".", ","),
    "Excel's hint": "sep=^\n" + CLEAN.replace(",", "^"),
    "aligned with spaces": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "title rows": "Value by row and col\nExported,today\n,,\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n , ,\n   \n"),
    "rows of separators": CLEAN + ",,\n,,\n",
    "header case and spaces": CLEAN.replace("row,col,value", " Row ,COL,\N{NO-BREAK SPACE}Value"),
    "padding": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "other columns": 'value,note,col,row\n4.5,"a,\n""b""",042,José\n"-1,234.25",,42,ann\n',
    "files joined": "".join(f"\ufeffrow,col,value\n{x}\n" for x in CLEAN.splitlines()[1:]),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, way):
    result = read(SAVED[way])
    assert (result.updates, result.bad) == (UPDATES, {})


def test_options_settle_what_a_file_cannot_say(read):
    assert read(CLEAN.encode("cp1252"), encoding="cp1252").updates == UPDATES
    assert read(CLEAN.encode("utf-16-le"), encoding="utf-16-le").updates == UPDATES
    assert read(CLEAN.replace(",", ":"), delimiter=":").updates == UPDATES
    names = ["row", "col", "value"]
    assert read(CLEAN.partition("\n")[2].replace(",", ";"), header=names).updates == UPDATES
    assert read(CLEAN, header=names).updates == UPDATES


@pytest.mark.parametrize(
    ("cells", "decimal", "numbers"),
    [
        (["1.234", "0,5", "1.234.567,8"], None, ["1234", "0.5", "1234567.8"]),
        (["1,234", "0.5", "12,34,567"], None, ["1234", "0.5", "1234567"]),
        (["1\N{NO-BREAK SPACE}234,5", "1'000", "1,5E-3"], None, ["1234.5", "1000", "1.5e-3"]),
        (["−3", "(3.5)", "４.５", "1.0D+02"], None, ["-3", "-3.5", "4.5", "1.0e+02"]),
        (["3-", "4"], None, ["-3", "4"]),
        (["1.234"], ",", ["1234"]),
        (["1,234"], ",", ["1.234"]),
        (["1,234"], ".", ["1234"]),
        (["n/a", "10²", "1 2", "1,2,3"], ".", ["n/a", "10²", "1 2", "1,2,3"]),
        (["4.5"], ",", ["4.5 (the decimal mark is a comma)"]),
    ],
)
def test_numbers_are_rewritten_and_keys_are_not(read, cells, decimal, numbers):
    text = "k;value\n" + "".join(f"{cell};{cell}\n" for cell in cells)
    assert read(text, key="k", decimal=decimal).updates == list(zip(cells, numbers, strict=True))


def test_bad_rows_are_set_aside_and_blank_cells_left_out(read):
    result = read('row,col,value\na,b\na,b,1,2\n"a"x,b,1\n\nrow,,"1\n"\nc,d,2')
    assert result.messages == {
        6: {"row": "row", "value": "1"},
        8: {"row": "c", "col": "d", "value": "2"},
    }
    assert result.bad == {
        2: ("the header has 3 cells and this row has 2", b"a,b"),
        3: ("the header has 3 cells and this row has 4", b"a,b,1,2"),
        4: ("text follows a closing quote", b'"a"x,b,1'),
    }
    assert result.end == 8


def test_a_row_is_not_blank_just_because_the_needed_cells_are(read):
    assert read("k,note\n,x\n,\nk,y\n", key="k", value=1).messages == {2: {}, 4: {"k": "k"}}


def test_every_field_of_the_stream_and_its_groups_is_carried(read):
    options = {"columns": ["x", "a.b"], "time": "at", "where": {"kind": "sale"}}
    result = read("unused,x,a.b,at,kind,shop\n0,1,2,3,sale,s\n", extra=["shop"], **options)
    assert result.messages == {2: {"x": "1", "a.b": "2", "at": "3", "kind": "sale", "shop": "s"}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\nrow;col;valeu\n", "line 2: no column 'value'. Did you mean 'valeu'"),
        ("a,b,1\n", "line 1: no column 'row'.*`header`"),
        ("row,col,value,value\n", "columns 3 and 4 are each named 'value'"),
        ("row;col;value\na;b;1\na;b;1.234\n", "line 3: '1.234' is 1.234 with .* and 1234 with"),
        ('row,col,value\na,b,"1,234"\n', "line 2: '1,234' is 1234 with .* and 1.234 with"),
        ("row;col;value\na;b;1.5\na;b;2,5\n", "line 3: '2,5' and '1.5' on line 2"),
        ('row,col,value\na,b,1\n"a,b,1\nc,d,2\n', "line 3: a quote opens"),
        ('row,col,value\n"a,b,1\n"c",d,2\n', "line 2: a quote opens"),
        (CLEAN.encode("cp1252"), "line 2: byte 0xe9 is not utf-8.*`encoding`"),
        (CLEAN.encode("utf-16-be"), "UTF-16 with no byte-order mark"),
        (GZIPPED[:-9], "gzip data is cut short"),
        (GZIPPED[:-8] + bytes(8), "gzip data is damaged"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (" \n", "is empty"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"data.*{message}"):
        read(content)


def test_a_row_of_totals_draws_a_warning(read, caplog):
    read("k,value\nsum,1\nsum,2\n", key="k")
    assert not caplog.text
    read("k,value\na,1\nb,2\nTotal,3\n\n", key="k")
    assert "line 4: is read as data" in caplog.text


@pytest.mark.parametrize(
    ("delimiter", "decimal", "keys"),
    [
        (",", None, {"7.0": "7", "-7.000": "-7", "-0.0": "0", "7,0": "7,0", "07.0": "07.0"}),
        (",", None, {"10.0.0.0": "10.0.0.0", "1.05": "1.05", "v2.0": "v2.0", "1.10": "1.10"}),
        (";", None, {"420,00": "420", "7.0": "7", "7.000": "7.000", "7,000": "7,000"}),
        (";", ",", {"7,000": "7", "7.000": "7.000"}),
    ],
)
def test_a_whole_number_is_one_key_however_it_is_written(read, delimiter, decimal, keys):
    rows = [("k", "g", "w"), *((f'"{key}"',) * 3 for key in keys)]
    text = "\n".join(map(delimiter.join, rows))
    result = read(text, extra=["g"], key="k", value=1, where={"w": 7}, decimal=decimal)
    assert result.updates == [(key,) * 3 for key in keys.values()]


def test_a_filter_that_asks_for_the_text_of_a_float_finds_it(read):
    result = read("k,v\na,2.0\nb,3.0\n", key="k", value=1, where={"v": "2.0"})
    assert result.updates == [("a", "2.0"), ("b", "3")]


def test_booleans_are_read_in_any_case_except_as_keys(read):
    text = "k,value,open,gone\nTrue,TRUE,True,FALSE\nb,false,TRUE,1.0\n"
    result = read(text, key="k", where={"open": True}, retract="gone")
    assert result.updates == [("True", "1", "true", "false"), ("b", "0", "true", "1")]


def test_a_column_with_a_default_may_be_absent(read):
    options = {"key": ["k", "@key"], "defaults": {"k": "none", "@key": "x", "value": 1}}
    assert read("By k\nk;note\na;b\n;c\n", **options).messages == {3: {"k": "a"}, 4: {}}
    assert read("note;more\na;b\n\n", **options).messages == {2: {"note": "a"}}


def test_a_path_carries_the_column_that_it_starts_with(read):
    text = 'Log,a.b,say "hi"\n"{""path"": ""/a""}","[1,000]",x\n'
    result = read(text, key=["log.path", 'say "hi"'], value="a.b.0")
    assert result.messages == {2: {"log": '{"path": "/a"}', 'say "hi"': "x", "a.b": "[1,000]"}}


@pytest.mark.parametrize("field", ["@key", "@key.id", "@header.type", "@topic"])
def test_what_only_kafka_has_is_refused(read, field):
    with pytest.raises(InputError, match=f"a file has no .* in place of '{field}'.*`defaults`"):
        read(CLEAN, row=field)


def test_a_stray_byte_matters_only_in_a_cell_that_is_read(read):
    text = "k,Größe,value\na,é,1\nb,é\n".encode("cp1252")
    result = read(text, key="k")
    assert (result.updates, result.bad[3][1]) == ([("a", "1")], b"b,\xe9")
    with pytest.raises(InputError, match="line 1: byte 0xf6 is not utf-8"):
        read(text, key="Größe", defaults={"Größe": "none"})


def test_a_query_gets_its_declared_fields(read):
    options = {"fields": {"k": "VARCHAR", "n": "DECIMAL(9, 2)"}, "sql": "FROM messages"}
    result = read("k;n;value\n7,0;1.234,5;x\n", extra=["made_by_the_query"], **options)
    assert result.messages == {2: {"k": "7,0", "n": "1234.5"}}


@pytest.mark.parametrize("seed", range(20))
def test_seams_between_blocks_do_not_show(read, tiny_blocks, seed):
    rng = random.Random(seed)
    letters = 'ab€,"\n\u2028' if seed % 2 else "ab€"
    rows = [
        (*("<{}>".format("".join(rng.choices(letters, k=rng.randrange(9)))) for _ in "rc"), str(n))
        for n in range(40)
    ]
    text = io.StringIO()
    csv.writer(text).writerows([("row", "col", "value"), *rows])
    result = read(text.getvalue().encode(rng.choice(["utf-8", "utf-16"])))
    assert (result.updates, result.end) == (rows, text.getvalue().count("\n"))


def test_whole_rows_arrive_in_one_message_each(read, tiny_blocks):
    entries = [
        (row, str(col), "1") for row, n in [("a", 1), ("b", 20), ("c", 3)] for col in range(n)
    ]
    text = "row,col,value\n" + "".join(",".join(entry) + "\n" for entry in entries)
    result = read(text + "torn\n", whole="rows")
    assert (list(result.messages), result.updates, list(result.bad)) == ([2, 3, 23], entries, [26])
    with pytest.raises(InputError, match=r"line 23: column '0' was already on line 2.*sort"):
        read(text, whole="columns")


def test_movielens(read):
    result = read(data_path("movielens/ratings.csv"), row="userId", col="movieId", value="rating")
    assert np.array_equal(np.array(result.updates, float).T, movielens_ratings())

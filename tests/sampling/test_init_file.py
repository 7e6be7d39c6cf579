import json
import random
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchd.config import load_config
from sketchd.errors import InputError
from tests.sampling.conftest import totals

NOON = 1_772_625_600
NAMES = ["ann", "bob", "cy"]


def sales(count=60, **more):
    """Records with a key and an amount, and more fields as functions of their position."""
    rng = random.Random(0)
    return [
        {**{name: make(n) for name, make in more.items()}, "user": NAMES[n % 3]}
        | {"amount": rng.randrange(1, 50)}
        for n in range(count)
    ]


def summed(records, key="user", value="amount"):
    found = Counter()
    for record in records:
        found[record[key]] += record[value]
    return found


def test_a_key_a_value_and_a_time_are_found_and_the_config_runs(init_file):
    records = sales(id=lambda n: n, at=lambda n: 1000 * (NOON + n), note=lambda n: f"a b c d e {n}")
    written = init_file(records)
    assert written.stream == {"key": "user", "value": "amount", "time": "at"}
    assert "0 of 60 sampled messages (0%) are refused" in written.said
    assert totals(written.run()) == summed(records)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("orderId", lambda n: n % 7),
        ("sessionid", lambda n: n % 7),
        ("dst_port", lambda n: 30_000 + n % 5),
        ("dport", lambda n: 30_000 + n % 5),
        ("status", lambda n: 200 + n % 2),
        ("zip", lambda n: f"0{1000 + n % 5}"),
        ("year", lambda n: 2020 + n % 5),
        ("timestamp", lambda n: 1.5 * n),
        ("lat", lambda n: 48.1 + n % 4),
        ("f1", lambda n: n + 1),
        ("f2", lambda n: (80, 443)[n % 2]),
        ("f3", lambda n: NOON + n % 7),
        ("f4", lambda n: NOON + n / 4),
        ("f5", lambda n: 2**60 + n % 7),
    ],
)
def test_an_id_a_port_or_an_epoch_is_never_added_up(init_file, name, make):
    stream = init_file([{name: make(n), "user": NAMES[n % 3]} for n in range(30)]).stream
    assert (stream["key"], stream["value"]) == ("user", 1)


@pytest.mark.parametrize("name", ["paid", "response_time", "bytes_per_day", "num_items", "export"])
def test_a_measure_is_not_taken_for_one_of_those(init_file, name):
    records = [{name: n * 7 % 11, "user": NAMES[n % 3]} for n in range(30)]
    assert init_file(records).stream["value"] == name


@pytest.mark.parametrize(
    ("name", "make", "settings"),
    [
        ("seen", lambda n: f"{n % 28 + 1:02}/Mar/2026:10:05:00 +0000", {}),
        ("seen", lambda n: [2026, 3, n % 28 + 1, 10, 5], {}),
        ("date", lambda n: 20260301 + n % 28, {}),
        ("day", lambda n: 20513 + n % 28, {"time_unit": "d"}),
        ("seen", lambda n: f"{n % 28 + 1}.03.2026 10:05", {"time_format": "%d.%m.%Y %H:%M"}),
        ("seen", lambda n: f"3/{n % 28 + 1}/26", {"time_format": "%m/%d/%y"}),
    ],
)
def test_a_time_gets_the_settings_that_read_it(init_file, name, make, settings):
    written = init_file(sales(**{name: make}))
    assert written.stream == {"key": "user", "value": "amount", "time": name, **settings}
    written.path.write_text(written.text.replace('# window = { size = "1h"', 'window={size="1d"'))
    starts = {e["window"]["start"][:10] for e in written.run() if e["window"] and e["updates"]}
    assert starts == {f"2026-03-{day:02}" for day in range(1, 29)}


def test_a_date_that_could_be_read_two_ways_is_left_to_the_user(init_file):
    written = init_file(sales(on=lambda n: f"0{n % 9 + 1}/03/2026"))
    assert "time" not in written.stream
    assert 'time_format = "%d/%m/%Y" time_format = "%m/%d/%Y"' in written.said


def test_two_keys_with_many_values_make_a_matrix(init_file):
    matrix = np.outer(np.arange(1, 21), np.arange(1, 13)) / 2
    lines = [f"{c},{r},{matrix[r, c]},{NOON + r}\n" for r, c in np.ndindex(matrix.shape)]
    written = init_file("movieId,userId,rating,timestamp\n" + "".join(lines), "my ratings.csv")
    assert written.name == "my_ratings"
    assert [written.stream[key] for key in ("row", "col", "value")] == [
        *("userId", "movieId", "rating")
    ]
    found = written.run().last("factors")["result"]["singular_values"][0]
    assert found == pytest.approx(np.linalg.norm(matrix, 2), rel=0.1)


def test_rows_of_numbers_get_a_regression_with_defaults_and_flags(init_file):
    rng = np.random.default_rng(0)
    x, rain, promo = rng.normal(size=50), rng.integers(0, 3, 50), rng.random(50) < 0.5
    records = [
        {"y": 3 * a - 7 * int(b) + 20 * bool(c) + 5, "x": a, "promo": bool(c)}
        | ({"rain": int(b)} if b else {})
        for a, b, c in zip(x, rain, promo, strict=True)
    ]
    written = init_file(records)
    assert written.stream["defaults"] == {"rain": 0}
    found = written.run().last("fit")["result"]["coefficients"]
    assert found == pytest.approx({"x": 3, "rain": -7, "promo": 20})


def test_a_list_of_records_is_unnested(init_file):
    records = [
        {"order": n, "line items": [{"select": name, "n": {"qty": n}} for name in NAMES[: n % 4]]}
        for n in range(8)
    ]
    written = init_file(records)
    assert "UNNEST" in written.stream["sql"]
    assert totals(written.run()) == {"ann": 24, "bob": 18, "cy": 10}


def test_a_map_of_numbers_is_unnested(init_file):
    written = init_file([{"words": {f"w{n % 7}": 2, "the": 1}} for n in range(14)])
    assert totals(written.run()) == {"the": 14, **{f"w{n}": 4 for n in range(7)}}


def test_wrappers_strings_of_json_and_list_positions_are_opened(init_file):
    logs = (json.dumps({"path": f"/{n % 2}", "bytes": [n, 1]}) for n in range(4))
    written = init_file([{"schema": None, "payload": {"log": log}} for log in logs])
    assert written.stream == {"key": "log.path", "value": "log.bytes.0"}
    assert totals(written.run()) == {"/0": 2, "/1": 4}


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        ("Sales in March;;\n\nshop;amount;note\nJosé;1,5;\nb;1.002,5;x\nJosé;2;\n", {}),
        ("José\t1.5\nb\t1002.5\nJosé\t2\n", {"header": ["column1", "column2"], "delimiter": "\t"}),
        ("shop,amount\nJosé,3.5\nb,1002.5\n".encode("cp1252"), {"encoding": "cp1252"}),
        ("shop,amount,note\nJosé,3.5,\nb,n/a,\nb,1002.5,".encode() + b"\xff\n", {}),
        ('shop,amount\nJosé,3.5\nb,"1,002"\nb,0.5\n'.encode("utf-16"), {"decimal": "."}),
    ],
)
def test_a_table_is_read_however_it_was_saved(init_file, content, settings):
    written = init_file(content, "sales.csv")
    assert {k: v for k, v in written.stream.items() if k not in ("key", "value")} == settings
    assert totals(written.run()) == {"José": 3.5, "b": 1002.5}


def test_lines_of_text_are_counted(init_file):
    assert totals(init_file("tea\njam\ntea\n", "words.txt").run()) == {"tea": 2, "jam": 1}


def test_a_parquet_folder_is_sampled_across_its_files(init_file, tmp_path):
    for number, name in enumerate(NAMES):
        (tmp_path / "sales" / f"user={name}").mkdir(parents=True)
        table = pa.table({"amount": [1.5, number, None]})
        pq.write_table(table, tmp_path / "sales" / f"user={name}" / "0.parquet")
    assert totals(init_file(None, "sales").run()) == {"ann": 1.5, "bob": 2.5, "cy": 3.5}


@pytest.mark.parametrize(
    "name",
    ['a"b', "a'b\"", "a\\", "${HOME}", "$${x} ${", "a\n[x]\ry = 1", "\x1b[2J\x7f\u2028\U000e0001"],
)
@pytest.mark.parametrize("in_list", [False, True])
def test_names_and_values_from_the_data_stay_text(init_file, name, in_list):
    records = [{name: key, "v": 1} for key in (name, name, name.upper() + " ")] + [{"v": 4}]
    written = init_file([{"items": [record]} for record in records] if in_list else records)
    assert written.text.replace("\n", "").isprintable()
    assert list(load_config(written.path).streams) == ["data"]
    assert totals(written.run()) == {name: 2, name.upper() + " ": 1, "unknown": 4}


def test_doubts_are_written_into_the_config(init_file):
    records = sales(97, price=lambda n: "B88=") + [{"user": "Ann ", "amount": "n/a"}] * 2
    written = init_file([*records, {"user": "Ann ", "amount": 1}])
    assert "2 of 100 sampled messages (2%) are refused. Most often: field 'amount'" in written.said
    assert "such as 'ann' and 'Ann '" in written.said
    assert "decimal.handling.mode" in written.said


def test_a_field_that_only_rises_is_offered_as_a_counter(init_file):
    records = [{"host": NAMES[n % 3], "bytes": 10**9 * (n % 3) + n} for n in range(30)]
    assert '\n# counter = ["host"]\n' in init_file(records).text
    assert "counter" not in init_file(sales()).text


@pytest.mark.parametrize(
    ("content", "message"),
    [("", "is empty"), ('{"a": null}\n', "no key and no number"), ("{oops\n", "no record")],
)
def test_a_file_with_nothing_to_sketch_is_an_error(init_file, content, message):
    with pytest.raises(InputError, match=message):
        init_file(content)


def random_value(rng, depth):
    singles = [None, True, 0, 7, -2.5, 1e300, 2**70, "", "a", "7", "2026-03-04", "{", "[1]", "AA=="]
    if depth and (kind := rng.random()) < 0.5:
        names = rng.sample(["a", "A", "b.c", "b", "0", "row", "col", "@key", "@value", "t", ""], 3)
        inner = {name: random_value(rng, depth - 1) for name in names}
        return inner if kind < 0.3 else list(inner.values())
    return rng.choice(singles)


@pytest.mark.parametrize("seed", range(15))
def test_any_records_give_a_valid_config_or_a_clear_error(init_file, seed):
    rng = random.Random(seed)
    shapes = [{name: random_value(rng, 3) for name in rng.sample("abkv", 2)} for _ in range(2)]
    try:
        outcome = load_config(init_file(shapes * 3).path).sketches
    except InputError as error:
        outcome = "no key and no number" in str(error)
    assert outcome

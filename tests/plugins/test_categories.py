"""Categories from messages to answers, judged by least squares and PCA on explicit dummies."""

import json

import numpy as np
import pandas as pd
import pytest

from sketchd import ConfigError, InputError
from sketchd.checkpoint.merging import merge_snapshots, open_state
from sketchd.checkpoint.snapshot import read_snapshot
from sketchd.checkpoint.store import newest_snapshot
from tests.event_time.streams import START, finals
from tests.jobs import run_files
from tests.offline import Offline

STREAM = 'columns = ["x", "y"]\ncategories = ["cut", "doors"]\n'
FIT = 'target = "y"\nintercept = true\n'
CUTS = {"Good": 0, "Ideal": 7, "Very good": 3, "Fair": -4}


def rows_of(count, seed=0):
    rng = np.random.default_rng(seed)
    rows = []
    for id in range(count):
        # "Fair" comes late, and then takes over as the baseline.
        cut = list(CUTS)[rng.integers(3 if id < count // 2 else 4)]
        x, doors = rng.normal(), int(rng.choice([2, 4, 10]))
        y = 5 + 2 * x + CUTS[cut] + doors / 2 + rng.normal()
        rows.append({"id": id, "x": x, "y": y, "cut": cut, "doors": doors, "t": START + 600 * id})
    return rows


def dummies(rows):
    table = pd.DataFrame(rows)[["x", "y", "cut", "doors"]]
    return pd.get_dummies(table, columns=["cut", "doors"], prefix_sep="=", dtype=float)


def assert_fit(result, rows, baselines, *, intercept=True):
    table = dummies(rows).drop(columns=[f"{f}={v}" for f, v in baselines.items() if v])
    y = table.pop("y").to_numpy()
    design = np.c_[table, np.ones(len(y))] if intercept else table.to_numpy()
    solution, squares = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / -np.diff(design.shape))
    assert result["baselines"] == baselines
    assert list(result["coefficients"]) == list(table)
    assert list(result["coefficients"].values()) == pytest.approx(solution[: table.shape[1]])
    assert result["intercept"] == pytest.approx(solution[-1] * intercept)
    if "standard_errors" in result:
        assert list(result["standard_errors"].values()) == pytest.approx(errors[: table.shape[1]])


def fit(stream="", sketch=FIT):
    return Offline(STREAM + stream, sketch, plugin="regression")


def warnings_of(run):
    return [
        w for frozen in run.state.freeze_remaining() for w in frozen.pane.sketch.estimate().warnings
    ]


ROWS = rows_of(300)
FIRST = {"cut": "Fair", "doors": "2"}


def test_effects_are_against_the_first_value_that_stands():
    run = fit().send(*ROWS[:150])
    assert_fit(run.result, ROWS[:150], {"cut": "Good", "doors": "2"})
    assert_fit(run.restart().send(*ROWS[150:]).result, ROWS, FIRST)
    assert warnings_of(run) == []


def test_a_chosen_baseline_and_one_that_no_row_has():
    run = fit(sketch=FIT + 'baseline = { cut = "Ideal", doors = 4 }').send(*ROWS)
    assert_fit(run.result, ROWS, {"cut": "Ideal", "doors": "4"})
    run = fit(sketch=FIT + 'baseline = { cut = "ideal" }').send(*ROWS)
    assert_fit(run.result, ROWS, FIRST)
    assert warnings_of(run) == [
        "no row has the baseline 'cut=ideal', so effects are against 'cut=Fair'"
    ]


def test_without_an_intercept_one_category_keeps_every_value():
    run = fit(sketch='target = "y"').send(*ROWS)
    assert_fit(run.result, ROWS, {"cut": None, "doors": "2"}, intercept=False)
    assert warnings_of(run) == []


@pytest.mark.parametrize("method", ["sparse", "sign", "hadamard", "leverage", "refined"])
def test_every_method_finds_the_effects(method):
    clean = [{**row, "y": 5 + 2 * row["x"] + CUTS[row["cut"]] + row["doors"]} for row in ROWS]
    assert_fit(fit(sketch=f'{FIT}method = "{method}"').send(*clean).result, clean, FIRST)


@pytest.mark.parametrize("method", ["exact", "refined"])
def test_a_value_leaves_with_its_last_row(method):
    run = fit('latest = "id"', f'{FIT}method = "{method}"').send(*ROWS)
    regraded = [{**row, "cut": "Ideal"} if row["cut"] == "Fair" else row for row in ROWS]
    assert_fit(run.send(*regraded[150:]).result, regraded, {"cut": "Good", "doors": "2"})


def test_change_events_take_values_back_and_null_leaves_a_row_out():
    run = fit('cdc = "debezium"\nrow = "id"').send(*({"op": "c", "after": row} for row in ROWS))
    for row in ROWS:
        if row["cut"] == "Fair":
            run.send({"op": "u", "before": row, "after": {**row, "cut": None}})
    kept = [row for row in ROWS if row["cut"] != "Fair"]
    assert_fit(run.result, kept, {"cut": "Good", "doors": "2"})
    assert run.rejections == []


def test_the_rounding_of_a_decayed_retraction_is_not_a_value():
    stream, sketch = 'time = "t"\nretract = "gone"', FIT + 'half_life = "70s"'
    kept = [row for row in ROWS if row["cut"] != "Fair"]
    last = [{**kept[-1], "t": ROWS[-1]["t"]}] * 2
    run = fit(stream, sketch).send(*ROWS).send(*last)
    run.send(*({**row, "gone": True} for row in ROWS if row["cut"] == "Fair"))
    result, expected = run.result, fit(stream, sketch).send(*kept, *last).result
    assert result["baselines"] == {"cut": "Good", "doors": "2"}
    assert result["coefficients"] == pytest.approx(expected["coefficients"])


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_pca_sees_a_column_for_each_value(method):
    result = Offline(STREAM, f'k = 3\nmethod = "{method}"', plugin="pca").send(*ROWS).result
    table = dummies(ROWS)
    assert result["col_keys"][:2] == ["x", "y"] and set(result["col_keys"]) == set(table)
    values, vectors = np.linalg.eigh(table[result["col_keys"]].cov())
    assert result["explained_variance"] == pytest.approx(values[::-1][:3])
    assert np.abs(result["components"] @ vectors[:, -1]) == pytest.approx([1, 0, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("plugin", "sketch"),
    [("regression", FIT), ("regression", FIT + 'method = "sparse"'), ("pca", "k = 1")],
)
def test_too_many_values_name_the_field_and_retracted_ones_make_room(plugin, sketch):
    stream = 'columns = ["x", "y"]\ncategories = ["cut", "user"]\nmax_categories = 12\n'
    run = Offline(stream + 'row = "id"\nwhole = "rows"\nretract = "gone"', sketch, plugin=plugin)
    rows = [{"id": i, "x": i, "y": i * i, "cut": "Good", "user": f"u{i}"} for i in range(23)]
    run.send(*rows[:11]).send(*({**row, "gone": True} for row in rows[:11])).send(*rows[11:22])
    with pytest.raises(InputError, match=r"'user' has 12 values.*limit of 12.*`max_categories`"):
        run.send(rows[22])


@pytest.mark.parametrize(
    ("stream", "sketch", "message"),
    [
        ('categories = ["cut"]', FIT, "list its numbers in `columns`"),
        ('columns = ["y", "cut"]\ncategories = ["cut"]', FIT, "remove it from `columns`"),
        ('columns = ["y", "cut=1"]\ncategories = ["cut"]', FIT, "'cut' clash with 'cut=1'"),
        ('columns = ["y"]\ncategories = ["cut", "cut"]', FIT, "names a field twice"),
        ('columns = ["x", "y"]\nmax_categories = 5', FIT, "needs `categories`"),
        (STREAM + 'row = "id"', 'target = "y"', "would count its category again"),
        (STREAM, 'target = "cut"', "'cut' is a category"),
        (STREAM, 'target = "z"', "not among the columns"),
        (STREAM, FIT + 'baseline = { x = "1" }', "'x' is not among the `categories`"),
    ],
)
def test_mistakes_are_named(stream, sketch, message):
    with pytest.raises(ConfigError, match=message):
        Offline(stream, sketch, plugin="regression")


def run_file(folder, path, more=""):
    config = folder / "job.toml"
    config.write_text(f'[streams.a]\n{STREAM}[sketches.s]\nplugin = "regression"\n{FIT}{more}')
    return run_files(config, a=path)[-1]


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_files(tmp_path, kind):
    table, path = pd.DataFrame(ROWS).astype({"cut": "category"}), tmp_path / f"a.{kind}"
    if kind == "jsonl":
        path.write_text("".join(f"{json.dumps(row)}\n" for row in ROWS))
    else:
        getattr(table, f"to_{kind}")(path, index=False)
    estimate = run_file(tmp_path, path)
    assert_fit(estimate["result"], ROWS, FIRST)
    assert estimate["warnings"] == []


def test_sites_with_different_values_merge(tmp_path):
    for site, rows in ("a", ROWS[:150]), ("b", ROWS[150:]):
        pd.DataFrame(rows).to_csv(tmp_path / f"{site}.csv")
        run_file(tmp_path, tmp_path / f"{site}.csv", f'[state]\ndir = "{site}"')
    merged = merge_snapshots([read_snapshot(newest_snapshot(tmp_path / site)) for site in "ab"])
    [frozen] = open_state("s", merged.sketches["s"]).freeze_remaining()
    assert_fit(frozen.pane.sketch.estimate().result, ROWS, FIRST)


def test_workers_and_sliding_windows(job):
    job.configure(
        f'[streams.a]\ntopic = "$topic"\ntime = "t"\n{STREAM}'
        f'[sketches.s]\nplugin = "regression"\n{FIT}window = {{ size = "2m", every = "1m" }}\n'
        '[scale_out]\nevery = "100ms"\nsession_timeout = "5m"'
    ).create_topic(1)
    rows = rows_of(500)
    for part in rows[:230], rows[230:]:
        job.send(part)
        job.run_to_end(role="worker")
    estimates = finals(job.run_to_end(role="reducer"), "s")
    assert {e["result"]["baselines"]["cut"] for e in estimates} == {"Good", "Fair"}
    for estimate in estimates:
        start, end = (pd.Timestamp(estimate["window"][k]).value // 10**6 for k in ("start", "end"))
        inside = [row for row in rows if start <= row["t"] < end]
        assert_fit(estimate["result"], inside, {**FIRST, "cut": min(r["cut"] for r in inside)})


def test_enums_in_avro_and_protobuf(tmp_path):
    """Protobuf leaves an enum's first value out of the message."""
    enum = {"type": "enum", "name": "Cut", "symbols": ["FAIR", "IDEAL"]}
    fields = [{"name": "y", "type": "int"}, {"name": "cut", "type": enum}]
    (tmp_path / "avro").write_text(json.dumps({"type": "record", "name": "R", "fields": fields}))
    (tmp_path / "r.proto").write_text(
        'syntax = "proto3"; enum Cut { FAIR = 0; IDEAL = 1; }'
        "message R { int32 y = 1; Cut cut = 2; }"
    )
    for format, schema, messages in (
        ("avro", "avro", [b"\x02\x00", b"\x06\x00", b"\x0e\x02"]),
        ("protobuf", "r.proto", [b"\x08\x01", b"\x08\x03", b"\x08\x07\x10\x01"]),
    ):
        stream = f'format = "{format}"\nschema_file = "{tmp_path / schema}"\n'
        run = Offline(stream + 'columns = ["y"]\ncategories = ["cut"]', FIT, plugin="regression")
        result = run.send(*messages).result
        assert result["coefficients"] == pytest.approx({"cut=IDEAL": 7 - 2})
        assert result["baselines"] == {"cut": "FAIR"}


def test_pca_turns_wide_as_values_appear():
    rows = [{**row, "doors": row["id"] % 60} for row in ROWS]
    result = (
        Offline(STREAM, "k = 1\nsize = 30", plugin="pca").send(*rows[:20]).send(*rows[20:]).result
    )
    table = dummies(rows)
    assert set(result["col_keys"]) == set(table)
    assert result["explained_variance"] == pytest.approx(
        np.linalg.eigvalsh(table.cov())[-1], rel=0.01
    )

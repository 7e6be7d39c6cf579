from pathlib import Path

import pytest

from sketchd import ConfigError
from sketchd.config import load_config

STREAM = "[streams.a]\n"
SKETCH = '[sketches.s]\nplugin = "norm"\n'
LOW_RANK = '[sketches.s]\nplugin = "low_rank"\nk = 2\n'
EXAMPLES = sorted((Path(__file__).parents[1] / "configs").glob("*.toml"))


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "job.toml").write_text(text)
        return load_config(tmp_path / "job.toml", **options)

    return load


def test_only_streams_and_sketches_are_required(load, tmp_path):
    config = load(STREAM + SKETCH)
    assert (config.topics, config.streams["a"].read_fields) == (["a"], ("row", "col", "value"))
    assert (config.kafka.addresses, config.output.topic) == (["localhost:9092"], "estimates")
    assert config.state_dir == tmp_path / "state" / "job"


def test_strings_read_the_environment_and_files(load, tmp_path, monkeypatch):
    monkeypatch.setenv("SKETCHD_TEST_HOST", "broker")
    (tmp_path / "port").write_text("9093\n")
    kafka = (
        '[kafka]\nbootstrap_servers = "${SKETCHD_TEST_HOST}:${file:port}, ${SKETCHD_UNSET:-b:1}"'
    )
    config = load(STREAM + 'value = "$${x}"\n' + SKETCH + kafka)
    assert (config.kafka.addresses, config.streams["a"].value) == (["broker:9093", "b:1"], "${x}")


def test_whole_rows_choose_the_exact_regression(load):
    sketch = '[sketches.s]\nplugin = "regression"\ntarget = "y"'
    methods = [
        load(f'{STREAM}columns = ["x", "y"]\n{row}\n{sketch}').sketches["s"].recipe.type.method
        for row in ("", 'row = "id"')
    ]
    assert methods == ["exact", "sparse"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SKETCH, r"streams: is required \(add a \[streams"),
        (STREAM + SKETCH + "[outptu]", "outptu: unknown key. Did you mean 'output'"),
        (STREAM + 'topik = "x"\n' + SKETCH, "streams.a.topik: unknown key. Did you mean 'topic'"),
        (STREAM + 'format = "jsno"\n' + SKETCH, "streams.a.format: .* Did you mean 'json'"),
        (STREAM + 'topic = "a b"\n' + SKETCH, "streams.a.topic: a topic name has only"),
        (STREAM + 'topic = "estimates"\n' + SKETCH, "also an input topic"),
        (STREAM + 'start = "yesterday"\n' + SKETCH, "streams.a.start: should be 'earliest'"),
        (STREAM + 'key = "k"\nrow = "r"\n' + SKETCH, "`key` makes a vector"),
        (STREAM + "value = true\n" + SKETCH, "streams.a.value"),
        (
            STREAM + SKETCH.replace("norm", "lowrank"),
            "sketches.s.plugin: .* Did you mean 'low_rank'",
        ),
        (STREAM + SKETCH.replace("plugin", "plugn"), "plugin: is required. Is 'plugn' a typo"),
        (STREAM + SKETCH + 'input = "aa"', "sketches.s.input: .* Did you mean 'a'"),
        (STREAM + SKETCH + 'imput = "a"', "sketches.s.imput: .* Did you mean 'input'"),
        (STREAM + SKETCH + 'input = ["a", "a"]', r"takes 1 input\(s\), not 2"),
        (STREAM + SKETCH + "eps = 2", "sketches.s.eps: should be less than 1"),
        (STREAM + SKETCH + "eps = 1e-9", "sketches.s: eps: raise it"),
        (STREAM + "[streams.b]\n" + SKETCH, "sketches.s.input: is required"),
        (STREAM + SKETCH.replace("norm", "low_rank"), "sketches.s.k: is required"),
        (STREAM + LOW_RANK + 'method = "row_wise"', "needs whole rows .* Use method = 'one_pass'"),
        (STREAM + 'columns = ["x"]\nretract = "gone"\n' + LOW_RANK, "streams.a.row: "),
        (
            STREAM + SKETCH + '[output]\nevery = "soon"',
            "output.every: should be a number and a unit",
        ),
        (
            STREAM + SKETCH + '[kafka]\ngroup = "${SKETCHD_UNSET}"',
            "kafka.group: set .* SKETCHD_UNSET",
        ),
        (STREAM + SKETCH + '[kafka]\nbootstrap_servers = "http://a:1"', "should look like"),
        (STREAM + SKETCH + '[alerts.x]\nsketch = "ss"\nabove = 1', "Did you mean 's'"),
        (STREAM + SKETCH + 'window = "1h"', "window: should be a table, such as"),
        (STREAM + SKETCH + 'window = { size = "1M" }', "minutes or months"),
        (STREAM + SKETCH + 'half_life = "99999999w"', "100 years at most"),
        (STREAM + SKETCH + "[limits]\nsketch_memory = inf", "should be a number and a unit"),
        (STREAM + "row = 0\n" + SKETCH, "streams.a.row: should be a name in quotes"),
        (STREAM + 'encoding = "hex"\n' + SKETCH, "unknown encoding"),
        (STREAM + '[sketches]\nplugin = "norm"', r"as \[sketches.NAME\]"),
        (STREAM + 'column = "c"\n' + SKETCH, r"Did you mean 'col'\? Or 'columns'\?"),
        (STREAM + 'colums = ["c"]\n' + SKETCH, r"Did you mean 'columns'\?$"),
        (STREAM + LOW_RANK.replace("2", '"10"'), "sketches.s.k: .*integer.*remove the quotes"),
        (STREAM + SKETCH + 'eps = "1e-2"', "sketches.s.eps: .*number.*remove the quotes"),
        (STREAM + SKETCH + '[kafka]\nssl_check_hostname = "false"', "remove the quotes"),
        (STREAM + LOW_RANK.replace("2", '"ten"'), "should be a valid integer$"),
        (STREAM + 'key_format = "lng"\n' + SKETCH, "key_format: .* Did you mean 'long'"),
        (STREAM + "= 1", r"not valid TOML.*line 2"),
    ],
)
def test_a_mistake_names_its_key_and_the_fix(load, text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)


@pytest.mark.parametrize(
    "table",
    [
        '[kafka]\nbootstrap_server = "a:1"',
        '[kafka]\nsecurity_protocol = "TLS"',
        '[kafka]\nsasl_username = "me"',
        '[schema_registry]\nurl = "registry"',
    ],
)
def test_a_run_on_files_refuses_what_plan_refuses(load, table):
    with pytest.raises(ConfigError) as on_kafka:
        load(STREAM + SKETCH + table)
    with pytest.raises(ConfigError) as on_files:
        load(STREAM + SKETCH + table, on_files=True)
    assert str(on_files.value) == str(on_kafka.value)


def test_a_run_on_files_needs_no_secret(load):
    tables = (
        '[schema_registry]\nurl = "${SKETCHD_UNSET}"\npassword = "${file:absent}"\n'
        '[kafka]\nsecurity_protocol = "${SKETCHD_UNSET}"\nsasl_password = "${SKETCHD_UNSET}"\n'
    )
    assert load(STREAM + SKETCH + tables, on_files=True).schema_registry is None
    with pytest.raises(ConfigError, match=r"^kafka\.sasl_user: unknown key"):
        load(STREAM + SKETCH + tables + 'sasl_user = "${SKETCHD_UNSET}"', on_files=True)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_each_example_is_valid_and_named_by_a_test_that_runs_it(path):
    assert load_config(path).sketches
    tests = Path(__file__).parent.rglob("test_*.py")
    assert any(path.stem in test.read_text() for test in tests)

import pytest

from sketchd.config import load_config
from sketchd.errors import ConfigError

CLEAN = '[streams.s]\nrow = "Käufer"\n\n[sketches.n]\nplugin = "norm"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "job.toml").write_text(CLEAN, encoding, newline=line_end)
    assert load_config(tmp_path / "job.toml").streams["s"].row == ("Käufer",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 2: not UTF-8"),
        (f"```toml\n{CLEAN}```\n".encode(), "remove the ``` lines"),
        (CLEAN.replace('"norm"', "“norm”").encode(), "curly quotes"),
        (CLEAN.replace("row ", "row\N{NO-BREAK SPACE}").encode(), "no-break spaces"),
    ],
)
def test_a_config_that_was_saved_badly_names_the_cause(tmp_path, content, message):
    (tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(ConfigError, match=message):
        load_config(tmp_path / "job.toml")

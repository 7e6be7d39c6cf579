import json
import tomllib

import pytest
from click.testing import CliRunner

from sketchd.cli import cli
from tests.jobs import run_files


class Written:
    """A config that `sketchd init` printed, saved as a user would save it."""

    def __init__(self, folder, *arguments):
        done = CliRunner().invoke(cli, ["init", *map(str, arguments)], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        self.text, self.path = done.stdout, folder / "job.toml"
        self.path.write_bytes(done.stdout_bytes)
        self.content = tomllib.loads(self.text)
        self.name, self.stream = next(iter(self.content["streams"].items()))
        #: The comments as one line, so that a test need not know where they wrap.
        self.said = " ".join(line[2:] for line in self.text.splitlines() if line[:2] == "# ")


def totals(estimates):
    items = estimates.last("heaviest")["result"]["items"]
    return {item["key"]: pytest.approx(item["value"]) for item in items}


@pytest.fixture
def init_file(tmp_path):
    """Runs `init` on records as JSON Lines, or on text or bytes. `.run()` runs its config."""

    def init_file(content, name="data.jsonl"):
        path = tmp_path / name
        if isinstance(content, list):
            content = "".join(json.dumps(record) + "\n" for record in content)
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        written = Written(tmp_path, "--file", path)
        written.run = lambda: run_files(written.path, **{written.name: path})
        return written

    return init_file

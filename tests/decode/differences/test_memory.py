"""What `latest` and `counter` keep is planned."""

import json

import pytest
from click.testing import CliRunner

from sketchd import arrays
from sketchd.cli import cli
from tests.offline import Offline

STREAM = 'key = "shop"\nvalue = "n"\n'
SKETCH = '[sketches.s]\nplugin = "norm"\nmethod = "sparse"\n'


def block(ids):
    return {"id": list(range(ids)), "shop": 1, "n": 5}


@pytest.mark.parametrize("key", ["latest", "counter"])
def test_the_plan_bounds_what_the_ids_take(tmp_path, key):
    stream = f'{STREAM}{key} = "id"\n'
    (path := tmp_path / "job.toml").write_text(f"[streams.t]\n{stream}{SKETCH}")
    plan = json.loads(CliRunner().invoke(cli, ["plan", str(path), "--ids=5e4", "--json"]).stdout)
    taken = Offline(stream, 'method = "sparse"', plugin="norm").send(block(50_000)).state.memory()
    assert 0.8 * plan["memory_bytes"] < taken <= plan["memory_bytes"]
    assert "for the 50,000 ids of t" in CliRunner().invoke(cli, f"plan {path} --ids t=5e4").stdout


def test_replaced_text_is_dropped_while_a_copy_keeps_its_own(monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK", 2**12)
    job, ids = Offline(f'{STREAM}latest = "id"', 'method = "two_pass"'), list(range(3000))

    def send(version):
        job.send({"id": ids, "shop": [f"{version}-{i % 7}" + "x" * 200 for i in ids], "n": 1})
        return job.state.memory()

    first, expected, before = send(0), job.result, job.state.copy()
    sizes = [send(version) for version in range(1, 9)]
    assert min(sizes[-2:]) < 1.1 * first
    assert max(sizes) < 3 * first
    assert job.result == job.restart().result == {"8" + k[1:]: n for k, n in expected.items()}
    job.state = before
    assert job.result == expected

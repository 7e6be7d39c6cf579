"""Installed outside the checkout, with a third-party plugin beside it."""

import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.jobs import json_lines

ROOT = Path(__file__).parents[1]


def run(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the working tree."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("engine", "plugins"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "The working tree"]):
        run(*git, *step)
    return folder


def install(folder, *packages):
    """Dependencies are borrowed from this environment, which spares a large download."""
    venv.create(folder)
    site = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin" / "python"]
    run(*pip, "install", "--no-deps", "--no-compile", *packages)
    # A plain path, so the checkout's own editable install is not picked up from there.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    # So are the compiled kernels, which depend only on the source.
    for cache in (ROOT / "engine").rglob("__pycache__"):
        only_kernels = shutil.ignore_patterns("*.pyc", "*.tmp*")
        target = site / cache.relative_to(ROOT / "engine")
        shutil.copytree(cache, target, ignore=only_kernels, dirs_exist_ok=True)
    where = run(
        folder / "bin" / "python", "-c", "import sketchd; print(sketchd.__file__)", cwd=folder
    )
    assert where.startswith(str(site))
    return folder / "bin"


def test_from_a_wheel_with_a_third_party_plugin(source, job, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, source)
    (wheel,) = tmp_path.glob("sketchd-*.whl")
    tops = {
        name.split("/")[0] for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name
    }
    assert tops == {"sketchd", "sketchd_plugins"}
    bin_ = install(tmp_path / "env", wheel, ROOT / "examples" / "sketchd-column-sums")

    check = "import sketchd.testing as t, sketchd_column_sums as p; t.check_plugin(p.ColumnSums)"
    run(bin_ / "python", "-c", check, cwd=tmp_path)
    job.configure('[streams.a]\ntopic = "$topic"\n[sketches.s]\nplugin = "column_sums"\ntop = 2')
    job.create_topic()
    job.send({"row": i, "col": "xyz"[i % 3], "value": i} for i in range(9))
    (estimate,) = json_lines(run(bin_ / "sketchd", "run", job.path, "--until-end", cwd=tmp_path))
    assert estimate["result"] == {"sums": {"z": 15, "y": 12}}


def test_from_a_git_url(source, tmp_path):
    bin_ = install(tmp_path / "env", f"git+{source.as_uri()}")
    (tmp_path / "job.toml").write_text('[streams.a]\n[sketches.s]\nplugin = "norm"')
    (tmp_path / "a.csv").write_text("row,col,value\n1,1,3\n1,1,4\n")
    output = run(bin_ / "sketchd", "run", "job.toml", "--file", "a=a.csv", cwd=tmp_path)
    assert json_lines(output)[0]["result"]["value"] == 7

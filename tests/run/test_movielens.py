"""The example config on the real ratings, as a user would run it."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmarks import datasets
from tests.every_method import assert_same_result
from tests.jobs import Collected, command, json_lines, run_files

CONFIG = Path(__file__).parents[2] / "configs" / "movielens.toml"


def test_on_kafka_on_a_file_and_with_a_restart(job, monkeypatch):
    ratings = datasets.data_path("movielens/ratings.csv")
    monkeypatch.setitem(os.environ, "KAFKA", job.address)
    monkeypatch.setitem(os.environ, "TOPIC", job.topic)
    shutil.copy(CONFIG, job.path)
    header, *lines = ratings.read_text().splitlines(keepends=True)
    for part in (lines[:40_000], lines[40_000:]):
        (job.folder / "part.csv").write_text("".join([header, *part]))
        command("produce", job.path, f"ratings={job.folder / 'part.csv'}", "--partitions", 4)
        printed = Collected(json_lines(command("run", job.path, "--until-end").stdout))
    published = job.estimates()

    users, films, _ = map(np.unique, datasets.movielens_ratings())
    matrix = datasets.movielens().toarray()
    optimal = np.sqrt(np.linalg.eigvalsh(matrix @ matrix.T)[:-10].sum())
    assert np.linalg.norm(matrix) / optimal > 1.26
    for name, limit in {"taste": 1.10, "taste_refined": 1.06}.items():
        estimate = published.last(name)
        result = estimate["result"]
        assert (estimate["updates"], len(estimate["offsets"][job.topic])) == (100_836, 4)
        assert (result["row_keys"], result["col_keys"]) == (
            list(map(str, users)),
            list(map(str, films)),
        )
        approximation = np.array(result["u"]) * result["singular_values"] @ np.array(result["v"]).T
        assert np.linalg.norm(matrix - approximation) <= limit * optimal
    assert published.last("unexplained")["result"]["value"] == pytest.approx(optimal, rel=0.1)
    assert published.last("total")["result"]["value"] == pytest.approx(
        np.linalg.norm(matrix), rel=0.1
    )

    for from_file in run_files(job.path, ratings=ratings):
        name = from_file["sketch"]
        assert printed.last(name) == published.last(name)
        assert_same_result(printed.last(name)["result"], from_file["result"], name)

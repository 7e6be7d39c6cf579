import shutil
from contextlib import closing

import pytest

import sketchd
from sketchd.checkpoint.merging import merge_snapshots, open_state
from sketchd.errors import StateError
from tests.jobs import Job, command, json_lines

BODY = '[streams.a]\ntopic = "$topic"\n{}\n[sketches.n]\nplugin = "norm"\n{}\n'


def updates(keys):
    return [{"row": key, "col": key % 3, "value": key} for key in keys]


def norm_of(keys):
    return sketchd.solve(
        "norm", sketchd.UpdateBatch.of(keys, [key % 3 for key in keys], keys)
    ).result


def run_site(job, keys, stream="", sketch=""):
    job.configure(BODY.format(stream, sketch)).create_topic(2)
    job.send(updates(keys))
    job.run_to_end()
    return job.snapshot()


@pytest.fixture
def other(job):
    (job.folder / "other").mkdir()
    with closing(Job(job.address, job.folder / "other")) as other:
        yield other


def test_two_sites_add_up_and_the_first_goes_on_from_the_sum(job, other):
    run_site(job, range(50))
    second = run_site(other, range(30, 90))
    merged = job.folder / "state" / "kafka-000100.snapshot"
    command("snapshot", "merge", job.folder / "state", other.folder / "state", "-o", merged)
    about, sketch = json_lines(command("snapshot", "show", merged, "--json").stdout)
    assert (about["version"], sketch["updates"]) == (1, 110)
    assert sketch["estimates"][0]["result"] == norm_of([*range(50), *range(30, 90)])
    assert "110 updates" in command("snapshot", "show", job.folder / "state").stdout

    job.send(updates([7]))
    assert job.run_to_end().last()["result"] == norm_of([*range(50), *range(30, 90), 7])
    with pytest.raises(StateError, match="overlap"):
        merge_snapshots([job.snapshot(), second])


def test_ranges_of_one_topic_join_and_overlaps_are_refused(job):
    early = run_site(job, range(20))
    shutil.rmtree(job.folder / "state")
    job.configure(BODY.format('start = "latest"', "")).run_to_end()
    job.send(updates(range(20, 30)))
    job.run_to_end()
    merged = merge_snapshots([early, job.snapshot()])
    state = open_state("n", merged.sketches["n"])
    assert state.freeze()[0].pane.sketch.estimate().result == norm_of(list(range(30)))
    assert (list(state.origin.values()), list(state.offsets.values())) == ([0, 0], [15, 15])
    with pytest.raises(StateError, match="overlap in offsets 0 to 9"):
        merge_snapshots([merged, early])


def test_different_seeds_are_refused(job, other):
    with pytest.raises(StateError, match="differ in seed"):
        merge_snapshots([run_site(job, range(5)), run_site(other, range(5), sketch="seed = 9")])

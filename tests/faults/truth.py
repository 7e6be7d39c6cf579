"""Integer updates, and the state that they must give, worked out with no engine or broker."""

import numpy as np
from kafka import TopicPartition

from sketchd import UpdateBatch, packing
from sketchd.config import load_config
from tests.jobs import eventually

STREAM = '[streams.a]\ntopic = "$topic"\n'
NORM = '[sketches.norm]\nplugin = "norm"\nsize = 64\n'
RESIDUAL = '[sketches.residual]\nplugin = "residual"\nk = 2\nsize = 32\n'
PROBE = '[sketches.probe]\nplugin = "probe"\n'
TWO_PASS = '[sketches.two_pass]\nplugin = "probe"\nmethod = "two_pass"\n'
CONFIG = STREAM + NORM + RESIDUAL


def updates(count, seed):
    """No value is 0, so each one that is lost or doubled changes the state."""
    random = np.random.default_rng(seed)
    rows, cols = random.integers(0, 50, (2, count)).tolist()
    values = (random.integers(1, 1000, count) * random.choice([-1, 1], count)).tolist()
    return [{"row": r, "col": c, "value": v} for r, c, v in zip(rows, cols, values, strict=True)]


def send(job, count, seed, **options):
    job.send(sent := updates(count, seed), **options)
    return sent


def total(sent):
    return sum(update["value"] for update in sent)


def assert_saved(job, sent, *names):
    """The newest snapshot holds these updates, bit for bit, in the named sketches or else all."""
    specs, saved = load_config(job.path).sketches, job.snapshot().sketches
    for name in names or specs:
        [stream], [pane] = specs[name].streams, saved[name]["tally"]["panes"]
        columns = ([update[field] for update in sent] for field in stream.read_fields)
        expected = specs[name].recipe.build().add(UpdateBatch.of(*columns))
        assert pane["updates"] == len(sent), name
        assert packing.pack(pane["sketch"]) == packing.pack(expected.state()), name


def saved_updates(job, name):
    """How many the newest snapshot holds, while an engine may be replacing it."""
    try:
        return job.snapshot().sketches[name]["tally"]["counts"]["updates"]
    except Exception:
        return None


def published(estimates, sent, *names):
    """Wait for estimates of exactly this many updates."""
    for name in names or estimates.status.sketches:
        eventually(lambda name=name: estimates.last(name, updates=len(sent)))


def expire(job, offset, partition=0):
    """Move the start of the log, as retention does."""
    with job.admin() as admin:
        admin.delete_records({TopicPartition(job.topic, partition): offset})


def dead_letters(job):
    """Each one's headers, with its `key` and `value`, by offset. Repeats are allowed."""
    letters = [
        {"key": record.key, "value": record.value} | {k: v.decode() for k, v in record.headers}
        for record in job.records(f"{job.output}.dead-letter")
    ]
    return {int(letter["offset"]): letter for letter in letters}

"""A random history of a table, with crashes of its connector, read in fetches of any size."""

import io
import json

import fastavro
import numpy as np
import pytest

from tests.decode.differences.test_change_events import FIXED, LATEST, event, row, snapshot
from tests.offline import Offline, in_batches, totals_of


def record(name, **fields):
    listed = [{"name": field, "type": ["null", type_]} for field, type_ in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


ENVELOPE = record(
    "Envelope",
    before=record("Value", id="int", k="string", v="double"),
    after="Value",
    source=record(
        "Source", connector="string", ts_ms="long", snapshot="string", sequence="string",
        table="string", lsn="long",
    ),
    op="string",
)  # fmt: skip


def as_avro(content):
    fastavro.schemaless_writer(out := io.BytesIO(), ENVELOPE, content)
    return out.getvalue()


def history(rng):
    """The events as they are sent, and the table that they leave."""
    table = {id: row(id, id + 1, "a") for id in range(4)}
    sent, log = snapshot(5, *table.values()), []
    for lsn in range(10, 900, 10):
        if rng.random() < 0.03:
            table, changes = {}, [event("t", lsn)]
        else:  # Several rows on one position, as COPY gives.
            changes = []
            for id in rng.choice(12, rng.integers(1, 4), replace=False).tolist():
                old, new = table.pop(id, None), row(id, int(rng.integers(9)), "abc"[lsn % 3])
                if old and rng.random() < 0.3:
                    changes.append(event("d", lsn, old))
                else:
                    changes.append(event("u" if old else "c", lsn, old, new))
                    table[id] = new
        log += changes
        sent += changes + (log[-rng.integers(1, 15) :] if rng.random() < 0.15 else [])
    return sent, table


@pytest.mark.parametrize("stream", [FIXED, LATEST], ids=["fixed", "latest"])
@pytest.mark.parametrize(("seed", "most"), [(0, 2), (1, 9), (2, 60), (3, 1000)])
@pytest.mark.parametrize("format", ["json", "avro"])
def test_the_sketch_equals_the_table(tmp_path, stream, seed, most, format):
    rng, messages = np.random.default_rng(seed), []
    sent, table = history(rng)
    if format == "avro":
        (path := tmp_path / "envelope.avsc").write_text(json.dumps(ENVELOPE))
        stream += f'format = "avro"\nschema_file = "{path}"'
    for each in sent:
        key = (image := each["after"] or each["before"]) and {"id": image["id"]}
        messages.append((as_avro(each) if format == "avro" else each, key))
        messages += [(None, key)] * (each["op"] == "d")
    job = Offline(stream)
    for fetch in in_batches(rng, messages, most):
        job.send(*(value for value, _ in fetch), keys=[key for _, key in fetch])
        if rng.random() < 0.2:
            job.restart()
    assert job.result == totals_of((each["k"], each["v"]) for each in table.values())
    assert (job.rejections, job.warning) == ([], "")

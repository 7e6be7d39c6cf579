"""Messages past a limit become dead letters, whole, and cost little memory on the way."""

import json
import resource
import sys

import numpy as np
import pytest

from sketchd import packing
from tests.faults.probe import Probe
from tests.faults.truth import (
    CONFIG,
    NORM,
    PROBE,
    STREAM,
    assert_saved,
    dead_letters,
    send,
    updates,
)
from tests.jobs import command, json_lines

MIB = 2**20
ONE_BATCH = {"batch_size": 2**30, "max_request_size": 2**30, "linger_ms": 60_000}
GOOD = {"row": 1, "col": 2, "value": 3}
#: Each with a part of its reason.
BAD = [
    (b'{"row": 1, "col": 2, "value": NaN}', "not valid json"),
    (b'{"row": 1, "col": 2, "value": 1e999}', "out of range"),
    (GOOD | {"value": "NaN"}, "expected a finite number"),
    (GOOD | {"value": "-inf"}, "expected a finite number"),
    (GOOD | {"value": 2e100}, "at most 1e+100"),
    (GOOD | {"row": "k" * 4097}, "at most 4096 bytes"),
    ([GOOD, GOOD | {"value": None}, GOOD], "'value' is null"),
    ({"row": [1, 2], "col": [1, 2], "value": [5, -2e100]}, "at most 1e+100"),
    ({"row": [1, 2], "col": [1, 2], "value": [5]}, "of one length"),
    (b"[" * 100_000 + b"]" * 100_000, "nests deeper"),
]


def test_a_bad_message_is_left_out_whole_and_sent_on_with_headers(job):
    job.configure(CONFIG).create_topic(2)
    sent = [*updates(len(BAD) - 1, 0), GOOD | {"row": "k" * 4096}]
    values = [value if isinstance(value, bytes) else json.dumps(value).encode() for value, _ in BAD]
    with job.producer() as producer:
        for good, bad in zip(sent, values, strict=True):
            producer.send(job.topic, json.dumps(good).encode(), partition=1)
            producer.send(job.topic, bad, b"its key", partition=1)
    assert [estimate["rejected"] for estimate in job.run_to_end()][-2:] == [len(BAD)] * 2
    assert_saved(job, sent)

    letters = dead_letters(job)
    assert list(letters) == list(range(1, 2 * len(BAD), 2))
    for (offset, letter), value, (_, reason) in zip(letters.items(), values, BAD, strict=True):
        assert reason in letter.pop("reason")
        place = {"stream": "a", "topic": job.topic, "partition": "1", "offset": str(offset)}
        assert letter == {"key": b"its key", "value": value, **place}


def test_a_compressed_batch_of_large_blocks_is_decoded_a_few_at_a_time(job, monkeypatch):
    job.configure(STREAM + 'format = "msgpack"\n' + PROBE).create_topic(1)
    block = {"row": 1, "col": 1, "value": np.ones(2**18)}  # 2 MiB
    job.send([packing.pack(block)] * 8, compression_type="zstd", **ONE_BATCH)
    sizes, update = [], Probe.update
    monkeypatch.setattr(
        Probe, "update", lambda p, batch: (sizes.append(len(batch)), update(p, batch))
    )
    assert job.run_to_end().last()["result"] == {"total": 8 * 2**18}
    assert max(sizes) <= 3 * 2**18  # With its header, a fourth block would pass 8 MiB.


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_DATA")
def test_bombs_are_refused_under_a_memory_cap(own_job):
    job, cap = own_job.configure(STREAM + NORM), 768 * MIB
    job.create_topic(1, configs={"max.message.bytes": str(32 * MIB)})
    sent = send(job, 5, 0)
    # One batch of a few kilobytes, which opens to more than the whole cap.
    job.send([bytes(MIB)] * 800, compression_type="zstd", **ONE_BATCH)
    oversized = json.dumps(GOOD | {"padding": " " * 17 * MIB}).encode()
    job.send([oversized, b"[" * 15 * MIB], max_request_size=32 * MIB)
    sent += send(job, 5, 1)

    def apply_cap():
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))

    [estimate] = json_lines(command("run", job.path, "--until-end", preexec_fn=apply_cap).stdout)
    assert (estimate["updates"], estimate["rejected"]) == (10, 802)
    assert_saved(job, sent)
    bomb, large, deep = dead_letters(job).values()
    assert "800 messages" in bomb["reason"] and "limits.decompressed_bytes" in bomb["reason"]
    assert "limits.message_bytes" in large["reason"]
    assert oversized.startswith(large["value"]) and large["truncated_from"] == str(len(oversized))
    assert "nests deeper" in deep["reason"]

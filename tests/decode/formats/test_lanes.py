"""Messages that are read side by side must not disturb each other."""

import json
import os
import subprocess
import sys
from pathlib import Path
from random import Random

import msgpack
import pytest

from benchmarks.fuzz.decoding import Decoding, compare_records
from benchmarks.rig.registry import registry_url
from benchmarks.throughput.messages import flows
from benchmarks.throughput.topics import FLOWS

STREAM = 'row = "src_addr"\ncol = "dst_addr"\nvalue = "bytes"\nformat = "{}"'
FORMATS = pytest.mark.parametrize("format", ["json", "msgpack", "avro", "protobuf"])


def sound(format, count):
    records = [record for record, _ in zip(FLOWS.pool(), range(count), strict=False)]
    return list(
        map(msgpack.packb, records) if format == "msgpack" else flows.encode(records, format)
    )


def registry():
    return f'[schema_registry]\nurl = "{registry_url()}"'


@FORMATS
def test_a_change_to_any_byte_is_judged_as_the_library_does(format):
    random, [one, *others] = Random(0), sound(format, 40)
    # Changing a schema's id would only fill the log with the registry's refusals.
    first = {"avro": 5, "protobuf": 6}.get(format, 0)
    changed = [
        one[:at] + new + one[at + 1 :]
        for at in range(first, len(one))
        for new in (b"", b"0", b"\\", b" ", b"\x80", bytes([random.randrange(256)]))
    ]
    values = changed + random.choices([*others, None], k=len(changed))
    random.shuffle(values)
    seen = compare_records(random, STREAM.format(format), registry(), values)
    assert seen["compiled"] > len(values) / 2 and seen["refused"] > 50


@FORMATS
@pytest.mark.parametrize("count", [1, 63, 64, 65, 128, 200])
def test_any_number_of_messages_needs_no_library(format, count):
    stream, values = Decoding(STREAM.format(format), registry()), sound(format, count)
    updates = stream.decode([None, *values, None])
    assert updates.owners.tolist() == list(range(1, count + 1)) and not stream.by_library
    assert updates.batch.values.tolist() == FLOWS.pool().values[:count].tolist()


def test_layouts_that_take_turns_keep_their_own_fields():
    random, names = Random(0), ["row", "col", "value", "a", "b"]
    layouts = [random.sample(names, random.randint(3, 5)) for _ in range(12)]
    values = [
        json.dumps([dict.fromkeys(random.choice(layouts), i)] * random.choice([1, 1, 1, 2]))
        for i in range(2000)
    ]
    seen = compare_records(random, "defaults = { col = 0 }", "", [v.encode() for v in values])
    assert seen["compiled"] == len(values)


def test_a_processor_with_no_vector_or_crc_instructions_reads_the_same():
    targets = ["json", "protobuf", "batches"]
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.fuzz", *targets, "--seconds", "0.5"],
        env={**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" agree: ") == len(targets)

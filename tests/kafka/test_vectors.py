"""examples/message-vectors.json, against the engine and both producers."""

import json
import os
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import sketchd
from benchmarks.fuzz.decoding import Decoding
from sketchd.kafka.batches import CODEC_BITS, FLAGS
from sketchd.log import Partition
from tests.jobs import unavailable
from tests.kafka.test_seam import CODECS, open_log

EXAMPLES = Path(__file__).parents[2] / "examples"
FILE = EXAMPLES / "message-vectors.json"
VECTORS = json.loads(FILE.read_bytes())["vectors"]
# Short runs spend most of their time in the optimising compiler.
QUICK_START = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


def stream(vector, format):
    return f'format = "{format}"\n' + ('key = "key"' if "key" in vector["block"] else "")


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])
def test_the_engine_reads_the_stated_updates(vector):
    (verdict,) = Decoding(stream(vector, "json")).verdicts([json.dumps(vector["block"]).encode()])
    if "refused" in vector:
        assert isinstance(verdict, str)
        return
    assert [[u["row"], u["col"], u["value"]] for u in verdict] == vector["updates"]
    packed = bytes.fromhex(vector["msgpack"])
    assert Decoding(stream(vector, "msgpack")).verdicts([packed]) == [verdict]


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_the_python_producer_passes(job, format):
    job.configure(
        f'[streams.matrix]\ntopic = "$topic"\nformat = "{format}"\n'
        f'[streams.vector]\ntopic = "$topic"\nformat = "{format}"\nkey = "key"\n'
        '[sketches.n]\nplugin = "norm"\ninput = "matrix"\nsize = 64'
    )
    with (
        sketchd.Producer(job.path, "matrix", partitions=1) as of_matrix,
        sketchd.Producer(job.path, "vector") as of_vector,
    ):
        for vector in VECTORS:
            block = vector["block"]
            producer = of_vector if "key" in block else of_matrix
            arrays = block.get("key") or block["row"], block.get("col"), block["value"]
            if "refused" in vector:
                with pytest.raises(sketchd.InputError):
                    producer.send(*arrays)
            else:
                producer.send(*arrays)
                producer.flush()
    sent = [record.value for record in job.records(job.topic)]
    wanted = [vector for vector in VECTORS if "refused" not in vector]
    if format == "json":
        assert list(map(json.loads, sent)) == [vector["block"] for vector in wanted]
    else:
        assert list(map(bytes.hex, sent)) == [vector["msgpack"] for vector in wanted]


@pytest.fixture(scope="module")
def java(tmp_path_factory):
    """Builds the example, and runs one of its classes."""
    if not (shutil.which("mvn") and shutil.which("javac")):
        unavailable("the Java producer needs Maven and a JDK")
    folder = tmp_path_factory.mktemp("java") / "producer"
    shutil.copytree(EXAMPLES / "java-producer", folder, ignore=shutil.ignore_patterns("target"))
    env = {**os.environ, "CLASSPATH": f"target/classes{os.pathsep}target/dependency/*"}
    env["JAVA_TOOL_OPTIONS"] = f"{env.get('JAVA_TOOL_OPTIONS', '')} {QUICK_START}"

    def run(*command, input=""):
        done = subprocess.run(
            command, cwd=folder, env=env, input=input, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run("mvn", "-B", "-q", "compile")
    return lambda name, *arguments, **options: run("java", f"example.{name}", *arguments, **options)


def test_the_java_producer_passes(java):
    assert java("CheckVectors", FILE) == f"{len(VECTORS)} of {len(VECTORS)} vectors pass\n"


@pytest.mark.parametrize(
    ("codec", "format"),
    [("gzip", "json"), ("snappy", "msgpack"), ("lz4", "msgpack"), ("zstd", "json")],
)
def test_what_the_java_client_compresses_is_read(java, job, codec, format):
    """Each message is larger than a block of Java's snappy and lz4 framings."""
    sent = np.random.default_rng(0).integers(-(10**6), 10**6, (25_000, 3))
    job.create_topic(1)
    lines = "".join(f"{row},{col},{value}\n" for row, col, value in sent.tolist())
    java("Send", job.address, job.topic, format, codec, input=lines)

    decoder, partition, read = Decoding(f'format = "{format}"').decoder, Partition(job.topic, 0), []
    with open_log(job) as kafka, closing(kafka.reader()) as reader:
        reader.assign({partition: 0})
        while reader.positions[partition] < 3:
            polled = reader.poll()
            for fetch in polled.get(partition, ()):
                assert set(fetch.batches[:, FLAGS] & CODEC_BITS) == {CODECS.index(codec)}
            for messages in reader.unpack(polled):
                batch = decoder.decode(messages).batch
                read.append(np.stack([batch.rows.ids, batch.cols.ids, batch.values], axis=1))
    assert np.array_equal(np.concatenate(read), sent)

"""The hand-written pieces of the hot path, against the libraries that could replace them.

Each side starts from what the engine has, one buffer and the positions of its pieces, and ends
with NumPy arrays. Their results must be equal.
"""

import time
from operator import attrgetter

import msgspec
import numpy as np
import xxhash

from benchmarks import rig
from benchmarks.rig.pools import one_each
from benchmarks.throughput.peers.osnap import Update
from benchmarks.throughput.topics import sample
from sketchd.api.key_ids import SPAN_BITS, identify
from sketchd.decode.formats.compiled.parser import CompiledParser
from sketchd.kafka import crc
from sketchd.log import Messages, Partition
from sketchd.log.messages import VALUE_AT, VALUE_SIZE, as_bytes

COUNT = 100_000
FIELDS = {"row": np.int64, "col": np.int64, "value": np.float64}


def slices(data, starts, ends):
    data = data.tobytes()  # Slicing bytes is faster than slicing a view, even with this copy.
    return [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def parsing(format):
    values = one_each(rig.ratings(count=COUNT), format)
    messages = Messages.of(Partition("", 0), 0, COUNT, ((0, 0, value, None) for value in values))
    starts, sizes = messages.table[:, [VALUE_AT, VALUE_SIZE]].T
    parser = CompiledParser(format, list(enumerate(FIELDS)), 2**20)
    decode = getattr(msgspec, format).Decoder(Update).decode

    def ours():
        rows, cols, values = parser(messages)[0].cells
        return rows, cols, values.view(np.float64)

    def library():
        updates = list(map(decode, slices(messages.data, starts, starts + sizes)))
        return [np.fromiter(map(attrgetter(f), updates), FIELDS[f], COUNT) for f in FIELDS]

    return f"{format}, a message", "msgspec", COUNT, ours, library


def decoding(topic, library):
    """From bytes to updates, with the compiled parser and without it."""
    decoder, messages = sample(topic, 5000)
    plain = sample(topic, 1, compiled=False)[0]
    pair = [lambda d=d: d.decode(messages).batch.rows.ids for d in (decoder, plain)]
    return f"{topic}, a message to its updates", library, len(messages), *pair


def checksums(size):
    data = as_bytes(np.random.default_rng(0).bytes(4 * 2**20))
    starts = np.arange(0, len(data) - size, size)
    spans = data, starts, starts + size
    pair = (lambda: crc.checksums(*spans)), (lambda: crc.by_library(*spans))
    return f"CRC-32C, a batch of {size:,} bytes", "crc32c", len(starts), *pair


def hashing(size):
    text = as_bytes("".join(f"key-{n:0{size - 4}}" for n in range(COUNT)).encode())
    starts = np.arange(COUNT) * size

    def ours():
        ids = np.empty(COUNT, np.int64)
        identify(text, starts << SPAN_BITS | size, ids)
        return ids.view(np.uint64)

    def library():
        keys = slices(text, starts, starts + size)
        return np.fromiter(map(xxhash.xxh64_intdigest, keys), np.uint64, COUNT)

    return f"XXH64, a key of {size} bytes", "xxhash", COUNT, ours, library


def seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def main():
    parser = rig.arguments(__doc__, kafka=False)
    parser.add_argument("--runs", type=int, default=15)
    options, figures = parser.parse_args(), []
    cases = parsing("json"), parsing("msgpack")
    cases += decoding("flows-avro", "fastavro"), decoding("flows-protobuf", "protobuf")
    cases += (decoding("debezium-json", "msgspec"),)
    cases += checksums(400), checksums(16_384), hashing(12), hashing(64)
    for piece, name, count, ours, library in cases:
        rig.require(np.array_equal(ours(), library()), f"{piece}: {name} gives another result")
        times = [(seconds(ours), seconds(library)) for _ in range(options.runs)]
        our_ns, library_ns = np.median(times, axis=0) * 1e9 / count
        figures.append({"piece": piece, "library": name, "ns": our_ns, "library_ns": library_ns})
    rig.save("hot_path", (parser, options), figures)
    rig.table(
        ["Piece", "Library", "sketchd, ns", "Library, ns", "Times as fast"],
        [
            [piece, name, f"{ours:,.1f}", f"{theirs:,.1f}", f"{theirs / ours:.1f}"]
            for piece, name, ours, theirs in map(dict.values, figures)
        ],
    )

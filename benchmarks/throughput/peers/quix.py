"""Quix Streams, with msgspec as its deserializer and the NumPy sketch as its sink."""

import uuid

import msgspec
from quixstreams import Application
from quixstreams.models import Deserializer
from quixstreams.sinks import BaseSink

from benchmarks.throughput.peers.osnap import Osnap, Update
from benchmarks.throughput.peers.serving import serve


class Msgspec(Deserializer):
    def __init__(self, format):
        super().__init__()
        self._decode = getattr(msgspec, format).Decoder(Update).decode

    def __call__(self, value, ctx):
        return self._decode(value)


class SketchSink(BaseSink):
    """Gathers updates, and adds them to the sketch at each checkpoint."""

    def __init__(self, reading, stop):
        super().__init__()
        self.sketch, self.positions = Osnap(*reading.seeds), [0] * len(reading.partitions)
        self._reading, self._stop, self._updates = reading, stop, []

    def add(self, value, key, timestamp, headers, topic, partition, offset):
        self._updates.append(value)
        self.positions[partition] = offset + 1

    def flush(self):
        self.sketch.add_updates(self._updates)
        self._reading.advance(len(self._updates))
        self._updates.clear()
        if self._reading.is_over:
            self._stop()


def read(reading):
    app = Application(
        reading.address,
        consumer_group=f"bench-quix-{uuid.uuid4().hex}",
        auto_offset_reset="earliest",
        auto_create_topics=False,
        commit_every=10_000,
        consumer_extra_config={"check.crcs": True, "fetch.queue.backoff.ms": 5},
        loglevel="ERROR",
    )
    sink = SketchSink(reading, app.stop)
    app.dataframe(app.topic(reading.topic, value_deserializer=Msgspec(reading.format))).sink(sink)
    app.run()
    return {"positions": sink.positions, "core": sink.sketch.core.tolist()}


if __name__ == "__main__":
    serve(read)

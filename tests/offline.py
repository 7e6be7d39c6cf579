"""One sketch's state, fed with messages in this thread. No broker and no engine take part."""

import json
import tempfile
from collections import defaultdict
from pathlib import Path
from threading import Event
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from sketchd import Answer, Guarantee, LinearSketch, MultiPass, Params, packing
from sketchd.api.registry import installed
from sketchd.config import load_config
from sketchd.log import Messages, Partition
from sketchd.run.emit.replay import solve
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SketchStatus
from sketchd.state.factory import new_state
from sketchd.toolkit import KeyedTable

NOW = 1_700_000_040_000


class Totals(LinearSketch[Params]):
    """The exact sum for each row key."""

    plugin, method, parts = "totals", "one_pass", ("sums",)

    def setup(self):
        self.sums = KeyedTable(1)

    def update(self, batch):
        self.sums.add(batch.rows, batch.values[:, None])

    def estimate(self):
        keys, sums = self.sums.items()
        return Answer(dict(zip(keys.names(), sums[:, 0].tolist(), strict=True)))

    def guarantee(self):
        return Guarantee("exact", 0, 0, "exact")


class ReplayedTotals(MultiPass[Params], Totals):
    """The same, from a second pass alone."""

    method, passes = "two_pass", 2

    def replay(self):
        again = Totals(self.params, self.seed, self.inputs)
        yield again.update
        return again.estimate()


TOTALS = {method.method: method for method in (Totals, ReplayedTotals)}


def as_bytes(content):
    return content if isinstance(content, bytes | None) else json.dumps(content).encode()


class Offline:
    """`stream` and `sketch` are the TOML inside those tables. The stream and its topic are `t`."""

    def __init__(self, stream, sketch="", *, plugin="totals", partitions=1):
        with (
            tempfile.TemporaryDirectory() as folder,
            patch.dict(installed().plugins, totals=TOTALS),
        ):
            path = Path(folder, "job.toml")
            path.write_text(f'[streams.t]\n{stream}\n[sketches.s]\nplugin = "{plugin}"\n{sketch}')
            self.config = load_config(path)
        spec = self.config.sketches["s"]
        origin = {Partition(t, n): 0 for t in spec.topics for n in range(partitions)}
        self.state, self.rejections = new_state(spec, origin), []
        self._log = defaultdict(list)
        self._reader = StreamReader(self.config, self, Event())

    def send(self, *values, keys=None, partition=0, topic="t", at=NOW):
        """Values and keys are bytes, None, or content to write as JSON."""
        place, keys = Partition(topic, partition), keys or [None] * len(values)
        start = self.state.offsets[place]
        pairs = enumerate(zip(values, keys, strict=True), start)
        records = [(offset, at, as_bytes(value), as_bytes(key)) for offset, (value, key) in pairs]
        messages = Messages.of(place, start, start + len(values), records)
        self._log[place].append(messages)
        self.state.add(decoded := self._reader.decode(messages))
        self.rejections += [r.reason for u in decoded.updates.values() for r in u.rejections]
        return self

    def restart(self):
        """Go through a snapshot."""
        saved = packing.unpack(packing.pack(self.state.copy().serialize()))
        self.state = new_state(self.state.spec, {}).restore(saved)
        return self

    def answers(self):
        """The result for each group or open window."""
        frozen = self.state.freeze_remaining()
        outcomes = solve(frozen, self._reader, {"s": SketchStatus()})
        return {sketch: outcomes[sketch].result for sketch in frozen}

    @property
    def result(self):
        [result] = self.answers().values()
        return result

    @property
    def warning(self):
        return "\n".join(self.state.warnings())

    def describe(self, topics):
        return {topic: SimpleNamespace(first={}) for topic in topics}

    def read(self, start, end, after=None):
        for partition in end:
            for messages in self._log[partition]:
                if start[partition] < messages.end and messages.start < end[partition]:
                    yield messages.between(start[partition], end[partition])


def totals_of(pairs):
    sums = defaultdict(float)
    for key, value in pairs:
        sums[str(key)] += value
    return {key: value for key, value in sums.items() if value}


def in_batches(rng, items, most=30):
    cuts = np.cumsum(rng.integers(1, most, len(items)))
    return [items[a:b] for a, b in zip([0, *cuts], cuts, strict=False) if a < len(items)]

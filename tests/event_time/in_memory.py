"""One timed sketch and its trigger, fed by hand under a wall clock that the test moves."""

import json
from concurrent.futures import Future
from threading import Event

from sketchd import packing
from sketchd.config import load_config
from sketchd.decode import Decoder
from sketchd.decode.decoded import DecodedRange
from sketchd.log import Messages, Partition
from sketchd.run.tasks.trigger import WindowTrigger
from sketchd.state.factory import new_state

NOW = 1_800_000_000_000


class Harness:
    """A message is a time. Each adds 1 to one entry, so the sketch's norm is their total weight."""

    plugin = "norm"

    def __init__(self, folder, timing, partitions=1, max_memory=2**30, *, scale_out=False):
        (folder / "job.toml").write_text(
            f'[streams.a]\ntime = "t"\ntime_unit = "ms"\n'
            f'[sketches.s]\nplugin = "{self.plugin}"\nsize = 64\n{timing}'
        )
        config = load_config(folder / "job.toml")
        self.spec, self.wall, self.finals = config.sketches["s"], NOW, []
        self._decoder = Decoder(config, self.spec.views[0], Event())
        self._ends = {Partition("a", number): 0 for number in range(partitions)}
        self._max_memory, self._scale_out = max_memory, scale_out
        self.start(new_state(self.spec, self._ends))

    def start(self, state):
        self.state, self._ticked = state, self.wall
        self.trigger = WindowTrigger(
            self._emit, self._ends, self._max_memory, Event(), bounded=False
        )

    def restart(self):
        self.start(_saved_and_opened(self.state))

    def backlog(self, count, partition=0):
        """Have the broker report this many unread messages."""
        self._ends[Partition("a", partition)] += count
        self.trigger.on_tick(self.state, dict(self._ends), self.wall / 1000)

    def send(self, times, partition=0, **fields):
        partition = Partition("a", partition)
        start = self.state.offsets[partition]
        end = start + len(times)
        self._ends[partition] = max(self._ends[partition], end)
        entry = {"row": 1, "col": 1, "value": 1, **fields}
        values = [json.dumps({**entry, "t": int(t)}).encode() for t in times]
        records = [(start + i, 0, value, None) for i, value in enumerate(values)]
        updates = self._decoder.decode(Messages.of(partition, start, end, records))
        decoded = DecodedRange(
            partition, {partition: start}, {partition: end}, {self.spec.views[0]: updates}
        )
        if self._scale_out:
            delta = new_state(self.spec, {}, capped=False)
            delta.add(decoded)
            self.state.merge(_saved_and_opened(delta))
            self.state.offsets[partition] = end
        else:
            self.state.add(decoded)
        self.trigger.on_data(self.state)

    def wait(self, milliseconds):
        self.wall += milliseconds
        while self._ticked + 1000 <= self.wall:
            self._ticked += 1000
            self.trigger.on_tick(self.state, dict(self._ends), self._ticked / 1000)

    def counts(self):
        """The number of updates in each final window, by its start. None may be final twice."""
        counts = {frozen.span.start: frozen.pane.updates for frozen in self.finals}
        assert len(counts) == len(self.finals)
        return counts

    def _emit(self, final):
        self.finals += final.windows
        future = Future()
        future.set_result(None)
        return future


def _saved_and_opened(state):
    return new_state(state.spec, {}).restore(packing.unpack(packing.pack(state.serialize())))

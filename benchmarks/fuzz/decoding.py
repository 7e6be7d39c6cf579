"""A stream's decoder on messages given as bytes, with its results in plain Python."""

import tempfile
from dataclasses import replace
from pathlib import Path
from threading import Event
from unittest.mock import patch

from benchmarks.fuzz.damage import guarded
from sketchd.config import load_config
from sketchd.decode import Decoder
from sketchd.decode.formats import loaders
from sketchd.log import Messages, Partition

KAFKA_TIME = 1_800_000_000_000
NORM = '[sketches.s]\nplugin = "norm"\nsize = 64\n'


class Decoding:
    """`stream` and `sketch` are the TOML inside those tables; more tables may follow `sketch`.

    `by_library` counts the JSON and msgpack messages that were left to the library, and
    `stats` is the `DecodeStats` of the last call to `verdicts`.
    """

    def __init__(self, stream="", sketch="", *, plugin=NORM, compiled=True, stop=None):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "job.toml")
            path.write_text(f"[streams.t]\n{stream}\n{plugin}{sketch}", "utf-8")
            config = load_config(path)
        self.by_library = 0
        counted = {n: self._counted(getattr(loaders, n)) for n in ("load_json", "load_msgpack")}
        with patch.multiple(loaders, **counted):
            view = config.sketches["s"].views[0]
            self.decoder = Decoder(config, view, stop or Event(), compiled=compiled)

    def decode(self, values, keys=None, start=0, *, at_end=True, headers=None, topic="t"):
        keys, headers = keys or [None] * len(values), headers or [()] * len(values)
        offsets = range(start, start + len(values))
        records = [
            (at, KAFKA_TIME + at, *m) for at, *m in zip(offsets, values, keys, headers, strict=True)
        ]
        messages = Messages.of(Partition(topic, 0), start, offsets.stop, records)
        return self.decoder.decode(replace(messages, data=guarded(messages.data, at_end=at_end)))

    def verdicts(self, values, keys=None, start=0, **options):
        """For each message, why it was refused, or else a dict for each of its updates."""
        updates = self.decode(values, keys, start, **options)
        self.stats = updates.stats
        batch, groups = updates.batch, updates.groups
        columns = {
            "row": batch.rows.names(),
            "col": batch.cols.names(),
            "value": batch.values.tolist(),
            "row_id": batch.rows.ids.tolist(),
            "col_id": batch.cols.ids.tolist(),
            "mark": None if batch.marks is None else batch.marks.tolist(),
            "time": None if updates.times is None else updates.times.tolist(),
            "group": None if groups is None else groups.names(),
        }
        verdicts = [[] for _ in values]
        for i, owner in enumerate(updates.owners.tolist()):
            verdicts[owner].append({name: c[i] for name, c in columns.items() if c is not None})
        for rejection in updates.rejections:
            index = rejection.offset - start
            assert verdicts[index] == [], f"refused twice, or in part: {values[index]!r}"
            assert rejection.reason and rejection.value == values[index]
            verdicts[index] = rejection.reason
        return verdicts

    def _counted(self, load):
        def counted(data):
            self.by_library += 1
            return load(data)

        return counted

"""A stream's decoder on messages given as bytes, with its results in plain Python."""

import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from threading import Event

from benchmarks.fuzz.damage import guarded
from sketchd.config import load_config
from sketchd.decode import Decoder
from sketchd.log import Messages, Partition

KAFKA_TIME = 1_800_000_000_000
NORM = '[sketches.s]\nplugin = "norm"\nsize = 64\n'


class Decoding:
    """`stream` and `sketch` are the TOML inside those tables; more tables may follow `sketch`.

    `by_library` counts the messages that were left to the library, and
    `stats` is the `DecodeStats` of the last call to `verdicts`.
    """

    def __init__(self, stream="", sketch="", *, plugin=NORM, compiled=True, stop=None):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "job.toml")
            path.write_text(f"[streams.t]\n{stream}\n{plugin}{sketch}", "utf-8")
            config = load_config(path)
        self.by_library = 0
        view = config.sketches["s"].views[0]
        self.decoder = Decoder(config, view, stop or Event(), compiled=compiled)
        loaders = self.decoder._records._library.loaders
        loaders.load = self._counted(loaders.load)

    def decode(self, *messages, **options):
        return self.decoder.decode(self._fetch(*messages, **options))

    def records(self, values, keys=None, **options):
        """For each message, why it was refused, or else the cells of its records and its event."""
        read = self.decoder._records.read(self._fetch(values, keys, **options))
        found = [read.reasons.get(index) or [] for index in range(len(values))]
        for columns in filter(None, (read.columns, read.events)):
            for record, owner in enumerate(columns.owners.tolist()):
                slots = range(len(columns.kinds))
                cells = [(columns.kinds[s, record], repr(columns.value(s, record))) for s in slots]
                if owner not in read.reasons:
                    found[owner].append((columns.signs is None or columns.signs[record] > 0, cells))
        return found

    def _fetch(self, values, keys=None, start=0, *, at_end=True, headers=None, topic="t"):
        keys, headers = keys or [None] * len(values), headers or [()] * len(values)
        offsets = range(start, start + len(values))
        records = [
            (at, KAFKA_TIME + at, *m) for at, *m in zip(offsets, values, keys, headers, strict=True)
        ]
        messages = Messages.of(Partition(topic, 0), start, offsets.stop, records)
        return replace(messages, data=guarded(messages.data, at_end=at_end))

    def verdicts(self, values, keys=None, start=0, **options):
        """For each message, why it was refused, or else a dict for each of its updates."""
        updates = self.decode(values, keys, start, **options).one_by_one()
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
        def counted(*arguments):
            self.by_library += 1
            return load(*arguments)

        return counted


def compare_records(random, stream, tables, values, keys=None, headers=None):
    """Require the same cells from the compiled parser as from the library. Returns counts."""
    compiled, library = Decoding(stream, tables), Decoding(stream, tables, compiled=False)
    keys, headers = keys or [None] * len(values), headers or [()] * len(values)
    expected = library.records(values, keys, headers=headers)
    # In short runs, many a message lies against the guard page.
    cuts = sorted(random.sample(range(len(values)), len(values) // 8))
    for part in map(slice, [*cuts, 0], [*cuts[1:], None, None]):
        before = compiled.by_library
        found = compiled.records(values[part], keys[part], headers=headers[part])
        for ours, theirs, value in zip(found, expected[part], values[part], strict=True):
            assert ours == theirs, f"{value!r} on {stream}\ncompiled {ours}\nlibrary  {theirs}"
    refused = sum(isinstance(verdict, str) for verdict in expected)
    taken = sum(value is not None for value in values) - (compiled.by_library - before)
    return Counter(messages=len(values), refused=refused, compiled=taken)

"""Generated windows, and a baseline that is folded over them as the engine would."""

import numpy as np

import sketchd
from sketchd import Input, Keys, Shape, UpdateBatch, WindowSpan, packing

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000
MONDAY = 20_003 * DAY
FIELDS = ("cpu", "disk", "net", "temp")
HOSTS = Keys.of([f"10.0.0.{i}" for i in range(12)])
RATES = 2000 / np.arange(1, 13)
#: Normal windows score about 0.7. This is as for a single error of 7.5 standard deviations.
ALARMING = 2.0


class Watcher:
    """Scores one window after another, from a Monday midnight on."""

    def __init__(self, shape, step=MINUTE, **params):
        source = Input(shape=Shape.ROWS, columns=FIELDS) if shape == "fields" else shape
        self._options, self.step, self.now = {"inputs": [source], **params}, step, MONDAY
        self.baseline = self.sketch().baseline()

    def sketch(self, *data):
        window = sketchd.create("anomaly", **self._options)
        return window.add(*data) if data else window

    def span(self, final=True):
        return WindowSpan(self.now, self.now + self.step, self.step, final)

    def see(self, *data, learn=True):
        """The next window's result. No data is an empty window."""
        answer = self.baseline.observe(self.sketch(*data), self.span(), learn=learn)
        self.now += self.step
        self.warnings = answer.warnings
        return answer.result

    def peek(self, *data, final=True):
        """What the next window's result would be."""
        return self.baseline.compare(self.sketch(*data), self.span(final)).result

    def run(self, make, windows, **options):
        """The scores of windows whose data `make` gives, from the days since the start."""
        results = [self.see(*make((self.now - MONDAY) / DAY), **options) for _ in range(windows)]
        return np.array([result["score"] for result in results], float)

    def restart(self):
        saved = packing.unpack(packing.pack(self.baseline.serialize()))
        self.baseline = self.sketch().baseline()
        self.baseline.restore(saved)


def first(result):
    cause = result["causes"][0]
    return cause["kind"], cause["key"], cause["measure"]


def traffic(rng, level=1.0, unit=1.0):
    """Poisson counts for `HOSTS`. `level` may have a factor for each."""
    return unit * rng.poisson(level * RATES), HOSTS


def readings(rng, rows=1, level=1.0):
    """Rows of `FIELDS`. The first two follow one load, and the last has a large mean."""
    load, noise = rng.normal(size=(rows, 1)), rng.normal(size=(rows, 4))
    return (level * np.array([50, 200, 10, 0]) + [0, 0, 0, 1e6] + load * [4, 8, 0, 0] + noise / 2,)


def flows(rng, count=300, hosts=40):
    """Bytes from clients, of which low numbers are the busiest, to servers."""
    clients = (hosts * rng.random(count) ** 2).astype(int)
    return UpdateBatch.of(
        clients, 10**6 + rng.integers(0, 15, count), rng.integers(500, 1500, count)
    )


def plus(batch, rows, cols, values):
    return UpdateBatch.concatenate([batch, UpdateBatch.of(rows, cols, values)])

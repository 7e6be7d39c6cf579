"""`unusual = true` on the 58 series of the Numenta Anomaly Benchmark, by its standard profile.

Each series is the `value` of a `norm` sketch, with windows as long as its usual step. Unusual
windows within 12 of each other are one detection. A window with no reading has the norm 0, so a
series with gaps is run again with its readings evenly spaced, which is how the peers see them. The
peers' scores go through the rule for scores.
"""

import json
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.anomaly.firings import runs, unusual_rows
from benchmarks.anomaly.peers import PEERS
from benchmarks.anomaly.runs import run
from benchmarks.datasets import data_path
from benchmarks.rig import command

CONFIG = """
[streams.{name}]
time = "time"
columns = ["value"]

[sketches.{name}]
input = "{name}"
plugin = "norm"
method = "sign"
size = 1
window = {{ size = "{step}ms", grace = 0 }}

[alerts.{name}]
sketch = "{name}"
unusual = true
"""
FALSE_ALARM_COST, GAP = 0.11, 12
#: A run for each series would spend its time starting, and one for all on switching threads.
RUNS = 20


class Series(NamedTuple):
    """Times are in epoch milliseconds. An incident is its first row and its last."""

    times: np.ndarray
    values: np.ndarray
    incidents: list

    @property
    def step(self):
        return int(np.median(np.diff(self.times)))

    def evenly_spaced(self):
        """Itself, if each of its windows has one reading."""
        if (np.diff(self.times // self.step) == 1).all():
            return self
        return self._replace(times=self.times[0] + self.step * np.arange(len(self.times)))


def all_series():
    for name, spans in json.loads(data_path("nab/combined_windows.json").read_text()).items():
        times, values = np.loadtxt(data_path(f"nab/{name}"), str, delimiter=",", skiprows=1).T
        times = times.astype("datetime64[ms]")
        rows = [
            np.flatnonzero((times >= a) & (times <= b)) for a, b in np.array(spans, times.dtype)
        ]
        yield Series(times.astype(np.int64), values.astype(float), [(r[0], r[-1]) for r in rows])


def worth(position):
    """Of a detection, by its place in an incident: −1 at the start, 0 at the end, and on."""
    return -1.0 if position > 3 else 2 / (1 + math.exp(5 * position)) - 1


def judge(series, detections):
    """Lavin and Ahmad's raw score, the incidents caught, and the false alarms."""
    probation = min(int(0.15 * len(series.times)), 750)
    others, score, caught = [row for row in detections if row >= probation], 0.0, 0
    for first, last in series.incidents:
        hits = [row for row in others if first <= row <= last]
        score += worth((hits[0] - last - 1) / (last - first + 1)) / worth(-1) if hits else -1
        others, caught = [row for row in others if row not in hits], caught + bool(hits)
    for row in others:
        past = [(row - last) / (last - first) for first, last in series.incidents if last < row]
        score += FALSE_ALARM_COST * worth(past[-1] if past else math.inf)
    return [score, caught, len(others)]


def of_sketchd(data):
    """The counts for each series as it is dated, and evenly spaced. They share one run."""
    even = [series.evenly_spaced() for series in data]
    named = {f"s{id(series)}": series for series in (*data, *even)}
    config = "".join(CONFIG.format(name=name, step=s.step) for name, s in named.items())
    tables = {name: {"time": s.times, "value": s.values} for name, s in named.items()}
    unusual = run(config, tables).unusual

    def counts(series):
        starts = [first for first, _ in runs(unusual[f"s{id(series)}"], GAP * series.step)]
        # A window counts at its first reading, or at the next one if it is empty.
        return judge(series, np.searchsorted(np.maximum.accumulate(series.times), starts).tolist())

    return {"sketchd": [*map(counts, data)], "sketchd, evenly spaced": [*map(counts, even)]}


def of_peer(name, series):
    # Half-space trees need values from 0 to 1, so the peers are told each series' range.
    scaled = (series.values - series.values.min()) / (np.ptp(series.values) or 1)
    unusual = unusual_rows(PEERS[name](scaled[:, None]))
    return judge(series, [first for first, _ in runs(unusual, GAP)])


def main():
    parser = command.arguments(__doc__, kafka=False)
    options = parser.parse_args()
    data = list(all_series())
    with ProcessPoolExecutor() as pool:
        parts = list(pool.map(of_sketchd, [data[i::RUNS] for i in range(RUNS)]))
        counts = {name: [each for part in parts for each in part[name]] for name in parts[0]}
        counts |= {name: list(pool.map(partial(of_peer, name), data)) for name in PEERS}
    report(data, counts, (parser, options))


def report(data, counts, options):
    total, figures = sum(len(series.incidents) for series in data), {}
    for name, each in counts.items():
        raw, caught, false = np.sum(each, axis=0).tolist()
        score = 100 * (raw + total) / (2 * total)  # Silence scores 0, and perfection 100.
        figures[name] = {"score": score, "caught": int(caught), "false": false / len(data)}
    command.table(
        ["", "Score", f"Caught, of {total}", "False alarms a series"],
        [[n, f"{f['score']:.1f}", f["caught"], f"{f['false']:.2f}"] for n, f in figures.items()],
    )
    command.save("anomaly_nab", options, figures)

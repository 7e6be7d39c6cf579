"""Scores, causes and alerts on the Server Machine Dataset, with one row in each window.

A machine's training half comes first, with no labels, and only its test half is judged. A window
counts for itself alone: a detection is not stretched over its incident. An incident is caught if an
alert is firing during it, and an alert that meets no incident is a false alarm. The peers' scores
are smoothed, and go through the same rule.
"""

from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.anomaly.firings import incidents, judge_alerts, unusual_rows
from benchmarks.anomaly.peers import PEERS, smoothed
from benchmarks.anomaly.runs import CONFIG, MINUTE, run
from benchmarks.datasets import data_path
from benchmarks.rig import command

FIELDS = [f"f{number}" for number in range(1, 39)]
STREAM = f"columns = {FIELDS}"
#: The data has no dates, so it is given one.
FIRST_MINUTE = 28_000_000 // 1440 * 1440
WEEK = 7 * 1440
RULE = '[alerts.{}]\nsketch = "watch"\nunusual = true\nsensitivity = {}\n'
RULES = {"sketchd": ("default", 1), "sketchd, sensitivity 1.3": ("sensitive", 1.3)}


class Machine(NamedTuple):
    """`labels` are for the last rows. A fault is a range of those, and the fields to blame."""

    name: str
    rows: np.ndarray
    labels: np.ndarray
    faults: list


def machines():
    for path in sorted(data_path("smd").glob("*.npz")):
        arrays, faults = np.load(path), []
        for line in path.with_suffix(".interpretation.txt").read_text().split():
            span, fields = line.split(":")
            first, last = map(int, span.split("-"))
            faults.append((slice(first - 1, last), {f"f{n}" for n in fields.split(",")}))
        rows = np.vstack([arrays["train"], arrays["test"]]).astype(np.float64)
        yield Machine(path.stem, rows, arrays["test_label"].ravel() > 0, faults)


def as_columns(rows, per_window=1, first=0):
    times = FIRST_MINUTE * MINUTE + (first + np.arange(len(rows))) * MINUTE // per_window
    return {"time": times, **dict(zip(FIELDS, rows.T, strict=True))}


def judge(machine, scores, unusual):
    """ROC-AUC, average precision, incidents caught, and false alarms."""
    labels, unlabelled = machine.labels, len(machine.rows) - len(machine.labels)
    ranking = [
        rate(labels, scores[unlabelled:]) for rate in (roc_auc_score, average_precision_score)
    ]
    return [*ranking, *judge_alerts(labels, unusual - unlabelled)]


def of_machine(machine):
    """Each detector's figures, and for each fault whether its strangest window blames it first."""
    config = CONFIG.format(stream=STREAM) + "".join(RULE.format(*rule) for rule in RULES.values())
    done = run(config, {"data": as_columns(machine.rows)})
    results = [done.results[FIRST_MINUTE + i] for i in range(len(machine.rows))]
    scores = np.array([result["score"] or 0 for result in results])
    figures = {
        name: judge(machine, scores, done.unusual[rule] // MINUTE - FIRST_MINUTE)
        for name, (rule, _) in RULES.items()
    }
    for name, peer in PEERS.items():
        scores = smoothed(peer(machine.rows))
        figures[name] = judge(machine, scores, unusual_rows(scores))
    results = results[-len(machine.labels) :]
    peaks = [(max(results[span], key=lambda r: r["score"]), at) for span, at in machine.faults]
    return figures, [peak["causes"][0]["key"] in to_blame for peak, to_blame in peaks]


def main():
    parser = command.arguments(__doc__, kafka=False)
    options = parser.parse_args()
    data = list(machines())
    with ProcessPoolExecutor() as pool:
        each, hits = zip(*pool.map(of_machine, data), strict=True)
    total = sum(len(incidents(machine.labels)) for machine in data)
    weeks, rows = sum(len(machine.labels) for machine in data) / WEEK, []
    for name in each[0]:
        auc, precision, caught, false = np.transpose([figures[name] for figures in each])
        ranking = f"{auc.mean():.3f}", f"{precision.mean():.3f}"
        rows.append([name, *ranking, int(caught.sum()), f"{false.sum() / weeks:.2f}"])
    header = ["ROC-AUC", "Average precision", f"Caught, of {total}", "False alarms a machine-week"]
    command.table(["", *header], rows)
    causes = {"named": sum(map(sum, hits)), "faults": sum(map(len, hits))}
    print("A labelled cause is first in {named} of {faults} incidents.".format(**causes))
    by_machine = {machine.name: figures for machine, figures in zip(data, each, strict=True)}
    command.save("anomaly_smd", (parser, options), {**by_machine, "causes": causes})

"""Scores and causes on the Server Machine Dataset, with one row in each window.

A machine's training half comes first, with no labels, and only its test half is judged. A window
counts for itself alone: a detection is not stretched over its incident.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.anomaly.peers import PEERS, smoothed
from benchmarks.anomaly.runs import MINUTE, run
from benchmarks.datasets import data_path
from benchmarks.rig import command

FIELDS = [f"f{number}" for number in range(1, 39)]
STREAM = f"columns = {FIELDS}"
#: The data has no dates, so it is given one.
FIRST_MINUTE = 28_000_000 // 1440 * 1440


class Machine(NamedTuple):
    """`labels` are for the last rows. An incident is a range of those, and the fields at fault."""

    name: str
    rows: np.ndarray
    labels: np.ndarray
    incidents: list


def machines():
    for path in sorted(data_path("smd").glob("*.npz")):
        arrays, incidents = np.load(path), []
        for line in path.with_suffix(".interpretation.txt").read_text().split():
            span, fields = line.split(":")
            first, last = map(int, span.split("-"))
            incidents.append((slice(first - 1, last), {f"f{n}" for n in fields.split(",")}))
        rows = np.vstack([arrays["train"], arrays["test"]]).astype(np.float64)
        yield Machine(path.stem, rows, arrays["test_label"].ravel() > 0, incidents)


def as_columns(rows, per_window=1):
    times = FIRST_MINUTE * MINUTE + np.arange(len(rows)) * MINUTE // per_window
    return {"time": times, **dict(zip(FIELDS, rows.T, strict=True))}


def judge(labels, scores):
    scores = scores[-len(labels) :]
    return [roc_auc_score(labels, scores), average_precision_score(labels, scores)]


def of_sketchd(machine):
    """The two figures, and for each incident whether its strangest window names a fault first."""
    by_minute = run(STREAM, as_columns(machine.rows)).results
    results = [by_minute[FIRST_MINUTE + i] for i in range(len(machine.rows))]
    results = results[-len(machine.labels) :]
    peaks = [(max(results[span], key=lambda r: r["score"]), at) for span, at in machine.incidents]
    named = [peak["causes"][0]["key"] in at_fault for peak, at_fault in peaks]
    return judge(machine.labels, np.array([result["score"] for result in results])), named


def main():
    parser = command.arguments(__doc__, kafka=False)
    options = parser.parse_args()
    figures, named = {name: {} for name in ("sketchd", *PEERS)}, []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = [(machine, pool.submit(of_sketchd, machine)) for machine in machines()]
        for machine, ours in runs:
            for name, peer in PEERS.items():
                figures[name][machine.name] = judge(machine.labels, smoothed(peer(machine.rows)))
            figures["sketchd"][machine.name], hits = ours.result()
            named += hits
            each = (np.round(of[machine.name], 3) for of in figures.values())
            print(machine.name, *each, f"{sum(hits)} of {len(hits)} named", flush=True)
    means = {name: np.mean(list(each.values()), axis=0) for name, each in figures.items()}
    rows = [[name, f"{auc:.3f}", f"{precision:.3f}"] for name, (auc, precision) in means.items()]
    command.table(["", "ROC-AUC", "Average precision"], rows)
    print(f"A labelled cause is first in {sum(named)} of {len(named)} incidents.")
    causes = {"named": sum(named), "incidents": len(named)}
    command.save("anomaly_smd", (parser, options), {**figures, "causes": causes})

"""Scores and causes on the DARPA 1998 network edges, by minute.

A minute is anomalous with 50 attack edges or more, and an incident is a run of such minutes.
Minutes with no edges are scored, and not judged. The peers take rows and not keys, so they are
given five counts for each minute.
"""

import zipfile

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.anomaly.peers import PEERS
from benchmarks.anomaly.runs import CONFIG, MINUTE, run
from benchmarks.datasets import data_path
from benchmarks.rig import command

STREAM = 'row = "source"\ncol = "destination"\nvalue = 1'
ATTACK_EDGES = 50


def read_edges():
    """All but the ten that are dated 32 July."""
    names = ["source", "destination", "date", "attack"]
    with zipfile.ZipFile(data_path("darpa/darpa_original.zip")) as archive:
        edges = pd.read_csv(archive.open("darpa_original.csv"), names=names, dtype="category")
    dates = pd.to_datetime(edges.date.cat.categories, format="%m/%d/%Y-%H:%M", errors="coerce")
    edges["minute"] = ((dates - pd.Timestamp(0)) // pd.Timedelta(minutes=1))[edges.date.cat.codes]
    edges["is_attack"] = edges.attack != "-"
    return edges.dropna().astype({"minute": np.int64})


def counts_by_minute(edges):
    """Edges, sources, destinations, and the most edges of one of each: logarithms, from 0 to 1."""
    counts = [edges.groupby("minute").size()]
    for side in ("source", "destination"):
        sizes = edges.groupby(["minute", side], observed=True).size().groupby("minute")
        counts += [sizes.size(), sizes.max()]
    logarithms = np.log(np.column_stack(counts))
    return logarithms / logarithms.max(axis=0)


def is_attacker(cause, attacks):
    """Whether the cause is a source, a destination or a pair among the attack's edges."""
    sources, destinations = attacks.source.astype(str), attacks.destination.astype(str)
    keys = {"row": sources, "col": destinations, "cell": sources + "|" + destinations}
    return cause["key"] in set(keys[cause["kind"]])


def main():
    parser = command.arguments(__doc__, kafka=False)
    options = parser.parse_args()
    edges = read_edges()
    labels = edges.groupby("minute").is_attack.sum() >= ATTACK_EDGES
    columns = {
        "time": edges.minute * MINUTE,
        "source": edges.source,
        "destination": edges.destination,
    }
    results = run(CONFIG.format(stream=STREAM), {"data": columns}).results
    counts = counts_by_minute(edges)
    scores = {
        "sketchd": [results[minute]["score"] or 0 for minute in labels.index],
        **{name: peer(counts) for name, peer in PEERS.items()},
        "the count of edges alone": counts[:, 0],
    }
    figures = {
        name: [roc_auc_score(labels, each), average_precision_score(labels, each)]
        for name, each in scores.items()
    }
    rows = [[name, f"{auc:.3f}", f"{precision:.3f}"] for name, (auc, precision) in figures.items()]
    command.table(["", "ROC-AUC", "Average precision"], rows)

    anomalous, attacks = set(labels.index[labels]), edges[edges.is_attack].groupby("minute")
    named = [
        any(is_attacker(c, attacks.get_group(minute)) for c in results[minute]["causes"][:1])
        for minute in anomalous
        if minute - 1 not in anomalous
    ]
    print(f"An attack key is first in the first minute of {sum(named)} of {len(named)} incidents.")
    causes = {"named": sum(named), "incidents": len(named)}
    command.save("anomaly_darpa", (parser, options), {**figures, "causes": causes})

"""Alerts on the Server Machine Dataset, from `anomaly` and `unusual = true`.

Only a machine's test half is judged. An incident is caught if an alert is firing during it, and an
alert that meets no incident is a false alarm. The peers' scores go through the same rule.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.anomaly.firings import runs, unusual_rows, unusual_windows
from benchmarks.anomaly.peers import PEERS, smoothed
from benchmarks.anomaly.runs import CONFIG, MINUTE
from benchmarks.anomaly.smd import FIRST_MINUTE, STREAM, as_columns, machines
from benchmarks.rig import command
from sketchd.monitor.rule import CALM_WINDOWS

WEEK = 7 * 1440
RULES = {"default": 1, "sensitive": 1.3}
RULE = '[alerts.{}]\nsketch = "watch"\nunusual = true\nsensitivity = {}\n'


def judge(labels, unusual):
    """The incidents caught, and the false alarms, given the unusual rows counted like `labels`."""
    alerts = [(first, last + CALM_WINDOWS) for first, last in runs(unusual, CALM_WINDOWS)]
    is_firing = np.zeros(len(labels), bool)
    for start, end in alerts:
        is_firing[max(start, 0) : max(end, 0)] = True
    caught = sum(is_firing[start:end].any() for start, end in incidents(labels))
    return [int(caught), sum(start >= 0 and not labels[start:end].any() for start, end in alerts)]


def incidents(labels):
    return np.flatnonzero(np.diff(labels, prepend=False, append=False)).reshape(-1, 2)


def of_machine(machine):
    config = CONFIG.format(stream=STREAM) + "".join(RULE.format(*rule) for rule in RULES.items())
    found = {
        f"sketchd, sensitivity {RULES[rule]}": starts // MINUTE - FIRST_MINUTE
        for rule, starts in unusual_windows(config, {"data": as_columns(machine.rows)}).items()
    }
    found |= {name: unusual_rows(smoothed(peer(machine.rows))) for name, peer in PEERS.items()}
    unlabelled = len(machine.rows) - len(machine.labels)
    return {name: judge(machine.labels, rows - unlabelled) for name, rows in found.items()}


def main():
    parser = command.arguments(__doc__, kafka=False)
    options = parser.parse_args()
    data = list(machines())
    with ProcessPoolExecutor() as pool:
        counts = list(pool.map(of_machine, data))
    total = sum(len(incidents(machine.labels)) for machine in data)
    weeks = sum(len(machine.labels) for machine in data) / WEEK
    figures = {}
    for name in counts[0]:
        caught, false = np.sum([count[name] for count in counts], axis=0).tolist()
        figures[name] = {"caught": caught, "incidents": total, "false_a_week": false / weeks}
    command.table(
        ["", f"Caught, of {total}", "False alarms a machine-week"],
        [[name, of["caught"], f"{of['false_a_week']:.1f}"] for name, of in figures.items()],
    )
    command.save("anomaly_alerts", (parser, options), figures)

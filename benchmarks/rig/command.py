"""The options, the broker and the output of a benchmark command."""

import argparse
import json
import os
import platform
import re
import sys
from collections import Counter
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import psutil

from sketchd.broker import KAFKA_VERSION, LocalCluster

RESULTS = Path(__file__).parents[1] / "results"
_LOAD_AT_START, _TIMES_AT_START = os.getloadavg()[0], psutil.cpu_times()


def arguments(description, *, kafka=True):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if kafka:
        parser.add_argument(
            "--broker",
            metavar="ADDRESS",
            help="use this single-node broker; filled topics stay on it for the next run",
        )
    return parser


@contextmanager
def broker(address=None):
    """The address given, or that of a new broker whose JVM is set up for speed."""
    if address:
        yield address
        return
    # The delay lets all the threads of a peer join its group in one rebalance.
    properties = {"group.initial.rebalance.delay.ms": 200, "log.segment.delete.delay.ms": 0}
    options = ["-XX:TieredStopAtLevel=4", "-Xms1g", "-Xmx1g"]
    with LocalCluster(properties=properties, java_options=options) as cluster:
        yield cluster.address


def require(condition, problem):
    """A figure from a run that went wrong is worth nothing, so stop."""
    if not condition:
        sys.exit(f"benchmark failed: {problem}")


def verdict(is_met):
    return "met" if is_met else "missed"


def table(header, rows):
    """Print Markdown."""
    for cells in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(map(str, cells))} |")
    print(flush=True)


def save(name, options, figures):
    """Only a run with the default options replaces the result that the docs cite."""
    parser, chosen = options
    settings = {key: value for key, value in vars(chosen).items() if key != "broker"}
    is_full = all(value == parser.get_default(key) for key, value in settings.items())
    path = RESULTS / f"{name}{'' if is_full else '.trial'}.json"
    content = {"machine": _machine(), "settings": settings, "figures": figures}
    path.write_text(json.dumps(content, indent=1) + "\n")
    print(f"saved {os.path.relpath(path)}", file=sys.stderr)


def _stolen_share():
    """Of the time that this machine's processors had work, the share that a host withheld."""
    spent = Counter(psutil.cpu_times()._asdict()) - Counter(_TIMES_AT_START._asdict())
    return spent["steal"] / (spent.total() - spent["idle"] - spent["iowait"])


def _machine():
    info = Path("/proc/cpuinfo")
    model = info.exists() and re.search(r"model name\s*: (.+)", info.read_text())
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "load_at_start": round(_LOAD_AT_START, 2),
        "stolen_by_host": round(_stolen_share(), 2),
        "system": platform.system(),
        "python": platform.python_version(),
        "kafka": KAFKA_VERSION,
        **{name: version(name) for name in ("sketchd", "kafka-python", "numba", "numpy")},
    }

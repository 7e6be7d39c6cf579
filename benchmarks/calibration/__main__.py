"""Calibrate plugins, and save each method's figures under results/."""

import argparse
import json
import time
from itertools import groupby
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.calibration.trial import all_cases, measure

RESULTS = Path(__file__).with_name("results")
SWEEP = (0.25, 0.5)


def calibrate(case, seeds):
    started, problem = time.process_time(), case.problem()
    row = {"input": case.input, **measure(case, problem, seeds)}
    if case.sweep:
        sizes = [max(1, int(row["size"] * share)) for share in SWEEP]
        row["smaller"] = [measure(case, problem, max(10, seeds // 5), size) for size in sizes]
    quarter = f", a quarter fails {row['smaller'][0]['failed']:.0%}" if case.sweep else ""
    print(
        f"{case}: size {row['size']}, fails {row['failed']:.1%}, covers {row['covered']}, "
        f"error {row['median_error']} to {row['high_error']}{quarter} "
        f"({time.process_time() - started:.0f} s)",
        flush=True,
    )
    return row


def save(path, cases, rows):
    """One line for each case. An input that was not run keeps the line it had."""
    saved = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
    latest = {row["input"]: row for row in (*saved, *rows)}
    kept = [latest[case.input] for case in cases if case.input in latest]
    path.write_text("".join(f"{json.dumps(row)}\n" for row in kept))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plugins", nargs="*")
    parser.add_argument("--method", action="append")
    parser.add_argument("--input", default="", help="only the inputs whose name contains this")
    parser.add_argument("--seeds", type=int, default=200, help="fewer than 200 are not saved")
    options = parser.parse_args()
    cases = [c for c in all_cases(options.plugins) if c.method in (options.method or [c.method])]
    cases.sort(key=lambda case: (case.plugin, case.method))
    threadpool_limits(1)
    for (plugin, method), group in groupby(cases, lambda case: (case.plugin, case.method)):
        own = list(group)
        rows = [calibrate(case, options.seeds) for case in own if options.input in case.input]
        if options.seeds >= 200:
            save(RESULTS / f"{plugin}.{method}.jsonl", own, rows)


if __name__ == "__main__":
    main()

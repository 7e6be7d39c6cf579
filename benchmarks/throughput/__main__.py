"""Updates a second through sketchd and its peers, in turn on one broker and the same topics.

sketchd reads each topic whole. The others read the msgpack and JSON topics from the beginning,
for a fixed time. Every reading is checked against the updates that were sent.
"""

import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path

from benchmarks.rig import RESULTS, arguments, broker, save
from benchmarks.throughput import report
from benchmarks.throughput.readers import readers
from benchmarks.throughput.topics import COMMON, LONGER, TOPICS


def measure(address, chosen, options):
    """Yields each reading. A round takes every reader in turn, so drift touches all alike."""
    topics = []
    for label in options.topics:
        if label in COMMON or "sketchd" in chosen:
            print(f"filling {label}", file=sys.stderr)
            updates = 1e6 * options.millions * LONGER.get(label, 1)
            topics.append(TOPICS[label].filled(address, updates))
    os.sync()  # Or the first readings would compete with the disk.
    for run in range(1, options.runs + 1):
        for topic in topics:
            topic.warm()
            for name, reader in chosen.items():
                if name == "sketchd" or topic.label in COMMON:
                    found = reader.measure(topic, options.seconds)
                    figures = f"{found['rate'] / 1e6:6.2f} M/s {found['cpu_ns']:7.0f} ns"
                    print(f"run {run} {topic.label:15} {name:24} {figures}", file=sys.stderr)
                    yield {"topic": topic.label, "reader": name, "role": reader.role, **found}


def main():
    known, parser = readers(), arguments(__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=known, default=list(known), help="readers")
    add("--topics", nargs="+", choices=TOPICS, default=list(TOPICS))
    add("--runs", type=int, default=5)
    add("--millions", type=int, default=40, help="updates in a topic")
    add("--seconds", type=float, default=1.5, help="for each reading by a peer")
    add(
        "--report",
        nargs="?",
        type=Path,
        const=RESULTS / "throughput.json",
        metavar="JSON",
        help="measure nothing: print the tables and draw the chart of a saved run",
    )
    options = parser.parse_args()
    if options.report:
        if not options.report.exists():
            parser.error(f"{options.report} does not exist; run the benchmark first")
        readings = json.loads(options.report.read_text())["figures"]
        report.draw(readings, options.report)
    else:
        with broker(options.broker) as address, ExitStack() as held:
            chosen = {name: held.enter_context(known[name]) for name in options.only}
            readings = list(measure(address, chosen, options))
        save("throughput", (parser, options), readings)
    report.print_tables(readings)


if __name__ == "__main__":
    main()

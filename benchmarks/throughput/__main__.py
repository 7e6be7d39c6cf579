"""Messages a second through sketchd and its peers, in turn on one broker and the same topics.

Every reading is checked against the updates that were sent. For a quick look at one topic:

    python -m benchmarks.throughput --topics flows-avro --readers sketchd --rounds 1 --scale 0.3
"""

import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path

from benchmarks.rig import RESULTS, arguments, broker, save
from benchmarks.throughput import report
from benchmarks.throughput.readers import readers
from benchmarks.throughput.topics import MILLIONS, TOPICS


def measure(topic, chosen, options):
    """Yields each reading. A round takes every reader in turn, so drift touches all alike."""
    os.sync()  # Or the first readings would compete with the disk.
    topic.warm()
    for number in range(1, options.rounds + 1):
        for name, reader in chosen.items():
            found = reader.measure(topic, options.seconds)
            figures = f"{found['rate'] / 1e6:7.3f} M/s {found['cpu_ns']:7.0f} ns"
            if found["span"] < report.SHORTEST:
                figures += f"  (only {found['span']} s; raise --scale or --seconds)"
            print(f"{topic.label:15} round {number} {name:16} {figures}", file=sys.stderr)
            about = {"topic": topic.label, "bytes": topic.value_bytes}
            yield {**about, "reader": name, "role": reader.role, **found}


def run(address, known, options):
    """One topic at a time, so that a small disk and page cache will do."""
    for label in options.topics:
        if chosen := {name: known[name] for name in options.readers if label in known[name].topics}:
            print(f"filling {label}", file=sys.stderr)
            topic = TOPICS[label].filled(address, 1e6 * MILLIONS[label] * options.scale)
            yield from measure(topic, chosen, options)
            if not options.broker:
                topic.delete()


def main():
    known, parser = readers(), arguments(__doc__)
    add = parser.add_argument
    add("--topics", nargs="+", choices=TOPICS, default=list(TOPICS))
    add("--readers", nargs="+", choices=known, default=list(known))
    add("--rounds", type=int, default=3)
    add("--scale", type=float, default=1.0, help="multiplies the size of each topic")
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
            for reader in known.values():
                held.enter_context(reader)
            readings = list(run(address, known, options))
        save("throughput", (parser, options), readings)
    report.print_tables(readings)


if __name__ == "__main__":
    main()

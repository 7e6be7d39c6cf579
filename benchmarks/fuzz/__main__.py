"""python -m benchmarks.fuzz [TARGET ...] [--seconds 60] [--seed 0]"""

import faulthandler
import time
from collections import Counter
from functools import partial

import click

from benchmarks.fuzz import (
    avro,
    batches,
    change_events,
    framing,
    leniency,
    literals,
    parsers,
    primitives,
    protobuf,
    sql,
    times,
)

TARGETS = {
    "json": partial(parsers.check, "json"),
    "msgpack": partial(parsers.check, "msgpack"),
    "json-flaws": partial(leniency.check, "json"),
    "msgpack-flaws": partial(leniency.check, "msgpack"),
    "primitives": primitives.check,
    "numbers": literals.check_numbers,
    "iso-times": literals.check_times,
    "times": times.check,
    "batches": batches.check,
    "avro": avro.check,
    "protobuf": protobuf.check,
    "change-events": change_events.check,
    "sql": sql.check,
    "protobuf-framing": framing.check,
}


@click.command()
@click.argument("targets", nargs=-1, type=click.Choice(list(TARGETS)))
@click.option("--seconds", default=60.0, show_default=True, help="CPU time for each target.")
@click.option("--seed", "first", default=0, show_default=True, help="The first seed.")
def main(targets, seconds, first):
    """Fuzz the compiled readers. A read outside a buffer ends it with a segmentation fault."""
    faulthandler.enable()
    for name in targets or TARGETS:
        seen, seed, deadline = Counter(), first, None
        while deadline is None or time.process_time() < deadline:
            try:
                seen += TARGETS[name](seed)
            except Exception as error:
                error.add_note(f"again: python -m benchmarks.fuzz {name} --seed {seed}")
                raise
            # The first seed pays for compiling.
            seed, deadline = seed + 1, deadline or time.process_time() + seconds
        counts = ", ".join(f"{count:,} {what}" for what, count in sorted(seen.items()))
        print(f"{name}: seeds {first} to {seed - 1} agree: {counts}", flush=True)


if __name__ == "__main__":
    main()

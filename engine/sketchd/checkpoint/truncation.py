"""Checks at start that the log still holds what a snapshot's sketches last read."""

from collections.abc import Iterable
from functools import cache

from sketchd.checkpoint.snapshot import Snapshot
from sketchd.log import LastRead, Log, Offsets, TopicInfo, flatten
from sketchd.log.last_read import restore_last_reads, serialize_last_reads
from sketchd.state.sketch_state import SketchState


def find_truncations(
    snapshot: Snapshot, log: Log, topics: dict[str, TopicInfo], replaced: dict[str, set[str]]
) -> dict[str, Offsets]:
    """For each saved sketch, where the log first differs from what it read, if anywhere."""
    ask = cache(lambda reads: log.truncations(dict(reads)))  # Most sketches stand together.
    truncated = {}
    for name, saved in snapshot.sketches.items():
        same = topics.keys() - replaced[name]
        ends = {p: end for topic in same for p, end in topics[topic].end.items()}
        last_read = restore_last_reads(saved["tally"].get("last_read", {}))
        found = dict(ask(frozenset(pair for pair in last_read.items() if pair[0] in ends)))
        for partition, offset in flatten(saved["tally"]["offsets"]).items():
            if partition.topic in same and (end := ends.get(partition, 0)) < offset:
                found[partition] = min(end, found.get(partition, end))
        truncated[name] = found
    return truncated


def record_truncations(snapshot: Snapshot, truncated: dict[str, Offsets]) -> bool:
    """Note the findings, so that a refill cannot hide them. True if the snapshot has changed."""
    has_changed = False
    for name, found in truncated.items():
        tally = snapshot.sketches[name]["tally"]
        before, offsets = restore_last_reads(tally.get("last_read", {})), flatten(tally["offsets"])
        # A snapshot of the first release has offsets alone.
        reads = {p: LastRead(offsets[p], offsets[p]) for p in found} | before
        after = {p: read._replace(truncated_at=found.get(p)) for p, read in reads.items()}
        tally["last_read"] = serialize_last_reads(after)
        has_changed |= after != before
    return has_changed


def adopt_log(states: Iterable[SketchState], log: Log) -> None:
    """Where a state has no last read at its offset, as a new one, take the log as it is now."""
    ask = cache(lambda offsets: log.last_before(dict(offsets)))
    for state in states:
        known = {(partition, read.end) for partition, read in state.last_read.items()}
        state.last_read |= ask(frozenset(state.offsets.items() - known))

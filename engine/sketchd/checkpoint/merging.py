"""Adds snapshots from separate sites, and opens one without its config."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sketchd.api.params import validate
from sketchd.api.sketch import State
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.config import SketchSpec, Stream
from sketchd.config.sketches import require, resolve_sketch
from sketchd.errors import StateError
from sketchd.log import Partition
from sketchd.output.estimate import timestamp
from sketchd.state.factory import new_state
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

#: A topic's identity, a partition's number, and offsets from a start up to an end.
Range = tuple[str, int, int, int]


def open_state(name: str, record: State) -> SketchState:
    """Needs the sketch's plugin, and nothing else: the record says how it was configured."""
    return new_state(_spec(name, record["definition"]), {}).restore(record["tally"])


def merge_snapshots(snapshots: Sequence[Snapshot]) -> Snapshot:
    """The sum. It stands where the first one stood, so an engine at that site can go on from it."""
    first, records = snapshots[0], {}
    for other in snapshots[1:]:
        if odd := first.sketches.keys() ^ other.sketches.keys():
            raise StateError(f"not every snapshot has the sketch {min(odd)!r}")
    for name, record in first.sketches.items():
        ours = _comparable(record["definition"])
        for theirs in (
            _comparable(snapshot.sketches[name]["definition"]) for snapshot in snapshots
        ):
            if differs := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
                raise StateError(
                    f"{name}: the snapshots differ in {' and '.join(differs)}, so their sketches "
                    "cannot be added. Every site needs the same config and seed."
                )
        states = [open_state(name, snapshot.sketches[name]) for snapshot in snapshots]
        ranges = [
            covered
            for snapshot, state in zip(snapshots, states, strict=True)
            for covered in _ranges(state, snapshot.topics_of(name))
        ]
        _refuse_split_history(name, states[0].spec, ranges)
        total = _add(states)
        for snapshot, state in zip(snapshots, states, strict=True):
            _take_last_reads(total, state, first.topics_of(name), snapshot.topics_of(name))
        _place(total, _joined(name, ranges), first.topics_of(name))
        records[name] = {**record, "tally": total.serialize()}
        records[name]["tally"].pop("baselines", None)
        if "baselines" in record["tally"]:
            log.warning("%s: one site's baseline does not fit the sum, so it learns afresh", name)
    return replace(first, time=timestamp(1000 * time.time()), sketches=records)


def _spec(name: str, definition: State) -> SketchSpec:
    streams = {f"input {i}": validate(Stream, s, name) for i, s in enumerate(definition["streams"])}
    table: dict[str, Any] = {
        key: definition[key] for key in ("plugin", "method", "half_life") if key in definition
    }
    if "window" in definition:
        table["window"] = {
            "size": f"{definition['window'][0]}ms",
            "every": f"{definition['window'][1]}ms",
            "time_zone": definition.get("time_zone"),
        }
    if "group_by" in definition:
        *table["group_by"], table["max_groups"] = definition["group_by"]
    table |= {**definition["params"], "input": list(streams)}
    return resolve_sketch(name, table, streams, int(definition["seed"]))


def _comparable(definition: State) -> State:
    """Sites may name their topics, and write their messages, as they like."""
    streams = [validate(Stream, stream, "") for stream in definition["streams"]]
    return {**definition, "streams": [stream.as_input("") for stream in streams]}


def _add(states: list[SketchState]) -> SketchState:
    total, *others = states
    spec = total.spec
    require(spec, "merge", "`snapshot merge`")
    if spec.recipe.type.uses_row_keys and not all(s.has_row_keys for s in spec.streams):
        raise StateError(
            f"{spec.name}: its rows are named by offset, so two sites' rows would be confused. "
            "Give the stream a `row` field."
        )
    late = sum(state.counts["late"] for state in states)
    for other in others:
        # Another site's offsets mean nothing here, so no replay may go looking for them.
        for pane in (pane for panes in other.panes.values() for pane in panes.values()):
            pane.origin = {p: o for p, o in pane.origin.items() if p in total.offsets}
        total.merge(other)
    total.counts["late"] = late
    return total


def _take_last_reads(
    total: SketchState, other: SketchState, ours: dict[str, str], theirs: dict[str, str]
) -> None:
    """The sum goes on from whichever snapshot read furthest in the site's own topics."""
    for partition, read in other.last_read.items():
        is_later = read.end >= total.last_read.get(partition, read).end
        if is_later and ours.get(partition.topic) == theirs[partition.topic]:
            total.last_read[partition] = read


def _refuse_split_history(name: str, spec: SketchSpec, ranges: list[Range]) -> None:
    """The later part of a partition was read without knowing the states in the earlier part."""
    partitions = [covered[:2] for covered in ranges]
    if any(s.id_fields for s in spec.streams) and len(set(partitions)) < len(partitions):
        raise StateError(
            f"{name}: with `latest` or `counter`, snapshots of one topic cannot be added, since an "
            "id may be in both. Run one engine over the whole range."
        )


def _ranges(state: SketchState, identities: dict[str, str]) -> Iterator[Range]:
    yield from map(tuple, state.absorbed)
    for partition, end in state.offsets.items():
        if (start := state.origin.get(partition, 0)) < end:
            yield identities[partition.topic], partition.number, start, end


def _joined(name: str, ranges: list[Range]) -> list[Range]:
    joined: list[Range] = []
    for identity, number, start, end in sorted(ranges):
        if joined and joined[-1][:2] == (identity, number) and start <= joined[-1][3]:
            if start < joined[-1][3]:
                raise StateError(
                    f"{name}: the snapshots overlap in offsets {start} to "
                    f"{min(end, joined[-1][3]) - 1} of partition {number} of one topic, "
                    "so those updates would count twice"
                )
            start = joined.pop()[2]
        joined.append((identity, number, start, end))
    return joined


def _place(total: SketchState, ranges: list[Range], identities: dict[str, str]) -> None:
    """Go on from the last range in each of the site's own partitions, and record the others."""
    own = {identities[topic]: topic for topic in total.spec.topics}
    last = {covered[:2]: covered for covered in ranges if covered[0] in own}
    for identity, number, start, end in last.values():
        partition = Partition(own[identity], number)
        total.origin[partition], total.offsets[partition] = start, end
    total.absorbed = [list(covered) for covered in ranges if covered not in last.values()]

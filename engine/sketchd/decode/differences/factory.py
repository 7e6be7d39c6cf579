"""Chooses the `Differencer` that an input of a sketch needs."""

from sketchd.config import SketchSpec, View
from sketchd.decode.differences.change_log import ChangeLog
from sketchd.decode.differences.counter import CounterDifferencer
from sketchd.decode.differences.differencer import Differencer
from sketchd.decode.differences.latest import LatestDifferencer
from sketchd.decode.differences.mirror import TableMirror
from sketchd.decode.mapping.mapper import Mapper
from sketchd.decode.records import in_slot_order


def new_differencers(spec: SketchSpec) -> dict[View, Differencer]:
    """One for each distinct view of a stateful stream."""
    found: dict[View, Differencer] = {}
    for view, stream in dict(zip(spec.views, spec.streams, strict=True)).items():
        if not stream.is_stateful:
            continue
        fields = in_slot_order((*stream.read_fields, *view.group_by))
        mapper = Mapper(stream, fields, view.group_by, timed=bool(spec.window or spec.half_life))
        if stream.counter:
            found[view] = CounterDifferencer(mapper)
        elif stream.latest:
            found[view] = TableMirror(mapper) if stream.cdc else LatestDifferencer(mapper)
        else:
            is_only_input = len(set(spec.views)) == 1
            found[view] = ChangeLog(mapper, is_only_input=is_only_input, replays=spec.passes > 1)
    return found

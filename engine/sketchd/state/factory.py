"""Chooses the kind of state that a sketch's config needs."""

from sketchd.config import SketchSpec
from sketchd.log import Offsets
from sketchd.state.decayed import DecayedState
from sketchd.state.sketch_state import SketchState
from sketchd.state.windowed import WindowedState


def new_state(spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> SketchState:
    kind = WindowedState if spec.window else DecayedState if spec.half_life else SketchState
    return kind(spec, origin, capped=capped)

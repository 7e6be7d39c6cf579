"""The names that `import sketchd` offers."""

from sketchd.api.answer import Answer, Extent, Guarantee, LowerBound
from sketchd.api.batch import UpdateBatch
from sketchd.api.hookspecs import hookimpl
from sketchd.api.keys import Keys
from sketchd.api.linear import LinearSketch, Part
from sketchd.api.notebook import create, finish, solve
from sketchd.api.params import Params, SizedParams
from sketchd.api.sketch import Input, MultiPass, Passes, Shape, Sketch, State
from sketchd.errors import ConfigError, InputError, SketchdError

__all__ = [
    "Answer",
    "ConfigError",
    "Extent",
    "Guarantee",
    "Input",
    "InputError",
    "Keys",
    "LinearSketch",
    "LowerBound",
    "MultiPass",
    "Params",
    "Part",
    "Passes",
    "Shape",
    "SizedParams",
    "Sketch",
    "SketchdError",
    "State",
    "UpdateBatch",
    "create",
    "finish",
    "hookimpl",
    "solve",
]

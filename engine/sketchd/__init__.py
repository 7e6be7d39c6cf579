"""Streaming linear algebra over Kafka, with error bounds."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Answer",
    "Baseline",
    "Categories",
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
    "Producer",
    "Reading",
    "Shape",
    "SizedParams",
    "Sketch",
    "SketchdError",
    "SparseMatrix",
    "State",
    "UpdateBatch",
    "WindowSpan",
    "create",
    "finish",
    "hookimpl",
    "read_estimates",
    "solve",
]

if TYPE_CHECKING:
    from sketchd.api.answer import Answer, Extent, Guarantee, LowerBound
    from sketchd.api.baseline import Baseline, WindowSpan
    from sketchd.api.batch import UpdateBatch
    from sketchd.api.categories import Categories
    from sketchd.api.hookspecs import hookimpl
    from sketchd.api.keys import Keys
    from sketchd.api.linear import LinearSketch, Part
    from sketchd.api.notebook import create, finish, solve
    from sketchd.api.params import Params, SizedParams
    from sketchd.api.sketch import Input, MultiPass, Passes, Reading, Shape, Sketch, State
    from sketchd.api.sparse_matrix import SparseMatrix
    from sketchd.errors import ConfigError, InputError, SketchdError
    from sketchd.kafka.estimates import read_estimates
    from sketchd.kafka.producer import Producer
else:
    # Names load on first use: `--help` needs no NumPy, and a plugin needs no Kafka client.
    _HOMES = {
        "api.answer": "Answer Extent Guarantee LowerBound",
        "api.baseline": "Baseline WindowSpan",
        "api.batch": "UpdateBatch",
        "api.categories": "Categories",
        "api.hookspecs": "hookimpl",
        "api.keys": "Keys",
        "api.linear": "LinearSketch Part",
        "api.notebook": "create finish solve",
        "api.params": "Params SizedParams",
        "api.sketch": "Input MultiPass Passes Reading Shape Sketch State",
        "api.sparse_matrix": "SparseMatrix",
        "errors": "ConfigError InputError SketchdError",
        "kafka.estimates": "read_estimates",
        "kafka.producer": "Producer",
    }

    def __getattr__(name):
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"sketchd.{module}"), name)
        raise AttributeError(f"module 'sketchd' has no attribute {name!r}")

    def __dir__():
        return __all__

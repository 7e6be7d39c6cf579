"""The same sketches without a broker, on NumPy arrays, SciPy sparse matrices and DataFrames."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from sketchd.api.answer import Answer
from sketchd.api.batch import UpdateBatch
from sketchd.api.categories import MAX_CATEGORIES, Categories
from sketchd.api.fingerprint import InputFingerprint
from sketchd.api.frames import Frame, is_frame
from sketchd.api.registry import SketchType, installed
from sketchd.api.sketch import Input, Shape, Sketch
from sketchd.errors import ConfigError, InputError, suggest

#: Row and column keys, by a matrix's position among the data.
_Keys = dict[int, Sequence[Any]]


def create(
    plugin: str,
    method: str | None = None,
    *,
    seed: int = 0,
    inputs: Sequence[Input | str] | None = None,
    **params: Any,
) -> Sketch[Any]:
    """An empty sketch. `inputs` gives each input's shape, where the method's own will not do.

    `categories` names the columns of a DataFrame whose values each get a column, and
    `max_categories` bounds those values, as on a stream.

    >>> sketch = create("norm", eps=0.05).add(np.eye(100))
    >>> round(sketch.estimate().result["value"])
    10
    """
    categories = _take_categories(params, _type(plugin, method))
    if inputs is None:
        inputs = _own_shapes(plugin, method, Shape.ROWS if categories else Shape.ENTRIES)
    described = [_describe(source, position) for position, source in enumerate(inputs)]
    if categories:
        described = [replace(source, categories=categories) for source in described]
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in params.items()}
    return installed().recipe(plugin, method, plain, int(seed), described).build()


def finish(sketch: Sketch[Any], *data: Any) -> Answer:
    """The sketch's answer. A multi-pass method needs all of its `data` again.

    Give a matrix for each input in order, or any number of `UpdateBatch` objects. They must
    add up to what the sketch holds, under the same keys.
    """
    lent: _Keys = {
        at: sketch._frame_keys.get((at, item.shape), ())
        for at, item in enumerate(data)
        if isinstance(item, np.ndarray)
    }
    batches = _batches(sketch, data, lent) if sketch.passes > 1 else []
    if batches:
        _check_same_data(sketch, batches)
    passes = sketch.replay()
    while True:
        try:
            read = next(passes)
        except StopIteration as done:
            answer: Answer = done.value
            return answer
        if not data:
            return sketch.estimate()  # Raises, and says what to pass.
        for batch in filter(len, batches):
            read(batch)


def solve(plugin: str, *data: Any, method: str | None = None, **options: Any) -> Answer:
    """Sketch whole matrices and answer, in as many passes as the method takes."""
    are_matrices = bool(data) and not isinstance(data[0], UpdateBatch)
    if "inputs" not in options and len(data) > 1 and are_matrices:
        options["inputs"] = _own_shapes(plugin, method)[:1] * len(data)
    elif "inputs" not in options and are_matrices:
        try:
            create(plugin, method, **options)
        except ConfigError:
            # A whole matrix is also whole rows, which a parameter such as an intercept may need.
            options["inputs"] = _own_shapes(plugin, method, Shape.ROWS)
    sketch = create(plugin, method, **options)
    batches = _batches(sketch, data, _shared_keys(data))
    for batch in filter(len, batches):
        sketch.update(batch)  # Unlike `add`, it leaves `finish` nothing to check.
    return finish(sketch, *batches)


def _check_same_data(sketch: Sketch[Any], batches: Sequence[UpdateBatch]) -> None:
    added = sketch._fingerprint
    if added and not added.matches(reduce(InputFingerprint.including, batches, InputFingerprint())):
        raise InputError(
            f"{sketch.plugin}/{sketch.method} reads the data again, and this is not the data that "
            "was added: its keys or values differ, or a part is missing. Pass all of it; if it "
            "was added with keys, pass sketch.as_batch(data, row_keys, col_keys)"
        )


def _type(plugin: str, method: str | None) -> SketchType:
    methods = installed().methods(plugin)
    return methods.get(method or "", next(iter(methods.values())))


def _own_shapes(plugin: str, method: str | None, wanted: Shape = Shape.ENTRIES) -> list[Shape]:
    """The wanted shape if the method takes it, for as few inputs as it needs."""
    type_ = _type(plugin, method)
    return [next(s for s in (wanted, *Shape) if s in type_.accepts)] * type_.arity[0]


def _take_categories(params: dict[str, Any], type_: SketchType) -> Categories | None:
    """Take them out of the parameters, unless the plugin has a parameter of that name."""
    if "categories" not in params or "categories" in type_.params_type.model_fields:
        return None
    fields, limit = params.pop("categories"), params.pop("max_categories", MAX_CATEGORIES)
    names = (fields,) if isinstance(fields, str) else tuple(map(str, fields or ()))
    return Categories(names, limit=limit) if names else None


def _describe(source: Input | str, position: int) -> Input:
    if isinstance(source, Input):
        return source
    if source not in tuple(Shape):
        raise ConfigError(f"inputs: unknown shape {source!r}. {suggest(source, map(str, Shape))}")
    return Input(f"input {position}", Shape(source))


def _batches(sketch: Sketch[Any], data: Sequence[Any], keys: _Keys) -> list[UpdateBatch]:
    return [
        sketch.as_batch(item, *keys.get(at, ()), input=0 if isinstance(item, UpdateBatch) else at)
        for at, item in enumerate(data)
    ]


def _shared_keys(data: Sequence[Any]) -> _Keys:
    """Matrices meet by their rows, so unless all have an index, the frames are keyed by position.

    From three matrices on, columns meet rows too.
    """
    frames = {
        at: Frame.of(item) for at, item in enumerate(data) if len(data) > 1 and is_frame(item)
    }
    if sum(frame.index is not None for frame in frames.values()) == len(data):
        return {}
    shapes = {at: frame.table.shape for at, frame in frames.items()}
    return {at: (range(n), range(d) if len(data) > 2 else None) for at, (n, d) in shapes.items()}

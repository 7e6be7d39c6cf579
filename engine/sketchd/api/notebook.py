"""The same sketches without a broker, on NumPy arrays and SciPy sparse matrices."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from sketchd.api.answer import Answer
from sketchd.api.batch import UpdateBatch
from sketchd.api.fingerprint import InputFingerprint
from sketchd.api.registry import installed
from sketchd.api.sketch import Input, Shape, Sketch
from sketchd.errors import ConfigError, InputError, suggest


def create(
    plugin: str,
    method: str | None = None,
    *,
    seed: int = 0,
    inputs: Sequence[Input | str] | None = None,
    **params: Any,
) -> Sketch[Any]:
    """An empty sketch. `inputs` gives each input's shape, where the method's own will not do.

    >>> sketch = create("norm", eps=0.05).add(np.eye(100))
    >>> round(sketch.estimate().result["value"])
    10
    """
    inputs = _own_shapes(plugin, method) if inputs is None else inputs
    described = [_describe(source, position) for position, source in enumerate(inputs)]
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in params.items()}
    return installed().recipe(plugin, method, plain, int(seed), described).build()


def finish(sketch: Sketch[Any], *data: Any) -> Answer:
    """The sketch's answer. A multi-pass method needs all of its `data` again.

    Give a matrix for each input in order, or any number of `UpdateBatch` objects. They must
    add up to what the sketch holds, under the same keys.
    """
    batches = _batches(sketch, data) if sketch.passes > 1 else []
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
    if "inputs" not in options and len(data) > 1 and not isinstance(data[0], UpdateBatch):
        options["inputs"] = _own_shapes(plugin, method)[:1] * len(data)
    sketch = create(plugin, method, **options)
    batches = _batches(sketch, data)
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


def _own_shapes(plugin: str, method: str | None) -> list[Shape]:
    """Entries if the method takes them, for as few inputs as it needs."""
    methods = installed().methods(plugin)
    type_ = methods.get(method or "", next(iter(methods.values())))
    return [next(s for s in (Shape.ENTRIES, *Shape) if s in type_.accepts)] * type_.arity[0]


def _describe(source: Input | str, position: int) -> Input:
    if isinstance(source, Input):
        return source
    if source not in tuple(Shape):
        raise ConfigError(f"inputs: unknown shape {source!r}. {suggest(source, map(str, Shape))}")
    return Input(f"input {position}", Shape(source))


def _batches(sketch: Sketch[Any], data: Sequence[Any]) -> list[UpdateBatch]:
    return [
        sketch.as_batch(item, input=0 if isinstance(item, UpdateBatch) else position)
        for position, item in enumerate(data)
    ]

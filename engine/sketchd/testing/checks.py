"""The properties that the engine relies on, checked by a sketch's declared capabilities."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sketchd.api.answer import Answer, Extent
from sketchd.api.batch import UpdateBatch
from sketchd.api.notebook import finish
from sketchd.api.params import validate
from sketchd.api.registry import Recipe, SketchType
from sketchd.api.sketch import Input, Shape, Sketch
from sketchd.api.sparse_matrix import SparseMatrix
from sketchd.packing import pack, unpack
from sketchd.testing.baseline_checks import its_baseline_keeps_the_contract
from sketchd.testing.compare import assert_close, assert_plain
from sketchd.testing.samples import Stream, one_entry, sample_stream

# Answers come from factorizations, which magnify the rounding in the state.
ANSWER_TOLERANCE = 1e-6


def check_plugin(type_: SketchType, inputs: Sequence[Input] | None = None, **params: Any) -> None:
    """Raise `AssertionError` unless the sketch type behaves as it declares.

    It is built from its `example` parameters and `params`, for each shape that it accepts.
    """
    checked = validate(type_.params_type, {**type_.example, **params}, type_.plugin)
    shapes = [shape for shape in Shape if shape in type_.accepts]
    choices = [(Input(shape=shape),) * type_.arity[0] for shape in shapes]
    for choice in choices if inputs is None else [tuple(inputs)]:
        recipe = Recipe(type_, checked, 7, choice)
        for check in _checks(recipe):
            try:
                check(recipe, sample_stream(choice))
            except Exception as error:
                name = check.__name__.replace("_", " ")
                raise AssertionError(
                    f"{type_.plugin}/{type_.method} on {choice[0].shape} fails {name!r}: {error}"
                ) from error


def _checks(recipe: Recipe) -> Iterable[Callable[[Recipe, Stream], None]]:
    type_ = recipe.type
    yield from (
        tiny_input_gives_an_answer,
        data_changes_the_answer,
        inputs_are_not_changed,
        order_and_batching_do_not_matter,
        estimating_leaves_the_state,
        restoring_equals_no_interruption,
        a_copy_is_independent,
        it_describes_itself,
    )
    if type_.can_delete:
        yield deleting_gives_the_empty_state
    if type_.can_merge:
        yield merging_equals_one_run
    if type_.can_scale:
        yield scaling_equals_scaled_input
    if replace(recipe, exact_start=True).starts_exact:
        yield the_exact_answer_has_the_same_fields
        yield net_entries_give_the_same_state
    if recipe.baseline() is not None:
        yield its_baseline_keeps_the_contract


def tiny_input_gives_an_answer(recipe: Recipe, stream: Stream) -> None:
    fields = _answer(recipe, stream).result.keys()
    for tiny in ([], one_entry(recipe.inputs)):
        answer = _answer(recipe, tiny)
        assert_plain(answer.result)
        assert answer.result, "the result is empty"
        assert answer.result.keys() <= fields, "the result has fields that real data does not"


def data_changes_the_answer(recipe: Recipe, stream: Stream) -> None:
    answer = _answer(recipe, stream)
    assert_plain(answer.result)
    assert pack(answer.result) != pack(_answer(recipe, []).result), "it equals that of no data"


def inputs_are_not_changed(recipe: Recipe, stream: Stream) -> None:
    before = pack([asdict(batch) for batch in stream])
    _answer(recipe, stream)
    assert pack([asdict(batch) for batch in stream]) == before, "a batch was written to"


def order_and_batching_do_not_matter(recipe: Recipe, stream: Stream) -> None:
    shuffled = [stream[i] for i in np.random.default_rng(1).permutation(len(stream))]
    joined = [
        UpdateBatch.concatenate([batch for batch in shuffled if batch.input == position])
        for position in range(len(recipe.inputs))
    ]
    for other in (shuffled, joined):
        assert_close(_fed(recipe, other).state(), _fed(recipe, stream).state())
        assert_close(
            _answer(recipe, other).result, _answer(recipe, stream).result, ANSWER_TOLERANCE
        )


def estimating_leaves_the_state(recipe: Recipe, stream: Stream) -> None:
    sketch = _fed(recipe, stream)
    before = pack(sketch.state())
    first = copy.deepcopy(finish(sketch, *stream).result)
    assert pack(sketch.state()) == before, "the state changed"
    assert_close(finish(sketch, *stream).result, first)


def restoring_equals_no_interruption(recipe: Recipe, stream: Stream) -> None:
    whole = _fed(recipe, stream)
    for cut in (0, len(stream) // 2):
        resumed = recipe.build()
        resumed.restore(unpack(pack(_fed(recipe, stream[:cut]).state())))
        _feed(resumed, stream[cut:])
        assert_close(resumed.state(), whole.state())
        assert_close(
            finish(resumed, *stream).result, finish(whole, *stream).result, ANSWER_TOLERANCE
        )


def a_copy_is_independent(recipe: Recipe, stream: Stream) -> None:
    sketch = _fed(recipe, stream[::2])
    twin, before = sketch.copy(), pack(sketch.state())
    _feed(sketch, stream[1::2])
    assert pack(twin.state()) == before, "updating the original changed the copy"


def it_describes_itself(recipe: Recipe, stream: Stream) -> None:
    sketch = _fed(recipe, stream)
    promise = sketch.guarantee()
    assert promise.statement and 0 <= promise.delta < 1, f"the guarantee is {promise}"
    assert sketch.memory() >= len(pack(sketch.state())) / 2 - 512, "memory() is below the state"
    assert sketch.memory([Extent(1000, 1000, 10_000)] * len(recipe.inputs)) > 0, "plans no memory"


def deleting_gives_the_empty_state(recipe: Recipe, stream: Stream) -> None:
    sketch = _fed(recipe, stream + [batch.scaled(-1) for batch in reversed(stream)])
    # Sketches with real weights leave rounding behind, in proportion to the values.
    assert_close(sketch.state(), recipe.build().state(), 1e-7)
    assert_plain(finish(sketch, *stream, *(batch.scaled(-1) for batch in stream)).result)


def merging_equals_one_run(recipe: Recipe, stream: Stream) -> None:
    merged, other = _fed(recipe, stream[::2]), _fed(recipe, stream[1::2])
    before = pack(other.state())
    merged.merge(other)
    merged.merge(recipe.build())
    assert_close(merged.state(), _fed(recipe, stream).state())
    assert_close(finish(merged, *stream).result, _answer(recipe, stream).result, ANSWER_TOLERANCE)
    _feed(merged, stream)
    assert pack(other.state()) == before, "the sketch that was merged in changed"


def scaling_equals_scaled_input(recipe: Recipe, stream: Stream) -> None:
    sketch = _fed(recipe, stream)
    sketch.scale(0.25)
    assert_close(sketch.state(), _fed(recipe, [batch.scaled(0.25) for batch in stream]).state())


def the_exact_answer_has_the_same_fields(recipe: Recipe, stream: Stream) -> None:
    sketch: Any = recipe.build()
    for data in ([], one_entry(recipe.inputs), stream):
        result = sketch.exact_answer(_net(recipe, data)).result
        assert_plain(result)
        fields = _answer(recipe, data).result.keys()
        assert result.keys() == fields, f"it has {[*result]}, and the estimate {[*fields]}"


def net_entries_give_the_same_state(recipe: Recipe, stream: Stream) -> None:
    net = [batch for i, matrix in enumerate(_net(recipe, stream)) for batch in matrix.batches(i)]
    assert_close(_fed(recipe, net).state(), _fed(recipe, stream).state())


def _net(recipe: Recipe, stream: Stream) -> list[SparseMatrix]:
    matrices = [SparseMatrix.empty()] * len(recipe.inputs)
    for batch in stream:
        matrices[batch.input] = matrices[batch.input].plus(batch)
    return matrices


def _feed(sketch: Sketch[Any], stream: Stream) -> Sketch[Any]:
    for batch in stream:
        sketch.update(batch)
    return sketch


def _fed(recipe: Recipe, stream: Stream) -> Sketch[Any]:
    return _feed(recipe.build(), stream)


def _answer(recipe: Recipe, stream: Stream) -> Answer:
    return finish(_fed(recipe, stream), *(stream or [UpdateBatch.of([], [], [])]))

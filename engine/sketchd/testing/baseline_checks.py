"""What the engine relies on in a sketch's `Baseline`."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sketchd.api.answer import Answer
from sketchd.api.baseline import Baseline, WindowSpan
from sketchd.api.registry import Recipe
from sketchd.api.sketch import Sketch
from sketchd.packing import pack, unpack
from sketchd.testing.compare import assert_close, assert_plain
from sketchd.testing.samples import Stream

_HOUR = 3_600_000
#: The checks run on a few windows: for an empty baseline, and after most would have warmed up.
_WARM_UP, _CHECKED = 40, 3
_EMPTY = {0, 20, 21, _WARM_UP + 1}

Window = tuple[Sketch[Any], WindowSpan]


def its_baseline_keeps_the_contract(recipe: Recipe, stream: Stream) -> None:
    windows, baseline = list(_windows(recipe, stream)), _new(recipe)
    for first in (0, _WARM_UP):
        _fold(baseline, windows[:first])
        checked = windows[first : first + _CHECKED]
        _assert_twins_go_on_alike(baseline, _new(recipe), checked)
        _assert_steps_agree(baseline.copy(), baseline.copy(), checked, stream)
    assert baseline.memory() >= len(pack(baseline.serialize())) / 2 - 512, "memory() is too low"


def _assert_twins_go_on_alike(
    baseline: Baseline[Any], restored: Baseline[Any], windows: list[Window]
) -> None:
    saved = pack(baseline.serialize())
    restored.restore(unpack(saved))
    twins = copy.deepcopy(baseline), baseline.copy(), restored
    expected, of_copy, of_restored = (_fold(twin, copy.deepcopy(windows)) for twin in twins)
    assert pack(baseline.serialize()) == saved, "a copy's learning changed the original"
    assert of_copy == expected, "a copy answers otherwise"
    assert of_restored == expected, "a restored one answers otherwise"


def _assert_steps_agree(
    stepped: Baseline[Any], observed: Baseline[Any], windows: list[Window], stream: Stream
) -> None:
    for window, span in copy.deepcopy(windows):
        sums, before = pack(window.state()), pack(stepped.serialize())
        assert_plain(stepped.compare(window, replace(span, final=False)).result)
        assert_plain(result := stepped.compare(window, span).result)
        assert result.keys() >= stepped.scores, "the result lacks one of its `scores`"
        assert pack(stepped.serialize()) == before, "`compare` changed the baseline"
        stepped.learn(window, span)
        assert_close(observed.observe(window, span, learn=True).result, result)
        assert pack(window.state()) == sums, "the window was changed"
        learned = pack(observed.serialize())
        window.update(stream[0])
        assert pack(observed.serialize()) == learned, "it shares an array with the window"


def _new(recipe: Recipe) -> Baseline[Any]:
    baseline = recipe.baseline()
    assert baseline is not None
    return baseline


def _windows(recipe: Recipe, stream: Stream) -> Iterator[Window]:
    """Each holds a few of the stream's pieces, or none."""
    rng = np.random.default_rng(2)
    for index in range(_WARM_UP + _CHECKED):
        window = recipe.build()
        for piece in () if index in _EMPTY else rng.choice(len(stream), 3):
            window.update(stream[piece])
        yield window, WindowSpan(index * _HOUR, (index + 1) * _HOUR, _HOUR)


def _fold(baseline: Baseline[Any], windows: list[Window]) -> bytes:
    answers: list[Answer] = [baseline.observe(*window, learn=True) for window in windows]
    return pack([vars(answer) for answer in answers])

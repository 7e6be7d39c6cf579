"""What the engine relies on in a sketch's `Baseline`."""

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
#: Enough for most baselines to warm up. The checks that branch do so at `_BRANCH`.
_WINDOWS, _BRANCH = 56, 48
_EMPTY = {0, 20, 21, 51}

Window = tuple[Sketch[Any], WindowSpan]


def observing_gives_what_comparing_does(recipe: Recipe, stream: Stream) -> None:
    observed, stepped = _new(recipe), _new(recipe)
    for window, span in _windows(recipe, stream):
        sums, learned = pack(window.state()), pack(stepped.serialize())
        assert_plain(stepped.compare(window, replace(span, final=False)).result)
        answer = stepped.compare(window, span)
        assert_plain(answer.result)
        assert answer.result.keys() >= stepped.scores, "the result lacks one of its `scores`"
        assert pack(stepped.serialize()) == learned, "`compare` changed the baseline"
        stepped.learn(window, span)
        assert_close(observed.observe(window, span, learn=True).result, answer.result)
        assert pack(window.state()) == sums, "the window was changed"


def a_restored_baseline_and_a_copy_go_on_alike(recipe: Recipe, stream: Stream) -> None:
    windows = list(_windows(recipe, stream))
    for cut in (0, _BRANCH):
        original, restored = _new(recipe), _new(recipe)
        _fold(original, windows[:cut])
        twin, saved = original.copy(), pack(original.serialize())
        restored.restore(unpack(saved))
        expected = _fold(original, windows[cut:])
        assert pack(twin.serialize()) == saved, "learning changed the copy"
        assert _fold(twin, windows[cut:]) == expected, "the copy answers otherwise"
        assert _fold(restored, windows[cut:]) == expected, "the restored one answers otherwise"
    assert original.memory() >= len(pack(original.serialize())) / 2 - 512, "memory() is too low"


def a_baseline_keeps_nothing_of_a_window(recipe: Recipe, stream: Stream) -> None:
    baseline = _new(recipe)
    for window, span in _windows(recipe, stream):
        baseline.observe(window, span, learn=span.start < _BRANCH * _HOUR)
        learned = pack(baseline.serialize())
        window.update(stream[0])
        assert pack(baseline.serialize()) == learned, "it shares an array with the window"


BASELINE_CHECKS = (
    observing_gives_what_comparing_does,
    a_restored_baseline_and_a_copy_go_on_alike,
    a_baseline_keeps_nothing_of_a_window,
)


def _new(recipe: Recipe) -> Baseline[Any]:
    baseline = recipe.baseline()
    assert baseline is not None
    return baseline


def _windows(recipe: Recipe, stream: Stream) -> Iterator[Window]:
    """Each holds a few of the stream's pieces, or none."""
    rng = np.random.default_rng(2)
    for index in range(_WINDOWS):
        window = recipe.build()
        for piece in () if index in _EMPTY else rng.choice(len(stream), 3):
            window.update(stream[piece])
        yield window, WindowSpan(index * _HOUR, (index + 1) * _HOUR, _HOUR)


def _fold(baseline: Baseline[Any], windows: list[Window]) -> bytes:
    answers: list[Answer] = [baseline.observe(*window, learn=True) for window in windows]
    return pack([vars(answer) for answer in answers])

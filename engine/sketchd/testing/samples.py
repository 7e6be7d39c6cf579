"""Small seeded streams of any shape, for checks that hold on any data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.sketch import Input, Shape

Stream = list[UpdateBatch]
#: Integer and text keys. Rows and columns share them, so that inputs can be chained.
KEYS = [*map(str, range(12)), "042", "-7", "naïve", "<b>", *(f"key {i}" for i in range(8))]


def sample_stream(inputs: Sequence[Input], seed: int = 0) -> list[UpdateBatch]:
    """Integer updates in the smallest pieces that each input's shape allows."""
    rng = np.random.default_rng(seed)
    pieces: list[UpdateBatch] = []
    for position, source in enumerate(inputs):
        cols = ["0"] if source.shape is Shape.VECTOR else list(source.columns or KEYS)
        # Unequal columns keep singular values apart, and wide values keep sums from tying.
        matrix = rng.integers(-999, 1000, (len(KEYS), len(cols))) * (1 + np.arange(len(cols)))
        by_column = source.shape is Shape.COLUMNS
        whole = UpdateBatch.from_matrix(matrix, KEYS, cols, by_column=by_column, input=position)
        if source.shape in (Shape.ROWS, Shape.COLUMNS):
            bounds, _ = whole.lines
            pieces += map(whole.__getitem__, map(slice, bounds[:-1], bounds[1:]))
        else:
            # Every entry arrives in two parts, as a later correction would bring it.
            part = rng.integers(-999, 1000, len(whole)).astype(np.float64)
            for values in (part, whole.values - part):
                entries = replace(whole, values=values, marks=None)
                groups = np.array_split(rng.permutation(len(whole)), 12)
                pieces += [entries[group] for group in groups]
    return pieces


def one_entry(inputs: Sequence[Input]) -> list[UpdateBatch]:
    """A single update for each input."""
    return [
        UpdateBatch.from_matrix([[3.0 + i]], ["0"], (source.columns or ["0"])[:1], input=i)
        for i, source in enumerate(inputs)
    ]

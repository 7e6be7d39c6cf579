"""Chooses the keys under which a frame is added to a sketch."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.frames import Frame, is_frame, unique_or_none, warn
from sketchd.api.key_ids import INTEGER
from sketchd.api.keys import Keys
from sketchd.errors import InputError

if TYPE_CHECKING:
    from sketchd.api.sketch import Sketch

Given = Keys | Iterable[Any] | None


def keyed_matrix(
    sketch: Sketch[Any], data: Any, row_keys: Given, col_keys: Given, input: int
) -> tuple[Any, Any, Any]:
    """A frame's numbers and keys: those that are given, or else its labels, or else positions."""
    source, frame = sketch.inputs[input], Frame.of(data)
    if isinstance(row_keys, str) and row_keys in (frame.names or ()):
        frame = frame.indexed_by(row_keys)
        row_keys = frame.row_keys()
    elif row_keys is None and sketch.uses_row_keys:
        fix = "To add up the rows that share a label, pass row_keys=frame.index"
        row_keys = unique_or_none(frame.row_keys(), "index", fix)

    fields = source.categories.fields if source.categories else ()
    categories = [frame.category(field) for field in fields]
    frame = frame.without(fields)
    if col_keys is None:
        col_keys = _column_keys(frame.names, source.listed, sketch.named_columns)
    matrix = frame.numbers()
    if categories:
        numbers = Keys.of(range(matrix.shape[1]) if col_keys is None else col_keys)
        matrix, col_keys = _with_categories(matrix, numbers, categories)
    return matrix, row_keys, col_keys


def _column_keys(labels: list[str] | None, listed: tuple[str, ...], named: list[str]) -> Given:
    """`listed` are the input's columns, if any, and `named` those that parameters refer to."""
    if listed:
        return labels if labels and sorted(labels) == sorted(listed) else listed
    if labels is None:
        return None
    positions = [str(at) for at in range(len(labels))]
    by_position = [name for name in named if name in positions]
    if by_position and not set(named).difference(positions).intersection(labels):
        if moved := [n for n in by_position if n in labels and labels[int(n)] != n]:
            warn(
                f"{moved[0]} is both a position and another column's label, and is taken as the "
                "position. To mean the label, pass col_keys=frame.columns"
            )
        return None
    return unique_or_none(Keys.of(labels), "list of columns", "Rename them, or pass col_keys")


def _with_categories(matrix: Any, numbers: Keys, categories: list[Keys]) -> tuple[Any, Keys]:
    """The rows with a 1 in the column of each value, and the keys of all the columns."""
    from scipy import sparse

    count, width = matrix.shape
    if len(numbers) != width:
        raise InputError(f"the frame has {width} columns of numbers, and needs as many col_keys")
    values, codes = Keys.concatenate(categories).distinct
    places = np.c_[
        np.tile(np.arange(width), (count, 1)), width + codes.reshape(len(categories), -1).T
    ]
    cells = np.c_[matrix, np.ones((count, len(categories)))]
    starts, shape = np.arange(count + 1) * cells.shape[1], (count, width + len(values))
    rows = sparse.csr_array((cells.ravel(), places.ravel(), starts), shape)
    return rows, Keys.concatenate([numbers, values])


@dataclass(frozen=True)
class DefaultKeys:
    """Which inputs `add` has keyed by position or by label, where it was given no keys.

    Rows that are numbered twice, or numbered here and labelled there, do not meet as the caller
    expects. No answer would show that, so `including` warns.
    """

    numbered_rows: frozenset[int] = frozenset()
    labelled_rows: frozenset[int] = frozenset()
    numbered_cols: frozenset[int] = frozenset()
    labelled_cols: frozenset[int] = frozenset()
    #: For each input, a hash of the column names of each frame whose index was 0, 1, 2 and so on.
    counted_from_zero: frozenset[tuple[int, int]] = frozenset()
    #: The same for each frame of whole rows.
    row_layouts: frozenset[tuple[int, int]] = frozenset()

    def including(
        self, data: Any, batch: UpdateBatch, rows: bool, cols: bool, *, is_removal: bool
    ) -> DefaultKeys:
        """`rows` and `cols` say on which sides the keys were left to the default, and matter."""
        frame, after, input = Frame.of(data) if is_frame(data) else None, self, {batch.input}
        if rows and frame and frame.index is not None:
            if not _are_positions(batch.rows):
                after = replace(after, labelled_rows=self.labelled_rows | input)
            elif frame.names and not is_removal:
                columns = {(batch.input, hash(frozenset(frame.names)))}
                if columns & self.counted_from_zero:
                    warn(
                        "this frame's index starts from 0 as an earlier one's did, so its rows add "
                        "to those. Pass row_keys: a range for new rows, or else frame.index"
                    )
                after = replace(after, counted_from_zero=self.counted_from_zero | columns)
        elif rows:
            if frame and input & self.numbered_rows and not is_removal:
                warn(
                    "this frame has no index, so its rows are numbered from 0 and add to the rows "
                    "before it. If they are new rows, pass row_keys: a range, or a column's name"
                )
            after = replace(after, numbered_rows=self.numbered_rows | input)
        if cols and frame and not _are_positions(batch.cols):
            after = replace(after, labelled_cols=self.labelled_cols | input)
        elif cols:
            after = replace(after, numbered_cols=self.numbered_cols | input)
        return self.merged(after)

    def including_whole_rows(self, data: Any, input: int) -> DefaultKeys:
        """A whole row has 0 in each column that it lacks, and no later frame can fill that in."""
        layout = input, hash(frozenset(Frame.of(data).names or ()))
        if layout not in self.row_layouts and input in dict(self.row_layouts):
            warn(
                "this frame's columns differ from an earlier one's, and a row has 0 in each column "
                "that it lacks. If that is meant, pass col_keys"
            )
        return replace(self, row_layouts=self.row_layouts | {layout})

    def merged(self, other: DefaultKeys) -> DefaultKeys:
        after = DefaultKeys(*map(frozenset.union, vars(self).values(), vars(other).values()))
        for side in after._mixed() - self._mixed():
            warn(
                f"a frame's labels and another matrix's positions are both used as {side}, so the "
                f"two do not line up. Pass {side} with the one that has no labels"
            )
        return after

    def _mixed(self) -> set[str]:
        """Inputs share their rows, but each has its own columns."""
        sides = {
            "row_keys": self.numbered_rows and self.labelled_rows,
            "col_keys": self.numbered_cols & self.labelled_cols,
        }
        return {side for side, is_mixed in sides.items() if is_mixed}


def _are_positions(keys: Keys) -> bool:
    distinct = keys.distinct[0]
    return bool((distinct.spans == INTEGER).all() and (distinct.ids == range(len(distinct))).all())

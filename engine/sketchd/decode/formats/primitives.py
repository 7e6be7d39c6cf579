"""Bare values, as Kafka's Java serializers for strings and numbers write them."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sketchd.decode.columns import FLOAT, INT, MISSING, OTHER, Columns
from sketchd.decode.formats.compiled.parsed import Parsed
from sketchd.decode.formats.compiled.text import text_cells
from sketchd.log.messages import VALUE_AT, VALUE_SIZE, Messages
from sketchd.native import Bytes, Ints

_DTYPES: dict[str, np.dtype[Any]] = {
    "int": np.dtype(">i4"),
    "long": np.dtype(">i8"),
    "float": np.dtype(">f4"),
    "double": np.dtype(">f8"),
}
#: The type that a format is mistaken for, and the sizes that its cells then have as doubles.
#: An ordinary integer reads as a tiny float, and an ordinary double as a long above 4e18.
_MISTAKEN = {
    "float": ("int", 0, 1e-30),
    "double": ("long", 0, 1e-300),
    "long": ("double", 1e-9, 1e18),
}


def load_primitive(format: str, data: bytes) -> Any:
    if format == "string":
        return data.decode(errors="surrogateescape")
    if len(data) != _DTYPES[format].itemsize:
        raise ValueError(wrong_size(format, len(data)))
    return np.frombuffer(data, _DTYPES[format]).item()


def wrong_size(format: str, size: int) -> str:
    fitting = [repr(name) for name, dtype in _DTYPES.items() if dtype.itemsize == size]
    advice = f"; it may be {' or '.join(fitting)}" if fitting else ""
    return f"it has {size} bytes, not the {_DTYPES[format].itemsize} of a Java {format}{advice}"


def mistaken_type(format: str, cells: Ints) -> dict[str, int]:
    """As `DecodeStats.suspects`: amounts whose bytes are far likelier to be of another type."""
    if format not in _MISTAKEN:
        return {}
    other, low, high = _MISTAKEN[format]
    sizes = np.abs(cells.view(np.float64))
    with np.errstate(invalid="ignore"):
        count = int(np.count_nonzero((sizes > low) & (sizes < high)))
    said = f'have a value that is implausible as a Java {format}; try format = "{other}"'
    return {said: count} if count else {}


def primitive_cells(format: str, data: Bytes, starts: Ints, sizes: Ints) -> tuple[Bytes, Ints]:
    """The kinds and cells of many values. A size of -1 gives MISSING, and a misfit OTHER."""
    if format == "string":
        return text_cells(data, starts, sizes)
    dtype = _DTYPES[format]
    fits = sizes == dtype.itemsize
    kinds = np.where(sizes < 0, MISSING, OTHER).astype(np.uint8)
    cells = np.zeros(len(sizes), np.int64)
    if fits.any():
        numbers = sliding_window_view(data, dtype.itemsize)[starts[fits]].view(dtype).ravel()
        kinds[fits] = FLOAT if dtype.kind == "f" else INT
        with np.errstate(invalid="ignore"):  # A signalling NaN is refused later.
            cells[fits] = numbers.astype(float).view(np.int64) if dtype.kind == "f" else numbers
    return kinds, cells


class PrimitiveParser:
    """Reads whole fetches of bare values, as `CompiledParser` does records.

    Args:
        format: One of `PRIMITIVE_FORMATS`.
        reads_value: Whether `@value` is a field. If not, messages are only checked and counted.
        max_bytes: Longer messages are left to the library, which refuses them.
    """

    def __init__(self, format: str, reads_value: bool, max_bytes: int) -> None:
        self._format, self._width, self._max_bytes = format, int(reads_value), max_bytes

    def __call__(self, messages: Messages) -> Parsed:
        starts, sizes = (messages.table[:, column].copy() for column in (VALUE_AT, VALUE_SIZE))
        kinds, cells = primitive_cells(self._format, messages.data, starts, sizes)
        missed = (kinds == MISSING) | (kinds == OTHER) | (sizes > self._max_bytes)
        kinds, cells = kinds[None][: self._width], cells[None][: self._width]
        columns = Columns(kinds, cells, np.arange(len(messages)), messages.data)
        return Parsed(columns[~missed] if missed.any() else columns, missed)

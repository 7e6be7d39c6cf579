"""From a query's output columns to `Columns`."""

from typing import Any

import numpy as np
import pyarrow as pa

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import FALSE, FLOAT, INT, NULL, OTHER, TEXT, TRUE, Columns
from sketchd.errors import ConfigError
from sketchd.log.messages import as_bytes
from sketchd.native import Floats, Ints

_TEXT = "CAST($it AS VARCHAR)"
_ISO = f"replace({_TEXT}, ' ', 'T')"
_INTEGERS = ("tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger")
_CONVERSIONS = {
    **dict.fromkeys((*_INTEGERS, "null", '"null"'), "CAST($it AS BIGINT)"),
    **dict.fromkeys(("float", "double"), "CAST($it AS DOUBLE)"),
    # As text, wide numbers lose no digit when they are keys.
    **dict.fromkeys(("ubigint", "hugeint", "uhugeint", "bignum"), _TEXT),
    **dict.fromkeys(("varchar", "uuid", "enum", "date", "time", "interval", "bit"), _TEXT),
    **dict.fromkeys(("timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"), _ISO),
    "timestamp with time zone": f"{_ISO} || ':00'",
    "decimal": f"if($it = trunc($it), CAST(trunc($it) AS VARCHAR), {_TEXT})",
    "boolean": "$it",
}


def conversion(name: str, type: Any) -> str:
    """SQL that turns $it, an output column, into BIGINT, DOUBLE, BOOLEAN or VARCHAR."""
    if str(type) == "JSON":
        return "$it ->> '$'"
    if type.id not in _CONVERSIONS:
        raise ConfigError(
            f"the column {name!r} is a {type!s:.80}, but the stream needs a single number, "
            "text or time. UNNEST a list, select a struct's field, or cast it"
        )
    return _CONVERSIONS[type.id]


def to_columns(parts: list[Any], width: int, owners: Ints, signs: Floats | None) -> Columns:
    """The rows of Arrow tables, whose first `width` columns are the converted ones."""
    kinds = np.empty((width, len(owners)), np.uint8)
    cells, text, start = np.zeros(kinds.shape, np.int64), bytearray(), 0
    for batch in (batch for part in parts for batch in part.to_batches() if len(batch)):
        rows = slice(start, start := start + len(batch))
        for slot, column in enumerate(batch.columns[:width]):
            kinds[slot, rows], cells[slot, rows] = _cells(column, text)
            if column.null_count:
                kinds[slot, rows][column.is_null().to_numpy(zero_copy_only=False)] = NULL
    if (owners[1:] < owners[:-1]).any():
        order = np.argsort(owners, kind="stable")
        kinds, cells, owners = kinds.take(order, 1), cells.take(order, 1), owners[order]
        signs = None if signs is None else signs[order]
    return Columns(kinds, cells, owners, as_bytes(text), signs)


def _cells(column: Any, text: bytearray) -> tuple[Any, Any]:
    if column.type == pa.bool_():
        return np.where(column.fill_null(False).to_numpy(zero_copy_only=False), TRUE, FALSE), 0
    words = np.frombuffer(column.buffers()[1], np.int64)[column.offset :]
    if column.type != pa.large_string():
        return INT if column.type == pa.int64() else FLOAT, words[: len(column)]
    offsets = words[: len(column) + 1]
    starts, sizes = offsets[:-1] - offsets[0] + len(text), np.diff(offsets)
    text += memoryview(column.buffers()[2] or b"")[offsets[0] : offsets[-1]]
    return np.where(sizes <= SPAN_MASK, TEXT, OTHER), starts << SPAN_BITS | sizes

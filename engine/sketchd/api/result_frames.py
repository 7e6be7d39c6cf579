"""Turns a field of a result into a labelled table. It goes by shape, so it suits any plugin."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sketchd.api.key_ids import INTEGER
from sketchd.api.keys import Keys
from sketchd.errors import InputError, suggest

#: For an array in a result, the field that holds the keys along each axis. None numbers an axis.
Axes = Mapping[str, tuple[str | None, ...]]


class _Table(NamedTuple):
    columns: dict[str, Any]
    keys: Sequence[str] | None = None


def to_frame(result: Mapping[str, Any], axes: Axes, fields: Sequence[str], backend: str) -> Any:
    import narwhals as nw

    if backend not in (backends := ("pandas", "polars", "pyarrow")):
        raise InputError(f"backend: unknown {backend!r}. {suggest(backend, backends)}")
    tables = [_table(result, axes, field) for field in fields or _default_fields(result)]
    keys = tables[0].keys
    columns = {name: column for table in tables for name, column in table.columns.items()}
    lengths = {len(column) for column in columns.values()}
    is_aligned = len(lengths) <= 1 and all(table.keys == keys for table in tables)
    if not is_aligned or len(columns) < sum(len(table.columns) for table in tables):
        raise InputError(f"{' and '.join(fields)} do not fit in one table; convert each on its own")
    label = "key"
    while label in columns:
        label += "_"
    if keys is not None:
        columns = {label: _plain(keys), **columns}
    try:
        frame = nw.from_dict(columns, backend=backend)
    except ImportError:
        raise InputError(
            f"{backend} is not installed; install it, or set backend='pyarrow'"
        ) from None
    return (frame if keys is None else nw.maybe_set_index(frame, label)).to_native()


def _default_fields(result: Mapping[str, Any]) -> list[str]:
    """The first field, and if that is one number, all such."""
    plain = [name for name, value in result.items() if not _is_collection(value)]
    first = list(result)[:1]
    return plain if first == plain[:1] else first


def _table(result: Mapping[str, Any], axes: Axes, field: str) -> _Table:
    if field not in result:
        raise InputError(f"the result has no field {field!r}. {suggest(field, result)}")
    value = result[field]
    if field in axes and value is None:
        raise InputError(f"this answer has no {field!r}; see its other fields and its warnings")
    if not _is_collection(value):
        return _Table({field: [value]})
    if isinstance(value, Mapping):
        inner = {name: each for name, each in value.items() if isinstance(each, Mapping)}
        columns = inner or {field: value}
        keys = list(dict.fromkeys(key for column in columns.values() for key in column))
        return _Table({name: [*map(column.get, keys)] for name, column in columns.items()}, keys)
    if len(value) and isinstance(value[0], Mapping):
        records = [flat for at, record in enumerate(value) for flat in _flattened(at, record)]
        names = dict.fromkeys(name for record in records for name in record)
        return _Table({name: [record.get(name) for record in records] for name in names})
    array = np.asarray(value)
    down, across = (name and result[name] for name in (*axes.get(field, ()), None, None)[:2])
    if array.ndim == 1:
        return _Table({field: array}, down)
    return _Table(dict(zip(across or map(str, range(array.shape[1])), array.T, strict=True)), down)


def _flattened(number: int, record: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """A factor, which has a list of keys for each side, becomes a record for each key."""
    if not all(isinstance(side, list) for side in record.values()):
        return [record]
    return [{"factor": number, "side": s, **item} for s, items in record.items() for item in items]


def _is_collection(value: Any) -> bool:
    return isinstance(value, Mapping | list | np.ndarray)


def _plain(names: Sequence[str]) -> Any:
    """Integers if they all are, so that the table joins with the frame that they came from."""
    keys = Keys.of(names)
    return keys.ids if (keys.spans == INTEGER).all() else list(names)

"""Arrow columns as the plain values that a message holds."""

from itertools import accumulate, pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types


def plain_values(array: Any) -> list[Any]:
    """Structs and maps become dicts. Decimals, dates and times become text, which loses nothing."""
    kind = array.type
    if types.is_dictionary(kind):
        return plain_values(array.dictionary_decode())
    if isinstance(kind, pa.UuidType):
        return [value and str(value) for value in array.to_pylist()]
    if isinstance(kind, pa.Bool8Type):
        return plain_values(array.storage.cast(pa.bool_()))
    if isinstance(kind, pa.BaseExtensionType):
        return plain_values(array.storage)
    if types.is_struct(kind):
        names, columns = [field.name for field in kind], map(plain_values, array.flatten())
        structs = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
        return _with_nulls(array, structs)
    if types.is_map(kind):
        entries = array.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        return [pairs and _as_dict(pairs) for pairs in _lists(entries, empty=dict)]
    if types.is_nested(kind):
        return _lists(array)
    return _scalars(array)


def _lists(array: Any, empty: Any = list) -> list[Any]:
    items = plain_values(array.flatten())
    lengths = pc.list_value_length(array).fill_null(0).to_pylist()
    lists = [items[a:b] or empty() for a, b in pairwise(accumulate(lengths, initial=0))]
    return _with_nulls(array, lists)


def _as_dict(pairs: list[dict[str, Any]]) -> dict[str, Any]:
    return {str(key): value for key, value in map(dict.values, pairs)}


def _with_nulls(array: Any, values: list[Any]) -> list[Any]:
    if not array.null_count:
        return values
    return [v if ok else None for v, ok in zip(values, array.is_valid().to_pylist(), strict=True)]


def _scalars(array: Any) -> list[Any]:
    kind = array.type
    if types.is_decimal(kind):
        # 7.00 is the key 7. Arrow writes a zero with many places as 0E-8.
        array = pc.replace_substring_regex(array.cast(pa.string()), r"\.0+$|^(0)E-\d+$", r"\1")
    elif types.is_timestamp(kind):
        # Without its zone a timestamp prints as UTC, and needs no zone database.
        text = array.cast(pa.timestamp(kind.unit)).cast(pa.string())
        text = pc.replace_substring(text, " ", "T", max_replacements=1)
        array = pc.binary_join_element_wise(text, "Z" if kind.tz else "", "")
    elif types.is_date(kind) or types.is_time(kind):
        array = array.cast(pa.string())
    elif types.is_duration(kind):
        array = array.cast(pa.int64())
    elif types.is_float16(kind):
        array = array.cast(pa.float64())
    try:
        values: list[Any] = array.to_pylist()
    except UnicodeDecodeError:
        values = array.cast(pa.large_binary()).to_pylist()
    # Older writers store text as bare bytes. What is not UTF-8 stays bytes, and is no key.
    return list(map(_text, values)) if bytes in set(map(type, values)) else values


def _text(value: bytes | None) -> str | bytes | None:
    try:
        return None if value is None else value.decode()
    except UnicodeDecodeError:
        return value

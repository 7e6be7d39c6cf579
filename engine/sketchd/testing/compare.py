"""Comparison of nested states and results."""

from typing import Any

import numpy as np


def assert_close(actual: Any, expected: Any, tolerance: float = 1e-9, path: str = "") -> None:
    """Assert equal structure, and floats equal within `tolerance` of their array's largest."""
    if isinstance(expected, dict):
        assert isinstance(actual, dict), f"{path}: {actual!r} is not a dict"
        assert actual.keys() == expected.keys(), f"{path}: keys {[*actual]} != {[*expected]}"
        for key in expected:
            assert_close(actual[key], expected[key], tolerance, f"{path}.{key}")
    elif _is_numeric(expected) and _is_numeric(actual):
        got, wanted = np.asarray(actual), np.asarray(expected)
        assert got.shape == wanted.shape, f"{path}: shape {got.shape} != {wanted.shape}"
        if wanted.dtype.kind == "f" and wanted.size:
            gap = np.abs(got - wanted).max()
            assert gap <= tolerance * max(np.abs(wanted).max(), 1), f"{path}: off by {gap:g}"
        else:
            assert np.array_equal(got, wanted), f"{path}: {got} != {wanted}"
    elif isinstance(expected, list | tuple):
        assert len(actual) == len(expected), f"{path}: length {len(actual)} != {len(expected)}"
        for position, pair in enumerate(zip(actual, expected, strict=True)):
            assert_close(*pair, tolerance, f"{path}[{position}]")
    else:
        assert actual == expected, f"{path}: {actual!r} != {expected!r}"


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(isinstance(item, float) for item in value)
    return isinstance(value, np.ndarray | np.number | float | int)


def assert_plain(value: Any, path: str = "result") -> None:
    if isinstance(value, dict):
        for key, inner in value.items():
            assert isinstance(key, str), f"{path} has the key {key!r}, which is not a string"
            assert_plain(inner, f"{path}.{key}")
    elif isinstance(value, list | tuple):
        for inner in value:
            assert_plain(inner, f"{path}[]")
    elif not (value is None or isinstance(value, str)):
        assert np.isfinite(value).all(), f"{path} is not finite"

"""Runs a kernel's own source as Python, which for a few items is quicker than compiling it.

Numbers go in as NumPy scalars, so that integers wrap and floats overflow as in compiled code.
"""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, Literal

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from sketchd import native, simd

U = np.uint64


def interpreted(kernel: Any) -> Callable[..., Any]:
    """A function that takes and returns what the kernel does, and compiles nothing."""
    function = _in_python(kernel)

    def run(*args: Any) -> Any:
        with np.errstate(all="ignore"):
            return _as_python(function(*map(_as_numpy, args)))

    return run


@cache
def _in_python(kernel: Any) -> Callable[..., Any]:
    """The kernel's function, with the compiled names that it uses bound to Python ones."""
    source = kernel.py_func
    scope = dict(source.__globals__)
    for name in scope.keys() & source.__code__.co_names:
        if hasattr(scope[name], "py_func"):
            scope[name] = _in_python(scope[name])
        elif callable(scope[name]):
            scope[name] = _INTRINSICS.get(scope[name], scope[name])
    return FunctionType(source.__code__, scope, argdefs=source.__defaults__)


def _as_numpy(value: Any) -> Any:
    if type(value) is int:
        return np.int64(value) if value < 2**63 else U(value)
    return np.float64(value) if type(value) is float else value


def _as_python(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_as_python, value))
    return value.item() if isinstance(value, np.generic) else value


def _load(size: int, order: Literal["little", "big"]) -> Callable[[native.Bytes, int], np.int64]:
    return lambda data, at: np.int64(
        int.from_bytes(data.data[at : at + size], order, signed=size == 8)
    )


def _non_ascii(data: native.Bytes, at: int) -> np.int64:
    return np.int64(((data[at : at + simd.WIDTH] >= 0x80) << np.arange(simd.WIDTH)).sum())


_INTRINSICS: dict[Any, Callable[..., Any]] = {
    native.byte: lambda data, at: np.int64(data[at]),
    native.le32: _load(4, "little"),
    native.le64: _load(8, "little"),
    native.be16: _load(2, "big"),
    native.be32: _load(4, "big"),
    native.be64: _load(8, "big"),
    native.prefetch: lambda data, at: None,
    native.rarely: bool,
    native.select: lambda condition, a, b: a if condition else b,
    native.multiply_wide: lambda a, b: tuple(map(U, divmod(int(a) * int(b), 2**64))),
    simd.non_ascii: _non_ascii,
    leading_zeros: lambda word: U(64 - int(word).bit_length()),
    trailing_zeros: lambda word: U((int(word) & -int(word) or 2**64).bit_length() - 1),
}

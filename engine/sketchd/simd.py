"""Tests of 32 bytes at once, for compiled code. Each gives a bit for each byte, the first lowest.

LLVM turns them into the processor's vector instructions, or into plain ones where it has none.
They check no bound: all 32 bytes must exist.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from sketchd.native import Bytes, leaf, rarely

WIDTH = 32
_VECTOR = ir.VectorType(ir.IntType(8), WIDTH)


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [at])


def _load(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=1)


def _bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))


def _each(char: int) -> Any:
    return ir.Constant(_VECTOR, [char] * WIDTH)


def _byte_test(test: Callable[[Any, Any], Any]) -> Callable[[Bytes, int], int]:
    def typed(_: Any, data: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            chars = _load(builder, _address(context, builder, signature.args[0], *args))
            return _bits(builder, test(builder, chars))

        return types.int64(data, types.int64), generate

    return cast(Callable[[Bytes, int], int], intrinsic(typed))


def _is_special(builder: Any, chars: Any) -> Any:
    quotes, backslashes = (builder.icmp_signed("==", chars, _each(char)) for char in b'"\\')
    # As signed numbers, bytes outside ASCII are below the space too.
    return builder.or_(builder.or_(quotes, backslashes), builder.icmp_signed("<", chars, _each(32)))


def _is_not_digit(builder: Any, chars: Any) -> Any:
    return builder.icmp_unsigned(">", builder.sub(chars, _each(ord("0"))), _each(9))


def _is_not_ascii(builder: Any, chars: Any) -> Any:
    return builder.icmp_signed("<", chars, _each(0))


#: Marks quotes, backslashes, control characters and bytes outside ASCII.
special_chars = _byte_test(_is_special)
non_digits = _byte_test(_is_not_digit)
non_ascii = _byte_test(_is_not_ascii)


def _differences(_: Any, left: Any, left_at: Any, right: Any, right_at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sides = (_address(context, builder, signature.args[i], *args[i : i + 2]) for i in (0, 2))
        return _bits(builder, builder.icmp_signed("!=", *(_load(builder, side) for side in sides)))

    return types.int64(left, types.int64, right, types.int64), generate


#: Marks the bytes in which two arrays differ, each from its own position.
differences: Callable[[Bytes, int, Bytes, int], int] = intrinsic(_differences)


def _copy(_: Any, target: Any, target_at: Any, source: Any, source_at: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, start = (
            _address(context, builder, signature.args[i], *args[i : i + 2]) for i in (0, 2)
        )
        cgutils.raw_memcpy(builder, to, start, args[4], target.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(target, types.int64, source, types.int64, types.int64), generate


#: C's memcpy, for flat arrays of one type: (target, its position, source, its position, count).
copy_items: Callable[[Any, int, Any, int, int], None] = intrinsic(_copy)


@leaf
def copy_text(target: Bytes, to: int, source: Bytes, start: int, size: int) -> None:
    """As `copy_items`, but it may write `WIDTH` bytes, since a fixed size needs no call."""
    if rarely(size > WIDTH) or rarely(start + WIDTH > len(source)):
        copy_items(target, to, source, start, size)
    else:
        copy_items(target, to, source, start, WIDTH)


@leaf
def first_set(marks: int) -> int:
    """The position of the first byte that is marked, or `WIDTH`."""
    return int(np.int64(trailing_zeros(marks | 1 << WIDTH)))

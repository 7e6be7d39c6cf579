"""What compiled code stands on: the Numba decorators, and loads that Numba does not offer.

The loads check no bound. Their callers do, once per field rather than once per byte.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

#: For testing eight bytes at once: a 1 in each, and the top bit of each.
EACH_BYTE, HIGH_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a hot loop. It is cached on disk and runs without the GIL."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def leaf(function: F) -> F:
    """Compile a step that allocates nothing, to be inlined into the loops that call it.

    Arrays are passed without reference counting, which would cost more than the step itself.
    """
    options = {"cache": True, "nogil": True, "error_model": "numpy", "forceinline": True}
    return cast(F, numba.njit(_nrt=False, **options)(function))


def routine(function: F) -> F:
    """Like `leaf`, but kept apart from its callers, so its loop has the registers to itself."""
    options = {"cache": True, "nogil": True, "error_model": "numpy"}
    return cast(F, numba.njit(_nrt=False, **options)(function))


def _load(bits: int, *, big_endian: bool = False) -> Callable[[Bytes, int], int]:
    def typed(_: Any, data: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            array = context.make_array(signature.args[0])(context, builder, args[0])
            address = builder.gep(array.data, [args[1]])
            word = builder.load(builder.bitcast(address, ir.IntType(bits).as_pointer()), align=1)
            word = builder.bswap(word) if big_endian else word
            return builder.zext(word, ir.IntType(64)) if bits < 64 else word

        return types.int64(data, types.int64), generate

    return cast(Callable[[Bytes, int], int], intrinsic(typed))


# Each reads at a byte position of a contiguous uint8 array; those under 64 bits are unsigned.
byte = _load(8)
le32, le64 = _load(32), _load(64)
be16, be32, be64 = (_load(bits, big_endian=True) for bits in (16, 32, 64))


def _multiply_wide(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        halves = [
            builder.trunc(builder.lshr(product, wide(64)), word),
            builder.trunc(product, word),
        ]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), generate


#: The high and low words of the 128-bit product of two unsigned 64-bit integers.
multiply_wide: Callable[[Any, Any], tuple[np.uint64, np.uint64]] = intrinsic(_multiply_wide)

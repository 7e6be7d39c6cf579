"""What compiled code stands on: the Numba decorators, and loads that Numba does not offer.

The loads check no bound. Their callers do, once per field rather than once per byte.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

#: For testing eight bytes at once: a 1 in each, and the top bit of each.
EACH_BYTE, HIGH_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def kernel(function: F) -> F:
    """Compile a hot loop. It is cached on disk and runs without the GIL."""
    return _compile(function)


def leaf(function: F) -> F:
    """Compile a step that allocates nothing, to be inlined into the loops that call it.

    Arrays are passed without reference counting, which would cost more than the step itself.
    """
    return _compile(function, _nrt=False, forceinline=True)


def routine(function: F) -> F:
    """Like `leaf`, but kept apart from its callers, so its loop has the registers to itself."""
    return _compile(function, _nrt=False, forceinline=False)


def fallback(
    steps: Callable[[Any], int], twin: Callable[..., Any] | None = None
) -> Callable[[F], F]:
    """Let a kernel do without compiling until its input is large. Put it above `@kernel`.

    The fallback must give the same bits: tests/compiling/test_fallbacks.py compares each.

    Args:
        steps: A call's work, in units of about 10 µs of the fallback's time. It gets the call's
            arguments as attributes.
        twin: A function that is fast enough for a live job while the kernel compiles in the
            background. Without one, the kernel's own source runs as Python, on small calls only.
    """

    def declare(compiled: Any) -> Any:
        def choose(*args: Any) -> Any:
            from sketchd.compiling import tiers

            return tiers.choose(compiled, args)

        # Numba calls this only if it has loaded no code for the arguments' types.
        compiled._compile_for_args, compiled.steps, compiled.twin = choose, steps, twin
        return compiled

    return declare


def _compile(function: F, **options: bool) -> F:
    # Numba's cache watches a function's own file alone, and would keep old code inlined from
    # another after an upgrade. Its entries go by this name.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    common = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**common, **options)(function))


@cache
def _digest(module: str) -> str:
    """A hash of the module's source, and of all that it imports from its package or from ours."""
    packages, sources, queue = ("sketchd", module.partition(".")[0]), {}, [module]
    for name in queue:
        if name not in sources and name.partition(".")[0] in packages:
            sources[name] = _source(name)
            queue += re.findall(r"^from (\S+) import", sources[name], re.MULTILINE)
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()[:8]


@cache
def _source(module: str) -> str:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_text("utf-8") if path else ""


@leaf
def first_marked(marks: np.uint64) -> int:
    """The position of the first of eight bytes that is not zero, or 8."""
    return int(np.int64(trailing_zeros(marks))) >> 3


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


def _rarely(_: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(args[0].type, [args[0].type] * 2)
        expect = builder.module.declare_intrinsic("llvm.expect.i1", fnty=shape)
        return builder.call(expect, [args[0], args[0].type(0)])

    return types.boolean(types.boolean), generate


#: The condition, with a hint that it is seldom true, so the usual case takes the fewest steps.
rarely: Callable[[bool], bool] = intrinsic(_rarely)


@leaf
def word_at(data: Bytes, at: int) -> int:
    """As `le64`, with zeros for the bytes past the buffer's end."""
    if not rarely(at > len(data) - 8):
        return le64(data, at)
    word = 0
    for i in range(len(data) - at):
        word |= byte(data, at + i) << 8 * i
    return word


def _prefetch(_: Any, data: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        option = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, option, option, option])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=shape)
        to_read, into_level_two, is_data = option(0), option(2), option(1)
        address = builder.bitcast(builder.gep(array.data, [args[1]]), cgutils.voidptr_t)
        builder.call(function, [address, to_read, into_level_two, is_data])
        return context.get_dummy_value()

    return types.none(data, types.int64), generate


#: Starts to bring an item, by its flat position, into the processor's cache. It need not exist.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)


def _select(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.select(*args)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    kind = types.unliteral(if_true)
    return kind(types.boolean, kind, kind), generate


#: `a if condition else b` with no branch, for a condition that the processor cannot predict.
select: Callable[[Any, T, T], T] = intrinsic(_select)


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

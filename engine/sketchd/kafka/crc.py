"""CRC-32C of record batches.

A fetch may hold tens of thousands of tiny batches, and a library call for each would cost more
than decoding them. Where the processor has a CRC instruction, one compiled call does them all.
"""

from typing import Any

import crc32c
import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from sketchd.native import Bytes, Ints, byte, fallback, kernel, le64, leaf, prefetch, routine

Three = tuple[int, int, int]


def checksums(data: Bytes, starts: Ints, ends: Ints) -> Ints:
    if HAS_INSTRUCTION:
        return by_instruction(data, starts, ends)
    return by_library(data, starts, ends)


def by_library(data: Bytes, starts: Ints, ends: Ints) -> Ints:
    ranges = zip(starts.tolist(), ends.tolist(), strict=True)
    return np.array([crc32c.crc32c(data.data[start:end]) for start, end in ranges], np.int64)


def _instruction(name: str, state_bits: int, input_bits: int) -> Any:
    def typed(_: Any, crc: Any, word: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            state, word = ir.IntType(state_bits), ir.IntType(input_bits)
            shape = ir.FunctionType(state, [state, word])
            function = builder.module.declare_intrinsic(name, fnty=shape)
            operands = [builder.trunc(args[0], state), builder.trunc(args[1], word)]
            return builder.zext(builder.call(function, operands), ir.IntType(64))

        return types.int64(types.int64, types.int64), generate

    return intrinsic(typed)


_add_word = _instruction("llvm.x86.sse42.crc32.64.64", 64, 64)
_add_byte = _instruction("llvm.x86.sse42.crc32.32.8", 32, 8)

# Numba can be told to compile for another processor than this one.
_COMPILES_FOR_HOST = not (numba.config.CPU_NAME or numba.config.CPU_FEATURES)
HAS_INSTRUCTION = _COMPILES_FOR_HOST and bool(binding.get_host_cpu_features().get("sse4.2"))


@fallback(lambda call: len(call.starts) // 10, by_library)
@kernel
def by_instruction(data: Bytes, starts: Ints, ends: Ints) -> Ints:
    sums, last = np.empty(len(starts), np.int64), len(starts) - 1
    for i in range(0, len(starts), 3):
        j, k = min(i + 1, last), min(i + 2, last)
        firsts, lasts = (starts[i], starts[j], starts[k]), (ends[i], ends[j], ends[k])
        sums[i], sums[j], sums[k] = three_checksums(data, firsts, lasts)
    return sums


@routine
def three_checksums(data: Bytes, starts: Three, ends: Three) -> Three:
    """Side by side, since each instruction waits three cycles for the one before it."""
    x, y, z = starts
    shared = max(min(ends[0] - x, ends[1] - y, ends[2] - z), 0) // 64 * 64
    a = b = c = 0xFFFFFFFF
    for line in range(0, shared, 64):
        for ahead in range(0, 192, 64):  # The next three ranges nearly always follow these.
            prefetch(data, ends[2] + 3 * line + ahead)
        for at in range(0, 64, 8):
            a = _add_word(a, le64(data, x + line + at))
            b = _add_word(b, le64(data, y + line + at))
            c = _add_word(c, le64(data, z + line + at))
    return (
        _finish(a, data, x + shared, ends[0]),
        _finish(b, data, y + shared, ends[1]),
        _finish(c, data, z + shared, ends[2]),
    )


@leaf
def _finish(crc: int, data: Bytes, at: int, end: int) -> int:
    while at + 8 <= end:
        crc, at = _add_word(crc, le64(data, at)), at + 8
    while at < end:
        crc, at = _add_byte(crc, byte(data, at)), at + 1
    return crc ^ 0xFFFFFFFF

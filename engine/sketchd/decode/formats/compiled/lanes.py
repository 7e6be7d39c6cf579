"""Lets a parser take each step for 64 messages before it takes the next.

Within one message, each field's position waits on the field before it. Messages do not wait on each
other, so the processor overlaps them, and each step's branches go the same way many times running.
A message's place among the 64 is its lane, and a set of lanes is a word with a bit for each.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic, lower_builtin, models, register_model

from sketchd.log.messages import VALUE_AT, VALUE_SIZE, WIDTH
from sketchd.native import Bytes, Ints, leaf, prefetch

LANES = 64


class Cursors(NamedTuple):
    """For each lane: its message's index, how far it has been read, and where it ends."""

    messages: Ints
    at: Ints
    end: Ints


def new_cursors() -> Cursors:
    return Cursors(*np.zeros((3, LANES), np.int64))


@leaf
def load(cursors: Cursors, data: Bytes, table: Ints, message: int) -> tuple[int, int]:
    """Give lanes to the next messages that have bytes. Returns how many, and the next message."""
    count, ahead = (
        0,
        table[min(message + LANES, len(table) - 1), VALUE_AT] - table[message, VALUE_AT],
    )
    while count < LANES and message < len(table):
        at, size = table[np.uint64(message), VALUE_AT], table[np.uint64(message), VALUE_SIZE]
        lane = np.uint64(count)
        cursors.messages[lane], cursors.at[lane], cursors.end[lane] = message, at, at + size
        # Steps jump from message to message, which the processor's own prefetching cannot follow.
        prefetch(data, at + ahead)
        prefetch(data, at + ahead + 64)
        prefetch(table, (message + 3 * LANES) * WIDTH)
        count, message = count + (size > 0), message + 1
    return count, message


@leaf
def at_end(at: Ints, end: Ints) -> int:
    """The lanes that have been read exactly to their end."""
    lanes = 0
    for lane in range(LANES):
        lanes |= int(at[lane] == end[lane]) << lane
    return lanes


@leaf
def first_lanes(count: int) -> int:
    """The set of the lanes below `count`."""
    return ~(-1 << count) if count < LANES else -1


@leaf
def count_of(lanes: int) -> int:
    count = 0
    for _ in each(lanes):  # LLVM knows this loop for one instruction.
        count += 1
    return count


@leaf
def run_from(lanes: int, lane: int) -> int:
    """How many lanes in a row are in the set, from this one on."""
    return int(np.int64(trailing_zeros(~(np.uint64(lanes) >> np.uint64(lane)))))


class _LaneIterator(types.SimpleIteratorType):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lane_iterator", types.uint64)


@register_model(_LaneIterator)
class _LaneIteratorModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("left", types.EphemeralPointer(types.int64))])


@lower_builtin("iternext", _LaneIterator)  # type: ignore[untyped-decorator]
@iternext_impl(RefType.UNTRACKED)  # type: ignore[untyped-decorator]
def _next_lane(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    place = context.make_helper(builder, signature.args[0], args[0]).left
    left = builder.load(place)
    result.set_valid(builder.icmp_unsigned("!=", left, left.type(0)))
    with builder.if_then(result.is_valid()):
        result.yield_(builder.cttz(left, cgutils.true_bit))
        builder.store(builder.and_(left, builder.sub(left, left.type(1))), place)


def _each(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        iterator = context.make_helper(builder, signature.return_type)
        iterator.left = cgutils.alloca_once_value(builder, args[0])
        return iterator._getvalue()

    return _LaneIterator()(types.int64), generate


#: Iterates over a set's lanes, lowest first. They are unsigned, so indexing by one needs no check.
each: Callable[[int], Iterator[int]] = intrinsic(_each)


def _lowest(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, item = context.make_array(values)(context, builder, args[0]).data, ir.IntType(32)
        kind = ir.VectorType(item, LANES)
        vector = builder.load(builder.bitcast(address, kind.as_pointer()), align=1)
        name, shape = f"llvm.vector.reduce.smin.v{LANES}i32", ir.FunctionType(item, [kind])
        least = builder.call(builder.module.declare_intrinsic(name, fnty=shape), [vector])
        one = builder.insert_element(kind(None), least, item(0))
        spread = builder.shuffle_vector(one, one, kind(None))
        lanes = builder.bitcast(builder.icmp_signed("==", vector, spread), ir.IntType(LANES))
        both = [builder.sext(least, ir.IntType(64)), lanes]
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(types.int64, 2)(values), generate


#: Of an array with a 32-bit integer for each lane: the lowest, and the lanes that hold it.
lowest: Callable[[Any], tuple[int, int]] = intrinsic(_lowest)

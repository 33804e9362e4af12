"""Two vector operations for numba kernels, which LLVM does not find by itself in short loops.

Both work on `LANES` consecutive values of contiguous 1-D float arrays, without bounds checks.
They compile for any CPU: LLVM splits the vectors to the width that it has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 16


def _lanes(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    """A pointer to the vector `array[start : start + LANES]`."""
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, empty, everywhere)


@intrinsic
def at_least(_: Any, values: Any, start: Any, bound: Any) -> Any:
    """A uint64 whose bit i says whether `values[start + i] >= bound`."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vector = builder.load(_lanes(context, builder, values, *arguments[:2]), align=4)
        flags = builder.fcmp_ordered(">=", vector, _broadcast(builder, arguments[2]))
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))

    return types.uint64(values, types.intp, values.dtype), build


@intrinsic
def add_scaled(_: Any, target: Any, at: Any, source: Any, start: Any, weight: Any) -> Any:
    """`target[at + i] += weight * source[start + i]`."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        into = _lanes(context, builder, target, *arguments[:2])
        vector = builder.load(_lanes(context, builder, source, *arguments[2:4]), align=4)
        product = builder.fmul(vector, _broadcast(builder, arguments[4]), flags=["contract"])
        total = builder.fadd(builder.load(into, align=4), product, flags=["contract"])
        builder.store(total, into, align=4)
        return context.get_dummy_value()

    return types.none(target, types.intp, source, types.intp, target.dtype), build

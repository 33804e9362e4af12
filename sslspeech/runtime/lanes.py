"""A vector of eight float64 values for numba kernels, which adds and multiplies like a number.

A kernel that is written with these does eight independent problems at once, one in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from sslspeech.runtime.simd import FUSED

WIDTH = 8
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class LanesType(types.Type):
    """numba's name for the vector."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(LanesType)
class LanesModel(models.PrimitiveModel):
    """Keeps the vector in a register."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


LANES_TYPE = LanesType()


def _row(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Return a row of a contiguous float64 array [rows, WIDTH], without a bounds check."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, array, *arguments), align=8)

    return LANES_TYPE(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, row: Any, values: Any) -> Any:
    """Write such a row."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, LANES_TYPE), build


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return the number in every lane."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(VECTOR, None), arguments[0], ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        return builder.shuffle_vector(first, first, everywhere)

    return LANES_TYPE(types.float64), build


@intrinsic
def where_above(_: Any, values: Any, bound: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes where `values > bound`, and `other` in the rest."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return LANES_TYPE(*[LANES_TYPE] * 4), build


@intrinsic
def any_above(_: Any, values: Any, bound: Any) -> Any:
    """Return whether `values > bound` in any lane."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        flags = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return types.boolean(LANES_TYPE, LANES_TYPE), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Have a Python operator on two vectors compile to one of LLVM's instructions."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=FUSED)

        return LANES_TYPE(LANES_TYPE, LANES_TYPE), build

    @overload(operation, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == LANES_TYPE else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")

"""A vector of eight float64 values for numba kernels, which adds and multiplies like a number.

A kernel that is written with these does eight independent problems at once, one in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from sslspeech.runtime.simd import FUSED, aligned_zeros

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


@numba.njit(cache=True)
def zeros(rows: int) -> np.ndarray:
    """Return an array [rows, WIDTH] whose rows `load` and `store` reach fastest."""
    return aligned_zeros(rows * WIDTH, np.float64).reshape(rows, WIDTH)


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
def transpose(_: Any, source: Any, row: Any, step: Any, target: Any, to: Any, stride: Any) -> Any:
    """Write the transpose of rows `row + step * i` of `source` to rows `to + stride * i`."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def places(kind: Any, array: Any, first: Any, gap: Any) -> list[Any]:
            rows = (builder.add(first, builder.mul(gap, gap.type(i))) for i in range(WIDTH))
            return [_row(context, builder, kind, array, x) for x in rows]

        vectors = [builder.load(x, align=8) for x in places(source, *arguments[:3])]
        evens, odds = (
            ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), list(range(first, 2 * WIDTH, 2)))
            for first in (0, 1)
        )
        for _round in range(WIDTH.bit_length() - 1):
            pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
            vectors = [builder.shuffle_vector(*pair, x) for x in (evens, odds) for pair in pairs]
        for vector, place in zip(vectors, places(target, *arguments[3:]), strict=True):
            builder.store(vector, place, align=8)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), build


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


@numba.njit(cache=True, fastmath={"contract"}, forceinline=True, _nrt=False)
def weighted_sum(
    array: np.ndarray, rows: np.ndarray, weights: np.ndarray, start: int, stop: int
) -> Any:
    """Return the sum of `weights[i] * load(array, rows[i])` for i from `start` up to `stop`.

    Four partial sums keep each addition from waiting for the one before.
    """
    first = second = third = fourth = splat(0.0)
    at, end, step = np.uint64(start), np.uint64(stop), np.uint64(1)
    while at + np.uint64(4) <= end:
        first = first + splat(weights[at]) * load(array, rows[at])
        at += step
        second = second + splat(weights[at]) * load(array, rows[at])
        at += step
        third = third + splat(weights[at]) * load(array, rows[at])
        at += step
        fourth = fourth + splat(weights[at]) * load(array, rows[at])
        at += step
    total = (first + second) + (third + fourth)
    while at < end:
        total = total + splat(weights[at]) * load(array, rows[at])
        at += step
    return total

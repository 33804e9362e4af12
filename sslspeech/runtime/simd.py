"""Vector operations for numba kernels, which LLVM does not find by itself in short loops.

They work on `LANES` consecutive values of contiguous 1-D float arrays, without bounds checks, and
compile for any CPU: LLVM splits the vectors to the width that it has.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

f32 = np.float32

LANES = 16
PANEL = 4 * LANES  # As many independent sums as keep the multipliers busy.
FUSED = ["contract"]
CACHE_LINE = 64  # Bytes.
EXP_SERIES = tuple(1 / math.factorial(n) for n in range(12, -1, -1))


@numba.njit(cache=True)
def aligned_zeros(size: int, dtype: type) -> np.ndarray:
    """Return zeros that start at a cache line. A vector that straddles two takes twice as long."""
    values: np.ndarray = np.zeros(size + CACHE_LINE, dtype)
    first = -np.int64(values.ctypes.data) % CACHE_LINE // values.itemsize
    return values[first : first + size]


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
        product = builder.fmul(vector, _broadcast(builder, arguments[4]), flags=FUSED)
        total = builder.fadd(builder.load(into, align=4), product, flags=FUSED)
        builder.store(total, into, align=4)
        return context.get_dummy_value()

    return types.none(target, types.intp, source, types.intp, target.dtype), build


def _accumulator(context: Any, builder: Any, array_type: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    return cgutils.alloca_once_value(builder, ir.Constant(vector, None))


def _add_product(builder: Any, accumulator: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, right, flags=FUSED)
    builder.store(builder.fadd(builder.load(accumulator), product, flags=FUSED), accumulator)


def _reduced(builder: Any, vector: Any, combine: Any) -> Any:
    half = LANES // 2
    while half:
        order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [i ^ half for i in range(LANES)])
        vector = combine(vector, builder.shuffle_vector(vector, vector, order))
        half //= 2
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def dot(_: Any, left: Any, at: Any, right: Any, start: Any, size: Any) -> Any:
    """The dot product of `size` values of each array; `size` is a multiple of `LANES`."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        total, count = _accumulator(context, builder, left), arguments[4]
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(LANES)) as (k, _):
            factors = (
                builder.load(_lanes(context, builder, kind, array, builder.add(first, k)), align=4)
                for kind, array, first in ((left, *arguments[:2]), (right, *arguments[2:4]))
            )
            _add_product(builder, total, *factors)
        return _reduced(builder, builder.load(total), builder.fadd)

    return left.dtype(left, types.intp, right, types.intp, types.intp), build


@intrinsic
def largest(_: Any, values: Any, start: Any, size: Any) -> Any:
    """The largest of `size` values."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        count, number = arguments[2], context.get_data_type(values.dtype)
        peaks = cgutils.alloca_once_value(builder, _broadcast(builder, number(-math.inf)))

        def higher(first: Any, second: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", first, second), first, second)

        data = context.make_array(values)(context, builder, arguments[0]).data
        data, whole = builder.gep(data, [arguments[1]]), builder.and_(count, count.type(-LANES))
        with cgutils.for_range_slice(builder, count.type(0), whole, count.type(LANES)) as (k, _):
            vector = builder.load(builder.bitcast(builder.gep(data, [k]), peaks.type), align=4)
            builder.store(higher(vector, builder.load(peaks)), peaks)
        peak = cgutils.alloca_once_value(builder, _reduced(builder, builder.load(peaks), higher))
        with cgutils.for_range_slice(builder, whole, count, count.type(1)) as (k, _):
            builder.store(higher(builder.load(builder.gep(data, [k])), builder.load(peak)), peak)
        return builder.load(peak)

    return values.dtype(values, types.intp, types.intp), build


@intrinsic
def combine_rows(_: Any, out: Any, at: Any, weights: Any, start: Any, rows: Any, count: Any) -> Any:
    """`out[at + i] = Σ weights[start + k] * rows[k * PANEL + i]` over k < count, for i < PANEL."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        index, starts = arguments[1].type, range(0, PANEL, LANES)
        totals = [_accumulator(context, builder, out) for _ in starts]
        data = context.make_array(weights)(context, builder, arguments[2]).data
        with cgutils.for_range(builder, arguments[5]) as loop:
            weight = builder.load(builder.gep(data, [builder.add(arguments[3], loop.index)]))
            for lane, total in zip(starts, totals, strict=True):
                place = builder.add(builder.mul(loop.index, index(PANEL)), index(lane))
                row = builder.load(_lanes(context, builder, rows, arguments[4], place), align=4)
                _add_product(builder, total, _broadcast(builder, weight), row)
        for lane, total in zip(starts, totals, strict=True):
            place = builder.add(arguments[1], index(lane))
            into = _lanes(context, builder, out, arguments[0], place)
            builder.store(builder.load(total), into, align=4)
        return context.get_dummy_value()

    return types.none(out, types.intp, weights, types.intp, rows, types.intp), build


@intrinsic
def _reinterpret(_: Any, value: Any) -> Any:
    """The bits of an integer as a float of the same size, or the reverse."""
    other = {types.int32: types.float32, types.float32: types.int32, types.int64: types.float64}
    result = other[value]

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), build


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy", forceinline=True)
def wide_exp(x: float) -> float:
    """exp(x) for x ≤ 0, to float64 rounding down to -700, in operations that vectorize."""
    x = x if x > -700.0 else -700.0
    power = np.floor(x * 1.4426950408889634 + 0.5)
    r, series = x - power * 0.6931471805599453, 0.0
    for coefficient in EXP_SERIES:
        series = series * r + coefficient
    return series * _reinterpret(np.int64(np.int32(power)) + 1023 << 52)


@numba.njit(cache=True, fastmath=True, error_model="numpy", forceinline=True)
def _exp_parts(x: np.float32) -> tuple[np.float32, np.int32]:
    """exp(x) as a factor near 1, and a power of two."""
    power = np.floor(x * f32(1.442695041) + f32(0.5))
    r = x - power * f32(0.6931471806)
    tail = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    return f32(1) + r * (f32(1) + r * (f32(1 / 2) + r * tail)), np.int32(power)


@numba.njit(cache=True, fastmath=True, error_model="numpy", forceinline=True)
def fast_exp(x: np.float32) -> np.float32:
    """exp(x) for x ≤ 0, to float32 rounding down to -60, in operations that vectorize."""
    series, power = _exp_parts(max(x, f32(-60)))
    return series * _reinterpret(np.int32((power + 127) << 23))


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy", forceinline=True)
def far_exp(x: np.float32) -> float:
    """`fast_exp` with the range of `wide_exp`."""
    series, power = _exp_parts(x if x > f32(-700) else f32(-700))
    return np.float64(series) * _reinterpret(np.int64(power) + 1023 << 52)


@numba.njit(cache=True, fastmath=True, error_model="numpy", forceinline=True)
def fast_log(x: np.float32) -> np.float32:
    """log(x) for a positive, normal float32, in operations that vectorize."""
    bits = _reinterpret(x)
    power = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # Leaves a mantissa from √½ to √2.
    mantissa = _reinterpret(np.int32(bits - (power << 23)))
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    return f32(power) * f32(0.6931471806) + s * (
        f32(2) + s * s * (f32(2 / 3) + s * s * (f32(2 / 5) + s * s * f32(2 / 7)))
    )

"""A small matrix product for numba kernels, whose sums stay in the CPU's vector registers."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sslspeech.runtime.simd import FUSED

TILE_BYTES = 64  # Of a tile's row: two registers of AVX2, or one of AVX-512.
# A tile takes twelve such registers, which keeps the multipliers busy.
TILE_ROWS = 12 if llvmlite.binding.get_host_cpu_features().get("avx512f") else 6


@intrinsic
def tile_product(_: Any, out: Any, left: Any, right: Any, depth: Any, adding: Any) -> Any:
    """Write `left @ right` to a tile of `out`, or add it there, without bounds checks.

    Args:
        out: A flat array, where the tile starts in it, and the step between its rows.
        left: Likewise for [TILE_ROWS, depth], and then the step between its columns.
        right: Like `out`, for `depth` rows of `TILE_BYTES`.
    """

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        number, index = context.get_data_type(out[0].dtype), arguments[3].type
        lanes = 8 * TILE_BYTES // out[0].dtype.bitwidth
        vector = ir.VectorType(number, lanes)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)

        def place(which: int, *position: Any) -> Any:
            kind = (out, left, right)[which][0]
            array, offset, *steps = cgutils.unpack_tuple(builder, arguments[which])
            for count, step in zip(position, steps, strict=True):
                offset = builder.add(offset, builder.mul(count, step))
            return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])

        rows = [builder.bitcast(place(0, index(i)), vector.as_pointer()) for i in range(TILE_ROWS)]
        totals = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in rows]
        with builder.if_then(arguments[4]):
            for row, total in zip(rows, totals, strict=True):
                builder.store(builder.load(row, align=4), total)
        with cgutils.for_range(builder, arguments[3]) as loop:
            values = builder.bitcast(place(2, loop.index), vector.as_pointer())
            values = builder.load(values, align=4)
            for i, total in enumerate(totals):
                factor = builder.load(place(1, index(i), loop.index))
                factor = builder.insert_element(ir.Constant(vector, None), factor, index(0))
                factor = builder.shuffle_vector(factor, factor, first_lane)
                product = builder.fmul(factor, values, flags=FUSED)
                builder.store(builder.fadd(builder.load(total), product, flags=FUSED), total)
        for row, total in zip(rows, totals, strict=True):
            builder.store(builder.load(total), row, align=4)
        return context.get_dummy_value()

    matrices = (types.Tuple([x[0], *[types.intp] * (len(x) - 1)]) for x in (out, left, right))
    return types.none(*matrices, types.intp, types.boolean), build

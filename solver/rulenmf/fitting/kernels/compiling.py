"""How the kernels are compiled, and the one operation that Numba does not compile well by itself."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rulenmf.core.arrays import Floats

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Rows of a factor that a kernel updates side by side: enough to fill the vector registers, and few
# enough that k of them stay in the first-level cache.
LANES = 64


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile on first use. The code releases the GIL, and is kept on disk wherever that is possible."""
    options = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Callable[Arguments, Result]
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        compiled = numba.njit(**options)(function)
    return compiled


@kernel
def new_tile(height: int) -> Floats:
    """A height × LANES array that starts on a cache line."""
    memory = np.empty(height * LANES + 8)
    start = -np.int64(memory.ctypes.data // 8) % 8
    return memory[start : start + height * LANES].reshape(height, LANES)


def _combine(*arrays: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, weights, tile = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], values[:3], strict=True)
        )
        # Without AVX-512 a whole row of sums would spill from the registers. The result is the same.
        _, _, features = context.codegen().magic_tuple()
        width = LANES if "+avx512f" in features else LANES // 2
        vector = ir.VectorType(ir.DoubleType(), width)
        first_lane_everywhere = ir.Constant(ir.VectorType(ir.IntType(32), width), None)
        tile_parts, out_parts = (builder.bitcast(each.data, vector.as_pointer()) for each in (tile, out))
        parts = cgutils.intp_t(LANES // width)
        for part in map(cgutils.intp_t, range(LANES // width)):
            total = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
            with cgutils.for_range(builder, values[4], start=values[3]) as loop:
                weight = builder.load(builder.gep(weights.data, [loop.index]))
                weight = builder.insert_element(ir.Constant(vector, None), weight, ir.IntType(32)(0))
                weight = builder.shuffle_vector(weight, weight, first_lane_everywhere)
                at = builder.add(builder.mul(loop.index, parts), part)
                term = builder.load(builder.gep(tile_parts, [at]), align=8)
                term = builder.fmul(weight, term, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            builder.store(builder.load(total), builder.gep(out_parts, [part]), align=8)

    return numba.void(*arrays, numba.intp, numba.intp), generate


# combine(out, weights, tile, start, stop) is `out[:] = weights[start:stop] @ tile[start:stop]`, on contiguous
# float64 arrays. It is portable LLVM vector code, so that the sums stay in registers; as a Numba loop it
# makes a sweep 2.5 times slower.
combine = intrinsic(lambda _, out, weights, tile, start, stop: _combine(out, weights, tile))

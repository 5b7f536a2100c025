"""Vector operations as LLVM code, for the loops that Numba does not vectorise well by itself.

They are LLVM's generic vector instructions, which it translates for any processor. `portable` has the same
operations in NumPy, and says what each does.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from rulenmf.fitting.kernels.compiling import LANES, WIDTH

_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_FUSED = ["contract"]  # a product and a sum may become one instruction


class _Vector(numba.types.Type):  # type: ignore[misc]
    pass


vector = _Vector("rulenmf.float32x8")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _operation(signature: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of a function that takes an LLVM builder and the arguments, arrays as pointers."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
            kinds = zip(typed.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
            arguments = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, numba.types.Array)
                else value
                for kind, value in kinds
            ]
            return emit(builder, *arguments)

        return intrinsic(lambda _, *kinds: (signature(numba.types.StarArgTuple(kinds)), generate))

    return define


def _pointer(builder: Any, array: Any, at: Any, kind: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(array, [at]), kind.as_pointer())


def _everywhere(builder: Any, value: Any, width: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, width)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


@_operation(vector)
def load(builder: Any, array: Any, at: Any) -> Any:
    return builder.load(_pointer(builder, array, at), align=4)


@_operation(numba.void)
def store(builder: Any, array: Any, at: Any, value: Any) -> None:
    builder.store(value, _pointer(builder, array, at), align=4)


@_operation(vector)
def splat(builder: Any, value: Any) -> Any:
    return _everywhere(builder, builder.fptrunc(value, ir.FloatType()), WIDTH)


@_operation(vector)
def where_negative(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", test, _FLOATS(None)), then, otherwise)


def _pairwise_sums(builder: Any, vectors: Any) -> Any:
    for low, shift in [([0, 2, 8, 10, 4, 6, 12, 14], 1)] * 2 + [([0, 1, 2, 3, 8, 9, 10, 11], 4)]:
        orders = _INTEGERS(low), _INTEGERS([lane + shift for lane in low])
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [
            builder.fadd(*(builder.shuffle_vector(*pair, order) for order in orders)) for pair in pairs
        ]
    return vectors[0]


@_operation(vector)
def sums(builder: Any, *vectors: Any) -> Any:
    return _pairwise_sums(builder, vectors)


@_operation(numba.float32)
def total(builder: Any, value: Any) -> Any:
    return builder.extract_element(_pairwise_sums(builder, [value] * WIDTH), ir.IntType(32)(0))


@_operation(vector)
def log(builder: Any, value: Any) -> Any:
    """With value = m · 2ᵉ and m near 1, log m is 2 artanh((m − 1) / (m + 1)), whose series is short."""
    bits, root_of_half = builder.bitcast(value, _INTEGERS), _INTEGERS(0x3F3504F3)
    exponent = builder.ashr(builder.sub(bits, root_of_half), _INTEGERS(23))
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INTEGERS(23))), _FLOATS)
    s = builder.fdiv(builder.fsub(m, _FLOATS(1.0)), builder.fadd(m, _FLOATS(1.0)))
    square, series = builder.fmul(s, s), _FLOATS(2 / 9)
    for power in (7, 5, 3, 1):
        series = builder.fadd(builder.fmul(series, square, flags=_FUSED), _FLOATS(2 / power), flags=_FUSED)
    whole = builder.fmul(builder.sitofp(exponent, _FLOATS), _FLOATS(0.6931471805599453))
    return builder.fadd(builder.fmul(s, series, flags=_FUSED), whole, flags=_FUSED)


@_operation(numba.void)
def combine(builder: Any, out: Any, weights: Any, tile: Any, start: Any, stop: Any) -> None:
    """The sums stay in registers. As a Numba loop, this makes a sweep 2.5 times slower."""
    # Without AVX-512 a whole row of sums would spill from the registers. The result is the same.
    width = LANES if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else LANES // 2
    doubles = ir.VectorType(ir.DoubleType(), width)
    for part in map(cgutils.intp_t, range(0, LANES, width)):
        running = cgutils.alloca_once_value(builder, doubles(None))
        with cgutils.for_range(builder, stop, start=start) as loop:
            weight = _everywhere(builder, builder.load(builder.gep(weights, [loop.index])), width)
            at = builder.add(builder.mul(loop.index, cgutils.intp_t(LANES)), part)
            row = builder.load(_pointer(builder, tile, at, doubles), align=8)
            term = builder.fmul(weight, row, flags=_FUSED)
            builder.store(builder.fadd(builder.load(running), term, flags=_FUSED), running)
        builder.store(builder.load(running), _pointer(builder, out, part, doubles), align=8)


def _define(symbol: Any, instruction: str) -> None:
    apply = _operation(vector)(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == vector else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

"""SIMD registers as a numba type, so that kernels need not hope for the auto-vectoriser.

A `Vectors` value is one register, or a block of BLOCK registers. Arithmetic broadcasts a number or
one register over a block. Loads and stores address a matrix whose rows are contiguous, and check
no bounds: a register at (row, column) covers `lanes(matrix)` columns.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32
BLOCK = 8  # independent sums, enough to hide the latency of two multiply-add units

_INDEX = ir.IntType(32)


class Vectors(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count, self.lanes = dtype, count, VECTOR_BYTES * 8 // dtype.bitwidth
        self.register = ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)
        super().__init__(f"Vectors({dtype}, {count})")


@register_model(Vectors)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vectors) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.register, kind.count))


def _splat(builder: Any, kind: Vectors, number: Any) -> Any:
    first = builder.insert_element(kind.register(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, kind.lanes)(None))


def _registers(context: Any, builder: Any, value: Any, given: Any, kind: Vectors) -> list[Any]:
    """`value`, broadcast to the registers of `kind`."""
    if isinstance(given, Vectors):
        return [builder.extract_value(value, i % given.count) for i in range(kind.count)]
    return [_splat(builder, kind, context.cast(builder, value, given, kind.dtype))] * kind.count


def _addresses(context: Any, builder: Any, signature: Any, args: Any, count: int, clamp: bool) -> list[Any]:
    """Of `count` rows from (row, column) down. If `clamp`, rows past the end are the last row."""
    matrix = context.make_array(signature.args[0])(context, builder, args[0])
    shape, strides = cgutils.unpack_tuple(builder, matrix.shape), cgutils.unpack_tuple(builder, matrix.strides)
    row, column = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2))
    last = builder.sub(shape[0], row.type(1))
    rows = [builder.add(row, row.type(i)) for i in range(count)]
    if clamp:
        rows[1:] = [builder.select(builder.icmp_signed("<", r, last), r, last) for r in rows[1:]]
    layout = signature.args[0].layout
    return [cgutils.get_item_pointer2(context, builder, matrix.data, shape, strides, layout, [r, column]) for r in rows]


def _loader(count: int, spreading: bool) -> Any:
    def define(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
        kind = Vectors(matrix.dtype, count)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            places = _addresses(context, builder, signature, args, count, clamp=spreading)
            if spreading:
                return cgutils.pack_array(builder, [_splat(builder, kind, builder.load(place)) for place in places])
            places = [builder.bitcast(place, kind.register.as_pointer()) for place in places]
            return cgutils.pack_array(builder, [builder.load(place, align=4) for place in places])

        return kind(matrix, row, column), generate

    return intrinsic(define)


load = _loader(1, spreading=False)
load_block = _loader(BLOCK, spreading=False)  # BLOCK rows, which must exist
spread_block = _loader(BLOCK, spreading=True)  # one number from each of BLOCK rows, each filling a register


@intrinsic
def load_column(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """One register from a column, a row per lane. Rows past the matrix's end are its last row."""
    kind = Vectors(matrix.dtype, 1)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        register = kind.register(ir.Undefined)
        for lane, place in enumerate(_addresses(context, builder, signature, args, kind.lanes, clamp=True)):
            register = builder.insert_element(register, builder.load(place), _INDEX(lane))
        return cgutils.pack_array(builder, [register])

    return kind(matrix, row, column), generate


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Of a block, rows past the matrix's end are dropped."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _addresses(context, builder, signature, args, value.count, clamp=True)
        for i in reversed(range(value.count)):  # so that the true last row overwrites the clamped ones
            builder.store(
                builder.extract_value(args[3], i), builder.bitcast(places[i], value.register.as_pointer()), align=4
            )

    return types.void(matrix, row, column, value), generate


def _apart(context: Any, builder: Any, signature: Any, args: Any, kind: Vectors) -> list[Any]:
    """The addresses of the rows `first ^ offsets[i]` of a matrix that is one register wide."""
    matrix, offsets = (context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 2))
    first = context.cast(builder, args[1], signature.args[1], types.intp)
    rows = [builder.xor(first, builder.load(builder.gep(offsets, [_INDEX(i)]))) for i in range(BLOCK)]
    return [builder.gep(builder.bitcast(matrix, kind.register.as_pointer()), [row]) for row in rows]


@intrinsic
def load_apart(typing: Any, matrix: Any, first: Any, offsets: Any) -> Any:
    kind = Vectors(matrix.dtype, BLOCK)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _apart(context, builder, signature, args, kind)
        return cgutils.pack_array(builder, [builder.load(place, align=4) for place in places])

    return kind(matrix, first, offsets), generate


@intrinsic
def store_apart(typing: Any, matrix: Any, first: Any, offsets: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i, place in enumerate(_apart(context, builder, signature, args, value)):
            builder.store(builder.extract_value(args[3], i), place, align=4)

    return types.void(matrix, first, offsets, value), generate


@intrinsic
def times_block(typing: Any, numbers: Any, value: Any) -> Any:
    """A square matrix, whose BLOCK rows lie one after the other in `numbers`, times a block."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, totals = context.make_array(numbers)(context, builder, args[0]).data, [None] * BLOCK
        for k in range(BLOCK):
            for i, total in enumerate(totals):
                number = _splat(builder, value, builder.load(builder.gep(start, [_INDEX(BLOCK * i + k)])))
                term = builder.fmul(number, builder.extract_value(args[1], k), flags=["contract"])
                totals[i] = term if total is None else builder.fadd(total, term, flags=["contract"])
        return cgutils.pack_array(builder, totals)

    return value(numbers, value), generate


@intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        register, size = builder.extract_value(args[0], 0), value.lanes
        while size := size // 2:
            halves = (ir.VectorType(_INDEX, size)(list(range(start, start + size))) for start in (0, size))
            register = builder.fadd(*(builder.shuffle_vector(register, register, half) for half in halves))
        return builder.extract_element(register, _INDEX(0))

    return value.dtype(value), generate


def _zeros(count: int) -> Any:
    def define(typing: Any, array: Any) -> Any:
        kind = Vectors(array.dtype, count)
        return kind(array), lambda *_: ir.ArrayType(kind.register, count)(None)

    return intrinsic(define)


zero, zero_block = _zeros(1), _zeros(BLOCK)  # of an array's dtype


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Vectors(array.dtype, 1).lanes)


def _binary(emit: Callable[..., Any]) -> Any:
    def define(typing: Any, a: Any, b: Any) -> Any:
        kind = max((given for given in (a, b) if isinstance(given, Vectors)), key=lambda given: given.count)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = (_registers(context, builder, *pair, kind) for pair in zip(args, (a, b), strict=True))
            return cgutils.pack_array(builder, [emit(builder, x, y) for x, y in zip(*operands, strict=True)])

        return kind(a, b), generate

    return intrinsic(define)


def _define_operator(instruction: str, *functions: Any) -> None:
    apply = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"]))  # may fuse to FMA
    for function in functions:
        overload(function, strict=False)(
            lambda a, b: (lambda a, b: apply(a, b)) if Vectors in (type(a), type(b)) else None
        )


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)

# Both keep a NaN in their first argument.
at_most = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), y, x))
at_least = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), y, x))


@intrinsic
def expm1(typing: Any, x: Any) -> Any:
    """exp(x) - 1 to the last bit or two, for one register with -80 <= x <= 0.

    With x = k ln 2 + r it is 2^k (exp(r) - 1) + 2^k - 1, where r is small enough for a Taylor series.
    """
    mantissa, bias, degree = (23, 127, 7) if x.dtype.bitwidth == 32 else (52, 1023, 13)
    integers = ir.VectorType(ir.IntType(x.dtype.bitwidth), x.lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def full(number: float) -> Any:
            return x.register([float(number)] * x.lanes)

        def fused(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        value, magic = builder.extract_value(args[0], 0), full(1.5 * 2**mantissa + bias)
        shifted = fused(value, full(1 / np.log(2)), magic)  # rounds, and leaves k + bias in the lowest bits
        r = fused(builder.fsub(shifted, magic), full(-np.log(2)), value)
        power = builder.bitcast(
            builder.shl(builder.bitcast(shifted, integers), integers([mantissa] * x.lanes)), x.register
        )
        series = full(0)
        for coefficient in 1 / np.cumprod(np.arange(1.0, degree + 1))[::-1]:
            series = fused(series, r, full(coefficient))
        return cgutils.pack_array(builder, [fused(power, builder.fmul(series, r), builder.fsub(power, full(1)))])

    return x(x), generate


@intrinsic
def parity(typing: Any, bits: Any) -> Any:
    """1 if an odd number of bits is set, else 0."""
    return bits(bits), lambda context, builder, signature, args: builder.and_(builder.ctpop(args[0]), args[0].type(1))

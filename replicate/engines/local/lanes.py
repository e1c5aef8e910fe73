"""Eight numbers as one value in compiled code. LLVM maps them to the vector registers that the processor has.

numba vectorizes a simple loop by itself, but neither `exp` nor a product of matrices that is held in registers.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from replicate.arrays import LANES

Lanes = Any
Pointer = Any  # to numbers, indexed like an array with no checks
_DOUBLES, _WORDS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_LanesType = type("_LanesType", (types.Type,), {"__module__": __name__})
_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
inner: Callable[[Callable[..., Any]], Callable[..., Any]] = njit(
    error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)


def _shuffle(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), places))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(ir.Constant(_DOUBLES, None), value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), values)


def _address(builder: Any, pointer: Any, place: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [place]), _DOUBLES.as_pointer())


def _elementwise(emit: Callable[..., Any]) -> Any:
    """Make a function of lanes, in which a plain float stands for eight of itself."""

    def define(_: Any, *given: Any) -> tuple[Any, Any]:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            return emit(builder, *(_spread(builder, each) for each in cgutils.unpack_tuple(builder, packed[0])))

        return _LANES(types.StarArgTuple.from_types(given)), generate

    return intrinsic(define)


def _define_operator(symbol: Any, instruction: str) -> None:
    function = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(symbol)(lambda a, b: (lambda a, b: function(a, b)) if _LANES in (a, b) else None)


for _pair in (operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"), (operator.truediv, "fdiv"):
    _define_operator(*_pair)


def _choice(comparison: str) -> Any:
    """Make f(a, b, yes, no). A comparison with NaN is false."""
    return _elementwise(lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(comparison, a, b), yes, no))


if_less, if_at_most, if_equal = _choice("<"), _choice("<="), _choice("==")
spread = _elementwise(lambda builder, value: value)
multiply_add = _elementwise(lambda builder, a, b, c: _call(builder, "fmuladd", a, b, c))
sqrt = _elementwise(lambda builder, value: _call(builder, "sqrt", value))
magnitude = _elementwise(lambda builder, value: _call(builder, "fabs", value))


def _on_bits(emit: Callable[..., Any]) -> Any:
    return _elementwise(lambda builder, value: builder.bitcast(emit(builder, builder.bitcast(value, _WORDS)), _DOUBLES))


_ROUNDER = 2.0**52 + 2.0**51 + 1023  # A sum with it is a whole number, whose last bits are an exponent of a float.
_power_of_two = _on_bits(lambda builder, bits: builder.shl(bits, _WORDS(52)))  # from such a sum
_exponent = _on_bits(lambda builder, bits: builder.or_(builder.lshr(bits, _WORDS(52)), _WORDS(1075 << 52)))
_fraction = _on_bits(lambda builder, bits: builder.or_(builder.and_(bits, _WORDS(2**52 - 1)), _WORDS(1023 << 52)))
# The first part of log(2) has so few digits that its whole multiples are exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.693145751953125, 1.4286068203094173e-06
_EVEN = tuple(1 / math.factorial(power) for power in range(12, 1, -2))
_ODD = tuple(1 / math.factorial(power) for power in range(13, 1, -2))
_ARTANH = tuple(2 / power for power in range(21, 1, -2))


@inner
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    value = spread(coefficients[0])
    for place in range(1, len(coefficients)):
        value = multiply_add(value, x, coefficients[place])
    return value


@inner
def exp(x: Lanes) -> Lanes:
    """Take exp(x) as 2 ** k times exp(r), where r is so small that Taylor's series has all the digits."""
    x = if_less(x, -746.0, -746.0, if_less(710.0, x, 710.0, x))
    k = multiply_add(x, 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = multiply_add(k, -_LOG_2_LOW, multiply_add(k, -_LOG_2_HIGH, x))
    square = r * r
    rest = multiply_add(_polynomial(square, _ODD), r, _polynomial(square, _EVEN))
    # The power comes in two halves, since at the ends of the range it is no float itself.
    half = multiply_add(k, 0.5, _ROUNDER)
    other_half = (k - half) + 2 * _ROUNDER
    return (multiply_add(rest, square, r) + 1.0) * _power_of_two(half) * _power_of_two(other_half)


@inner
def log(x: Lanes) -> Lanes:
    """Take x as 2 ** k times an m near 1, whose logarithm is 2 artanh((m - 1) / (m + 1))."""
    normal = x * if_less(x, 1e-300, 2.0**64, 1.0)
    k, m = _exponent(normal) - (2.0**52 + 1023) - if_less(x, 1e-300, 64.0, 0.0), _fraction(normal)
    k, m = if_less(m, math.sqrt(2), k, k + 1.0), if_less(m, math.sqrt(2), m, m * 0.5)
    s = (m - 1.0) / (m + 1.0)
    near_one = multiply_add(_polynomial(s * s, _ARTANH), s * s * s, s + s)
    value = multiply_add(k, _LOG_2_HIGH, multiply_add(k, _LOG_2_LOW, near_one))
    return if_less(0.0, x, if_less(x, math.inf, value, x), if_equal(x, 0.0, -math.inf, math.nan))


def _primitive(define: Callable[..., tuple[Any, Any]]) -> Any:
    return intrinsic(define)


@_primitive
def pointer_to(_: Any, address: Any, kind: Any) -> tuple[Any, Any]:
    """Read an address as that of numbers of a numpy type."""
    result = types.CPointer(kind.instance_type)
    return result(types.int64, kind), lambda context, builder, _, given: builder.inttoptr(
        given[0], context.get_value_type(result)
    )


@inner
def start_of(numbers: Any) -> Pointer:
    """Point to the first of an array's floats, which must follow each other."""
    return pointer_to(numbers.ctypes.data, np.float64)


@_primitive
def at(_: Any, pointer: Any, place: Any) -> tuple[Any, Any]:
    """The pointer so many numbers further on."""
    return pointer(pointer, types.int64), lambda _, builder, signature, given: builder.gep(given[0], [given[1]])


@_primitive
def load(_: Any, pointer: Any, place: Any) -> tuple[Any, Any]:
    return _LANES(pointer, types.int64), lambda _, builder, signature, given: builder.load(
        _address(builder, *given), align=8
    )


@_primitive
def store(_: Any, pointer: Any, place: Any, value: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.store(given[2], _address(builder, *given[:2]), align=8)

    return types.void(pointer, types.int64, _LANES), generate


@_primitive
def prefetch(_: Any, pointer: Any, place: Any) -> tuple[Any, Any]:
    """Ask for a number to be brought to the second-level cache. It does no harm past the end of an array."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        address = builder.bitcast(builder.gep(given[0], [given[1]]), cgutils.voidptr_t)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(2), flag(1)])

    return types.void(pointer, types.int64), generate


@_primitive
def transpose(_: Any, out: Any, width: Any, memory: Any, starts: Any) -> tuple[Any, Any]:
    """Write out[i * width + j] = memory[starts[j] + i], for i and j below eight."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        (out, width, memory, starts), whole = given, ir.IntType(64)
        places = [builder.load(builder.gep(starts, [whole(lane)])) for lane in range(LANES)]
        rows = [builder.load(_address(builder, memory, place), align=8) for place in places]
        for bit in 1, 2, 4:
            low = [lane + (LANES - bit) * bool(lane & bit) for lane in range(LANES)]
            for row in (each for each in range(LANES) if not each & bit):
                pair = rows[row], rows[row + bit]
                rows[row] = _shuffle(builder, *pair, low)
                rows[row + bit] = _shuffle(builder, *pair, [lane + bit for lane in low])
        for place, row in enumerate(rows):
            builder.store(row, _address(builder, out, builder.mul(width, whole(place))), align=8)

    return types.void(out, types.int64, memory, starts), generate


def _tile(rows: int, vectors: int) -> Any:
    """Make the function that adds one tile of a product of matrices, whose sums stay in registers."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        (out, left, row_step, inner_step, right, depth, width), whole = given, ir.IntType(64)
        sums = [[cgutils.alloca_once_value(builder, _DOUBLES(None)) for _ in range(vectors)] for _ in range(rows)]
        with cgutils.for_range(builder, depth) as loop:
            line = builder.gep(right, [builder.mul(loop.index, width)])
            column = builder.gep(left, [builder.mul(loop.index, inner_step)])
            parts = [builder.load(_address(builder, line, whole(LANES * each)), align=8) for each in range(vectors)]
            for row, own in enumerate(sums):
                value = _spread(builder, builder.load(builder.gep(column, [builder.mul(row_step, whole(row))])))
                for total, part in zip(own, parts, strict=True):
                    builder.store(_call(builder, "fmuladd", value, part, builder.load(total)), total)
        for row, own in enumerate(sums):
            line = builder.gep(out, [builder.mul(width, whole(row))])
            for vector, total in enumerate(own):
                place = _address(builder, line, whole(LANES * vector))
                builder.store(builder.fadd(builder.load(place, align=8), builder.load(total)), place, align=8)

    @_primitive
    def tile(_: Any, out: Any, left: Any, row: Any, step: Any, right: Any, depth: Any, width: Any) -> tuple[Any, Any]:
        return types.void(out, left, types.int64, types.int64, right, types.int64, types.int64), generate

    return tile


def _strip(rows: int) -> Callable[..., None]:
    # Only the 32 registers of AVX-512 hold a tile that is two vectors wide.
    vectors = 2 if binding.get_host_cpu_features().get("avx512f") else 1
    wide, narrow, step = _tile(rows, vectors), _tile(rows, 1), vectors * LANES

    @inner
    def strip(out: Pointer, left: Pointer, row: int, inner_step: int, right: Pointer, depth: int, width: int) -> None:
        lane = 0
        while lane + step <= width:
            wide(at(out, lane), left, row, inner_step, at(right, lane), depth, width)
            lane += step
        if lane < width:
            narrow(at(out, lane), left, row, inner_step, at(right, lane), depth, width)

    return strip


_six_rows, _two_rows, _one_row = _strip(6), _strip(2), _strip(1)


@inner
def add_product(
    out: Pointer, left: Pointer, row_step: int, inner_step: int, right: Pointer, rows: int, depth: int, width: int
) -> None:
    """out[i, j] += the sum over k of left[i * row_step + k * inner_step] * right[k, j], for a width in whole lanes.

    Unlike BLAS it costs little to call, so it suits the few rows that one group has in a block. All columns are summed
    in one order, so a replicate that changes no weight changes no total by rounding.
    """
    row = 0
    while row < rows:
        given = at(out, row * width), at(left, row * row_step), row_step, inner_step, right, depth, width
        if row + 6 <= rows:
            _six_rows(*given)
            row += 6
        elif row + 2 <= rows:
            _two_rows(*given)
            row += 2
        else:
            _one_row(*given)
            row += 1

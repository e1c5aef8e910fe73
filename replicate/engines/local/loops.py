"""The compiled loops. They read weight columns where they lie, widen in registers, and release the GIL.

A term is an array, or the number 1.0; the second term may be None. numba compiles each combination on first use.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, overload

from replicate.arrays import Flags, Floats, Integers, Numbers
from replicate.engines.local.lanes import load, multiply_add, prefetch, spread, start_of, store

Loop = TypeVar("Loop", bound=Callable[..., Any])
_STRIP = 4096  # rows whose terms stay in the first-level cache while two sets of columns use them
_AHEAD, _IN_CACHE = 96, 65_536


def compiled(function: Loop, *, exact: bool = False) -> Loop:
    """Compile a loop. One that is `exact` rounds as its text says."""
    # Not all of fastmath: NaN and infinity must reach the totals, where faulty weights are noticed.
    options = {"nogil": True, "fastmath": set() if exact else {"reassoc", "contract"}}
    try:
        return cast(Loop, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder to cache in
        return cast(Loop, numba.njit(**options)(function))


def _at(term: Any, row: int) -> Any:
    return term if isinstance(term, float) else term[row]


def _compiled_at(term: Any, row: Any) -> Callable[[Any, int], Any]:
    if isinstance(term, numba.types.Array):
        return lambda term, row: term[numba.uint64(row)]
    return lambda term, row: 1.0


overload(_at, strict=False)(_compiled_at)


def _adjusted(weights: Any, factors: Any, cells: Any, row: int) -> Any:
    """Eight weights, times the factors of the row's cell if there are any."""
    return weights if factors is None else tuple(weights * factors[cells[row]])


def _compiled_adjusted(weights: Any, factors: Any, cells: Any, row: Any) -> Callable[..., Any]:
    def times(weights: Any, factors: Any, cells: Any, row: Any) -> Any:
        (a, b, c, d, e, f, g, h), own = weights, factors[numba.uint64(cells[row])]
        return a * own[0], b * own[1], c * own[2], d * own[3], e * own[4], f * own[5], g * own[6], h * own[7]

    return times if isinstance(factors, numba.types.Array) else lambda weights, factors, cells, row: weights


overload(_adjusted, strict=False)(_compiled_adjusted)


def _add_scaled_definition(typing: Any, out: Any, start: Any, weights: Any, value: Any) -> tuple[Any, Any]:
    """out.flat[start : start + len(weights)] += weights * value, as one vector operation; numba would not fuse it.

    Gives whether any of the weights is negative.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, offset, packed, scalar = arguments
        doubles = ir.VectorType(ir.DoubleType(), len(weights))
        lanes = ir.Constant(ir.VectorType(packed.type.element, len(weights)), None)
        values = ir.Constant(doubles, None)
        for lane in range(len(weights)):
            lanes = builder.insert_element(lanes, builder.extract_value(packed, lane), ir.IntType(32)(lane))
            values = builder.insert_element(values, scalar, ir.IntType(32)(lane))
        widen = builder.sitofp if isinstance(packed.type.element, ir.IntType) else builder.fpext
        data = context.make_array(signature.args[0])(context, builder, array).data
        pointer = builder.bitcast(builder.gep(data, [offset]), doubles.as_pointer())
        widened = widen(lanes, doubles)
        product = builder.fmul(widened, values, flags=["contract"])
        builder.store(builder.fadd(builder.load(pointer, align=8), product, flags=["contract"]), pointer, align=8)
        signs = builder.fcmp_ordered("<", widened, ir.Constant(doubles, None))
        mask = ir.IntType(len(weights))
        return builder.icmp_unsigned("!=", builder.bitcast(signs, mask), mask(0))

    return numba.boolean(out, start, weights, value), emit


_add_scaled = intrinsic(_add_scaled_definition)


@compiled
def add_by_code(
    columns: tuple[Numbers, ...],
    first: Any,
    second: Any,
    codes: Integers,
    out: Floats,
    negative: Flags | None,
    factors: Floats | None,
    cells: Integers | None,
) -> None:
    """out[codes[row], term, column] += columns[column][row] * term[row], for eight columns. Codes are not checked.

    With `factors`, each weight is first multiplied by factors[cells[row], column].
    """
    a, b, c, d, e, f, g, h = columns
    width = 8 if second is None else 16
    # Totals that do not fit in the cache are asked for well ahead, which is four times as fast.
    early, totals = len(a) - _AHEAD if out.size > _IN_CACHE else 0, start_of(out)
    for row in range(len(a)):
        if row < early:
            prefetch(totals, codes[row + _AHEAD] * width)
        weights = _adjusted((a[row], b[row], c[row], d[row], e[row], f[row], g[row], h[row]), factors, cells, row)
        start = codes[row] * width
        below_zero = _add_scaled(out, start, weights, _at(first, row))
        if negative is not None and below_zero:
            negative[row] = True
        if second is not None:
            _add_scaled(out, start + 8, weights, _at(second, row))


@compiled
def add_all(columns: tuple[Numbers, ...], used: int, first: Any, second: Any, out: Floats) -> None:
    """out[0, term, column] += the sum of columns[column] * term, for the first `used` of eight columns."""
    size = len(columns[0])
    for start in range(0, size, _STRIP):
        stop = min(start + _STRIP, size)
        # Four columns at a time: their eight running sums fit in the registers.
        for lane in range(0, used, 4):
            a, b = columns[lane][start:stop], columns[lane + 1][start:stop]
            c, d = columns[lane + 2][start:stop], columns[lane + 3][start:stop]
            a1 = b1 = c1 = d1 = a2 = b2 = c2 = d2 = 0.0
            for row in range(len(a)):
                value = _at(first, start + row)
                a1, b1, c1, d1 = a1 + a[row] * value, b1 + b[row] * value, c1 + c[row] * value, d1 + d[row] * value
                if second is not None:
                    value = _at(second, start + row)
                    a2, b2, c2, d2 = a2 + a[row] * value, b2 + b[row] * value, c2 + c[row] * value, d2 + d[row] * value
            for place, total in enumerate((a1, b1, c1, d1)):
                out[0, 0, lane + place] += total
            if second is not None:
                for place, total in enumerate((a2, b2, c2, d2)):
                    out[0, 1, lane + place] += total


@compiled
def pair_totals(weights: Floats, gaps: Floats, ends: Integers, out: Floats) -> None:
    """out[run, column] = the sum of each gap times the weights[value, column] up to it and those beyond it.

    The columns come in whole lanes.
    """
    start, width, given = 0, weights.shape[1], start_of(weights)
    for run, stop in enumerate(ends):
        for lane in range(0, width, 8):
            total, below, sums = spread(0.0), spread(0.0), spread(0.0)
            for value in range(start, stop):
                total = total + load(given, value * width + lane)
            for value in range(start, stop):
                below = below + load(given, value * width + lane)
                sums = multiply_add(below * gaps[value], total - below, sums)
            store(start_of(out), run * width + lane, sums)
        start = stop


@compiled
def first_reaching(weights: Floats, lifts: Floats | None, ends: Integers, marks: Floats, out: Integers) -> None:
    """out[column, run, mark] = the first bin at which a run's cumulative weight, with its lift, reaches a mark.

    The marks are rising shares of the run's total. Any that is never reached gets the run's last bin.
    """
    start = 0
    for run, stop in enumerate(ends):
        for column in range(weights.shape[1]):
            total, below, mark = 0.0, 0.0, 0
            for place in range(start, stop):
                total += weights[place, column]
            for place in range(start, stop):
                below += weights[place, column]
                peak = below if lifts is None else below + lifts[place, column]
                while mark < len(marks) and (peak >= marks[mark] * total or place == stop - 1):
                    out[column, run, mark] = place
                    mark += 1
        start = stop


def _add_weighted(totals: Floats, codes: Integers, weights: Numbers, first: Any, second: Any) -> None:
    """totals[codes[row], term] += weights[row] * term[row], with the totals given flat."""
    for row in range(len(codes)):
        weight, place = weights[row], numba.uint64(codes[row] * (1 if second is None else 2))
        totals[place] += weight * _at(first, row)
        if second is not None:
            totals[place + numba.uint64(1)] += weight * _at(second, row)


add_weighted = compiled(_add_weighted, exact=True)

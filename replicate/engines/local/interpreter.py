"""The compiled interpreter: it evaluates terms on blocks of rows that stay in the cache, and totals their products.

It is compiled once for all models and statistics, and releases the GIL. Nothing here checks its bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from replicate.arrays import LANES, Flags, Floats, Integers
from replicate.engines.local.instructions import Code, Layout
from replicate.engines.local.lanes import (
    Lanes,
    Pointer,
    add_product,
    at,
    exp,
    if_at_most,
    if_equal,
    if_less,
    inner,
    load,
    log,
    magnitude,
    multiply_add,
    pointer_to,
    prefetch,
    spread,
    sqrt,
    start_of,
    store,
    transpose,
)
from replicate.engines.local.loops import compiled


class _Block(NamedTuple):
    rows: Pointer
    size: int
    is_plain: bool  # whether the rows follow each other
    ahead: int  # where the rows begin that will be read next


@inner
def _operate(code: int, out: Pointer, a: Pointer, b: Pointer, c: Pointer, steps: tuple[int, ...], count: int) -> None:
    """Apply an operator to `count` numbers. An operand whose step is 0 is a constant."""
    (i, j, k), places = steps, range(0, count, LANES)
    if code == Code.MULTIPLY:
        for n in places:
            store(out, n, load(a, n * i) * load(b, n * j))
    elif code == Code.ADD:
        for n in places:
            store(out, n, load(a, n * i) + load(b, n * j))
    elif code == Code.SUBTRACT:
        for n in places:
            store(out, n, load(a, n * i) - load(b, n * j))
    elif code == Code.DIVIDE:
        for n in places:
            store(out, n, load(a, n * i) / load(b, n * j))
    elif code == Code.CHOOSE:
        for n in places:
            store(out, n, if_equal(load(a, n * i), 0.0, load(c, n * k), load(b, n * j)))
    elif code == Code.MAXIMUM:
        for n in places:
            x, y = load(a, n * i), load(b, n * j)
            store(out, n, if_equal(y, y, if_less(x, y, y, x), y))
    elif code == Code.MINIMUM:
        for n in places:
            x, y = load(a, n * i), load(b, n * j)
            store(out, n, if_equal(y, y, if_less(y, x, y, x), y))
    elif code == Code.AT_MOST:
        for n in places:
            store(out, n, if_at_most(load(a, n * i), load(b, n * j), 1.0, 0.0))
    elif code == Code.LESS:
        for n in places:
            store(out, n, if_less(load(a, n * i), load(b, n * j), 1.0, 0.0))
    elif code == Code.EQUAL:
        for n in places:
            store(out, n, if_equal(load(a, n * i), load(b, n * j), 1.0, 0.0))
    elif code == Code.EXP:
        for n in places:
            store(out, n, exp(load(a, n * i)))
    elif code == Code.LOG:
        for n in places:
            store(out, n, log(load(a, n * i)))
    elif code == Code.SQRT:
        for n in places:
            store(out, n, sqrt(load(a, n * i)))
    elif code == Code.ABS:
        for n in places:
            store(out, n, magnitude(load(a, n * i)))
    elif code == Code.COPY:
        for n in places:
            store(out, n, load(a, n * i))
    elif code == Code.POWER:
        for n in range(count):
            out[n] = a[n * i] ** b[n * j]
    else:
        for n in range(count):
            out[n] = math.erfc(a[n * i] * -math.sqrt(0.5)) / 2


@inner
def _widen(out: Pointer, column: Pointer, block: _Block, in_line: int) -> None:
    """Read a block's rows of a column, which has `in_line` of them in a cache line."""
    if block.is_plain:
        source = at(column, block.rows[0])
        for n in range(block.size):
            out[n] = source[n]
    else:
        for n in range(block.size):
            out[n] = column[block.rows[n]]
    # The processor cannot follow a hundred columns by itself.
    for n in range(0, block.size, in_line):
        prefetch(column, block.ahead + n)


@inner
def _read(out: Pointer, address: int, kind: int, block: _Block) -> None:
    """The kinds are those of `COLUMN_TYPES`."""
    if kind == 0:
        _widen(out, pointer_to(address, np.float64), block, np.int64(8))
    elif kind == 1:
        _widen(out, pointer_to(address, np.float32), block, np.int64(16))
    elif kind == 2:
        _widen(out, pointer_to(address, np.int64), block, np.int64(8))
    elif kind == 3:
        _widen(out, pointer_to(address, np.int32), block, np.int64(16))
    elif kind == 4:
        _widen(out, pointer_to(address, np.int16), block, np.int64(32))
    else:
        _widen(out, pointer_to(address, np.uint8), block, np.int64(64))


@inner
def _combined(memory: Pointer, registers: Pointer, coefficients: Pointer, width: int, start: int) -> Lanes:
    sums = spread(0.0)
    for feature in range(width):
        sums = multiply_add(load(memory, registers[feature + 1] + start), coefficients[feature], sums)
    return sums


@inner
def _combine(out: Pointer, memory: Pointer, registers: Pointer, table: Pointer, width: int, count: int) -> None:
    """The first of the registers holds the groups, unless it is -1 because there is only one."""
    if registers[0] < 0:
        for start in range(0, count, LANES):
            store(out, start, _combined(memory, registers, table, width, start))
        return
    groups = at(memory, registers[0])
    for start in range(0, count, LANES):
        stop, is_one_group = min(start + LANES, count), True
        for n in range(start + 1, stop):
            is_one_group &= groups[n] == groups[start]
        if is_one_group:
            store(out, start, _combined(memory, registers, at(table, int(groups[start]) * width), width, start))
            continue
        for n in range(start, stop):
            own, total = at(table, int(groups[n]) * width), 0.0
            for feature in range(width):
                total += memory[registers[feature + 1] + n] * own[feature]
            out[n] = total


@inner
def _on_block(instructions: Pointer, layout: Layout, memory: Pointer, columns: Pointer, block: _Block) -> None:
    for place in range(0, 5 * layout.row_instructions, 5):
        own = at(instructions, place)
        code, out, a, b, c = own[0], at(memory, own[1]), own[2], own[3], own[4]
        if code == Code.READ:
            _read(out, columns[a], b, block)
        elif code == Code.LOOK_UP:
            table = pointer_to(b, np.float64)
            for n in range(block.size):
                out[n] = table[int(memory[a + n])]
        elif code == Code.COMBINE:
            _combine(out, memory, pointer_to(a, np.int64), pointer_to(b, np.float64), c, block.size)
        elif code == Code.FILL_LANES:
            for n in range(0, block.size, LANES):
                transpose(at(out, n * layout.lanes), layout.lanes, at(memory, n), pointer_to(a, np.int64))
        else:
            steps = int(a >= layout.registers), int(b >= layout.registers), int(c >= layout.registers)
            _operate(code, out, at(memory, a), at(memory, b), at(memory, c), steps, block.size)


@inner
def _on_chunk(
    instructions: Pointer, layout: Layout, memory: Pointer, totals: Pointer, group: int, row: int, count: int
) -> None:
    """Run the wide instructions on `count` rows of one group, from the block's `row` on."""
    lanes = layout.lanes
    for place in range(5 * layout.row_instructions, 5 * layout.instructions, 5):
        own = at(instructions, place)
        code, a, b, c = own[0], own[2], own[3], own[4]
        if code == Code.TOTAL:
            right = at(memory, b + row * lanes * (b == layout.matrix))
            add_product(
                at(totals, own[1] * lanes), at(memory, a + row), layout.stride, np.int64(1), right, c, count, lanes
            )
            continue
        out = at(memory, own[1])
        if code == Code.SPREAD:
            for n in range(count):
                value = spread(memory[a + row + n])
                for lane in range(0, lanes, LANES):
                    store(out, n * lanes + lane, value)
        elif code == Code.LOOK_UP_LANES:
            for n in range(count):
                found = at(pointer_to(b, np.float64), int(memory[a + row + n]) * lanes)
                for lane in range(0, lanes, LANES):
                    store(out, n * lanes + lane, load(found, lane))
        elif code == Code.PREDICT:
            for n in range(0, count * lanes, LANES):
                store(out, n, spread(0.0))
            coefficients = at(pointer_to(b, np.float64), group * c * lanes)
            add_product(out, at(memory, a + row), np.int64(1), layout.stride, coefficients, count, c, lanes)
        else:
            steps = int(a >= layout.registers), int(b >= layout.registers), int(c >= layout.registers)
            first = at(memory, a + row * lanes * (a == layout.matrix))
            second = at(memory, b + row * lanes * (b == layout.matrix))
            third = at(memory, c + row * lanes * (c == layout.matrix))
            _operate(code, out, first, second, third, steps, count * lanes)


@inner
def _arrange(rows: Pointer, codes: Pointer, wanted: Flags, start: int, stop: int, ends: Integers) -> tuple[int, bool]:
    """List the wanted rows, in the order of their codes if there is room for those in `ends`.

    Gives their number, and whether they are all the rows as they lie.
    """
    count, last, rises = 0, 0, True
    for row in range(start, stop):
        code, rows[count] = np.uint64(codes[row]), row
        count += wanted[code]
        rises &= (codes[row] >= last) | (not wanted[code])
        last = codes[row] if wanted[code] else last
    if rises or not len(ends):
        return count, count == stop - start
    for place in range(len(ends)):
        ends[place] = 0
    for row in range(start, stop):
        ends[np.uint64(codes[row])] += 1
    taken, spare = 0, count  # Rows that are not wanted go behind the others.
    for place in range(len(ends)):
        size = ends[place]
        ends[place] = taken if wanted[place] else spare
        taken, spare = (taken + size, spare) if wanted[place] else (taken, spare + size)
    for row in range(start, stop):
        code = np.uint64(codes[row])
        rows[ends[code]] = row
        ends[code] += 1
    return count, False


@compiled
def run(
    program: Integers,
    layout: Layout,
    room: Floats,
    addresses: Integers,
    row_codes: Integers,
    wanted: Flags,
    span: tuple[int, int],
    window: Integers,
    ends: Integers,
    totals: Floats,
) -> None:
    """Add a span of rows to `totals`, which are codes x sums x lanes. Rows are taken a `window` at a time."""
    instructions, memory = pointer_to(program.ctypes.data, np.int64), start_of(room)
    columns, codes = pointer_to(addresses.ctypes.data, np.int64), pointer_to(row_codes.ctypes.data, np.int64)
    order, out = pointer_to(window.ctypes.data, np.int64), start_of(totals)
    for start in range(span[0], span[1], len(window)):
        count, is_plain = _arrange(order, codes, wanted, start, min(start + len(window), span[1]), ends)
        for first in range(0, count, layout.block):
            ahead = start + first + (layout.block if is_plain else len(window))
            block, row = _Block(at(order, first), min(layout.block, count - first), is_plain, ahead), 0
            _on_block(instructions, layout, memory, columns, block)
            while row < block.size:
                code, end, most = codes[block.rows[row]], row + 1, min(row + layout.chunk, block.size)
                while end < most and codes[block.rows[end]] == code:
                    end += 1
                _on_chunk(
                    instructions, layout, memory, at(out, code * layout.sums * layout.lanes), code, row, end - row
                )
                row = end

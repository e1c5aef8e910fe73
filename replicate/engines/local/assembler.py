"""Turns terms into the interpreter's instructions. A value that several terms share is computed once."""

import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from replicate.arrays import LANES, Floats, Integers, Numbers
from replicate.engines.local.accumulator import aligned_zeros
from replicate.engines.local.instructions import COLUMN_TYPES, Code, Layout
from replicate.totals import terms
from replicate.totals.program import OPERATIONS
from replicate.totals.terms import Term

_IN_SECOND_CACHE = 48_000  # numbers of a block
_IN_FIRST_CACHE = 960  # numbers of a wide register
_MOST_ROWS = 256
_THREAD = threading.local()
_FLAGS = (Code.AT_MOST, Code.LESS, Code.EQUAL)


@dataclass(frozen=True)
class Lane(Term):
    """In each lane, that lane's own term."""


@dataclass(frozen=True)
class Group(Term):
    """The number of the row's `by` group."""


LANE, GROUP = Lane(), Group()


@dataclass(frozen=True)
class Crossing:
    """What to total in each lane: each left term times its right one, which may differ from lane to lane."""

    sums: Sequence[tuple[Term, Term]]
    lanes: Sequence[Term] | int  # their number, if no term needs `LANE`
    replicates: Integers | None = None  # of the lanes, for `PerReplicate` terms
    features: tuple[Term, ...] = ()  # of `Predictor` terms
    coefficients: Floats | None = None  # of those, as predictors x codes x features x lanes


class Leaf(NamedTuple):
    """How a batch holds a term that is not computed from others."""

    dtype: np.dtype[Any] | None  # None if it is the constant below
    constant: float = 0.0
    present: Term | None = None  # the rows in which it is not missing, if its type has no NaN


@dataclass(eq=False)
class _Value:
    code: Code | None  # None for a constant, and for the matrix of lanes
    operands: tuple["_Value", ...] = ()
    extra: Any = None  # a constant's number, a column's number and type, or a table
    is_wide: bool = False
    is_flag: bool = False
    register: int = -1

    @property
    def is_constant(self) -> bool:
        return self.code is None and not self.is_wide


class _Graph:
    """The values of some terms, each after those that it needs."""

    def __init__(self, crossing: Crossing, leaves: Mapping[Term, Leaf]) -> None:
        self._crossing, self._leaves = crossing, leaves
        self.columns: list[Term] = []
        self.matrix = _Value(None, is_wide=True)
        self._of_term: dict[Term, _Value] = {LANE: self.matrix}
        self._made: dict[object, _Value] = {}
        self.constants: list[_Value] = []

    def constant(self, number: float) -> _Value:
        if (key := number.hex()) not in self._made:
            self._made[key] = _Value(None, extra=number, is_flag=number in (0, 1))
            self.constants.append(self._made[key])
        return self._made[key]

    def make(self, code: Code, *operands: _Value, is_flag: bool = False) -> _Value:
        is_wide = code == Code.SPREAD or any(each.is_wide for each in operands)
        if is_wide and code != Code.SPREAD:
            operands = tuple(map(self.widened, operands))
        key = (code, *operands)
        if key not in self._made:
            self._made[key] = _Value(code, operands, None, is_wide, is_flag or code in _FLAGS)
        return self._made[key]

    def widened(self, value: _Value) -> _Value:
        return value if value.is_wide or value.is_constant else self.make(Code.SPREAD, value)

    def in_register(self, value: _Value) -> _Value:
        return self.make(Code.COPY, value) if value.is_constant else value

    def _flag(self, value: _Value) -> _Value:
        return value if value.is_flag else self._apply("choose", value, self.constant(1.0), self.constant(0.0))

    def _apply(self, name: str, *operands: _Value) -> _Value:
        zero, one = self.constant(0.0), self.constant(1.0)
        if all(each.is_constant for each in operands):
            with np.errstate(all="ignore"):
                return self.constant(float(OPERATIONS[name](*(each.extra for each in operands))))
        match name, operands:
            case "inside", (value, domain):
                return self._apply("choose", domain, value, zero)
            case "and", (first, second):
                return self._apply("multiply", self._flag(first), self._flag(second))
            case "or", (first, second):
                return self.make(Code.MAXIMUM, self._flag(first), self._flag(second), is_flag=True)
            case "multiply", (first, second) if one in operands:
                return second if first is one else first
            case "choose", (condition, yes, no) if condition.is_constant:
                return yes if condition.extra else no
            case "choose", (condition, yes, no) if condition.is_flag and yes is one and no is zero:
                return condition
            case "choose", (condition, yes, no) if yes.code == Code.CHOOSE and yes.operands[0] is condition:
                return self._apply("choose", condition, yes.operands[1], no)
        chosen = operands[1:] if name == "choose" else operands if name == "multiply" else ()
        return self.make(Code[name.upper()], *operands, is_flag=bool(chosen) and all(each.is_flag for each in chosen))

    def _look_up(self, codes: _Value, table: Floats) -> _Value:
        """The code after the table's last gives 0. A table of codes x lanes gives a wide value."""
        table = np.concatenate([table, np.zeros((1, *table.shape[1:]))])
        if table.ndim == 1 and codes.is_constant:
            return self.constant(float(table[int(codes.extra)]))
        return _Value(
            Code.LOOK_UP if table.ndim == 1 else Code.LOOK_UP_LANES, (self.in_register(codes),), table, table.ndim > 1
        )

    def _row_of(self, by_group: Floats) -> _Value:
        """A table with one row serves all the groups, as it does in numpy."""
        return self.constant(0.0) if len(by_group) == 1 else self.of(GROUP)

    def _leaf(self, term: Term) -> _Value:
        leaf = self._leaves[term]
        if leaf.dtype is None:
            return self.constant(leaf.constant)
        value = _Value(Code.READ, (), (len(self.columns), COLUMN_TYPES.index(leaf.dtype)), is_flag=leaf.dtype == bool)
        self.columns.append(term)
        return (
            value
            if leaf.present is None
            else self._apply("choose", self.of(leaf.present), value, self.constant(np.nan))
        )

    def _new(self, term: Term) -> _Value:
        crossing = self._crossing
        match term:
            case terms.Operation(name, operands):
                return self._apply(name, *map(self.of, operands))
            case terms.One():
                return self.constant(1.0)
            case terms.Constant(value):
                return self.constant(float(value))
            case terms.IsLevel(level, code):
                return self._apply("equal", self.of(level), self.constant(float(code)))
            case terms.Lookup(level, table):
                return self._look_up(self.of(level), table.values)
            case terms.PerGroup():
                return self._look_up(self._row_of(term.values), term.values)
            case terms.Combination(features, coefficients):
                values = (self._row_of(coefficients.values), *(self.in_register(self.of(each)) for each in features))
                return _Value(Code.COMBINE, values, np.pad(coefficients.values, ((0, 1), (0, 0))))
            case terms.PerReplicate(level, table):
                return self._look_up(self.of(terms.ZERO if level is None else level), table[crossing.replicates].T)
            case terms.Predictor(index):
                assert crossing.coefficients is not None
                return _Value(Code.PREDICT, tuple(map(self.of, crossing.features)), crossing.coefficients[index], True)
        return self._leaf(term)

    def of(self, term: Term) -> _Value:
        value = self._of_term.get(term)
        if value is None:
            value = self._of_term[term] = self._new(term)
        return value


class Assembly:
    """The instructions for a crossing, on batches that hold their leaves in one way."""

    def __init__(self, crossing: Crossing, leaves: Mapping[Term, Leaf]) -> None:
        self._graph = graph = _Graph(crossing, leaves)
        self._steps: list[_Value] = []
        self._done: set[_Value] = set()
        self._stacks: dict[tuple[_Value, ...], list[_Value]] = {}
        self._stacked: set[_Value] = set()
        self._kept: list[Numbers] = []  # The instructions hold the addresses of these.
        width, self._lane_of = self._fill_lanes(crossing)
        count, self._sum_of = self._total(crossing.sums)
        self._steps.sort(key=lambda step: step.is_wide)
        self.layout, self.columns = self._allocate(width, count), graph.columns
        self.program = np.array([self._encode(step) for step in self._steps], dtype=np.int64)

    def _compute(self, value: _Value) -> _Value:
        if value.code is not None and value not in self._done:
            if value.code == Code.PREDICT:
                value.operands = self._stack(value.operands)
            for operand in value.operands:
                self._compute(operand)
            self._done.add(value)
            self._steps.append(value)
        return value

    def _stack(self, values: tuple[_Value, ...]) -> tuple[_Value, ...]:
        """Give row values registers that follow each other. One that already has its place is copied."""
        if values not in self._stacks:
            self._stacks[values] = []
            for value in values:
                own = _Value(Code.COPY, (value,)) if value.is_constant or value in self._stacked else value
                self._stacked.add(self._compute(own))
                self._stacks[values].append(own)
        return tuple(self._stacks[values])

    def _fill_lanes(self, crossing: Crossing) -> tuple[int, list[int]]:
        """Give the width of the matrix, and each term's lane. Terms that turn out the same share one."""
        if isinstance(lanes := crossing.lanes, int):
            return -(-lanes // LANES) * LANES, list(range(lanes))
        values = [self._graph.in_register(self._graph.of(term)) for term in lanes]
        # Where a lane is a replicate, it must keep its place.
        distinct = values if crossing.replicates is not None else list(dict.fromkeys(values))
        for first in range(0, len(distinct), LANES):
            eight = tuple(distinct[min(first + lane, len(distinct) - 1)] for lane in range(LANES))
            self._compute(_Value(Code.FILL_LANES, eight, first))
        places = {value: place for place, value in enumerate(distinct)}
        lane_of = list(range(len(values))) if distinct is values else [places[value] for value in values]
        return -(-len(distinct) // LANES) * LANES, lane_of

    def _total(self, sums: Sequence[tuple[Term, Term]]) -> tuple[int, list[int]]:
        """Give the number of distinct sums, and the place of each sum among them."""
        graph, places = self._graph, dict[tuple[_Value, _Value], int]()
        pairs = [(graph.of(left), graph.widened(graph.in_register(graph.of(right)))) for left, right in sums]
        by_right: dict[_Value, list[_Value]] = defaultdict(list)
        for left, right in dict.fromkeys(pairs):
            by_right[right].append(left)
        for right, lefts in by_right.items():
            self._compute(_Value(Code.TOTAL, (right, *self._stack(tuple(lefts))), len(places), is_wide=True))
            places.update({(left, right): place for place, left in enumerate(lefts, len(places))})
        return len(places), [places[pair] for pair in pairs]

    def _number_registers(self) -> tuple[int, int]:
        """Number the row registers and the wide ones. A register is used again once its value is spent."""
        stacked = [value for stack in self._stacks.values() for value in stack]
        for place, value in enumerate(stacked):
            value.register = place
        # Wide instructions run many times for a block, so the row values that they read must last.
        last = {each: step for step in self._steps for each in step.operands}
        counts, free = [len(stacked), 0], (list[int](), list[int]())
        for step in self._steps:
            spent = [
                each for each in dict.fromkeys(step.operands) if last[each] is step and each.is_wide == step.is_wide
            ]
            spent = [each for each in spent if each.code is not None and each not in self._stacked]
            in_place = step.code is not None and step.code <= Code.CHOOSE
            free[step.is_wide].extend(each.register for each in spent if in_place)
            if step.register < 0 and step.code not in (Code.FILL_LANES, Code.TOTAL):
                step.register = free[step.is_wide].pop() if free[step.is_wide] else counts[step.is_wide]
                counts[step.is_wide] = max(counts[step.is_wide], step.register + 1)
            free[step.is_wide].extend(each.register for each in spent if not in_place)
        return counts[0], counts[1]

    def _allocate(self, lanes: int, sums: int) -> Layout:
        rows, wide = self._number_registers()
        block = int(np.clip(_IN_SECOND_CACHE // (rows + lanes) // LANES * LANES, 4 * LANES, _MOST_ROWS))
        # Registers a power of two apart would evict each other from the cache.
        stride = (block // LANES | 1) * LANES
        chunk = min(block, max(6, _IN_FIRST_CACHE // lanes // 6 * 6)) if wide else block
        first = LANES * len(self._graph.constants)
        first_wide = first + rows * stride
        for place, constant in enumerate(self._graph.constants):
            constant.register = LANES * place
        for step in self._steps:
            step.register = (
                first_wide + step.register * chunk * lanes if step.is_wide else first + step.register * stride
            )
        self._graph.matrix.register = matrix = first_wide + wide * chunk * lanes
        row_steps = sum(not step.is_wide for step in self._steps)
        return Layout(block, stride, chunk, lanes, sums, first, matrix, row_steps, len(self._steps))

    def _address(self, table: Numbers, *, by_lane: bool = False) -> int:
        if by_lane:
            own = aligned_zeros(*table.shape[:-1], self.layout.lanes)
            own[..., : table.shape[-1]] = table
            table = own
        self._kept.append(np.ascontiguousarray(table))
        return self._kept[-1].ctypes.data

    def _encode(self, step: _Value) -> tuple[int, ...]:
        assert step.code is not None
        places, out = [each.register for each in step.operands], step.register
        match step.code:
            case Code.READ:
                fields = step.extra
            case Code.LOOK_UP | Code.LOOK_UP_LANES:
                fields = places[0], self._address(step.extra, by_lane=step.is_wide)
            case Code.COMBINE:
                places[0] = -1 if step.operands[0].is_constant else places[0]
                fields = self._address(np.array(places, np.int64)), self._address(step.extra), len(places) - 1
            case Code.FILL_LANES:
                out, fields = self.layout.matrix + step.extra, [self._address(np.array(places, np.int64))]
            case Code.PREDICT:
                fields = places[0], self._address(step.extra, by_lane=True), len(places)
            case Code.TOTAL:
                out, fields = step.extra, (places[1], places[0], len(places) - 1)
            case _:
                fields = places
        return (step.code, out, *fields, 0, 0)[:5]

    def memory(self) -> Floats:
        """Give the calling thread's memory for a run, with the constants in place. Fresh memory would be slower."""
        size = self.layout.matrix + self.layout.block * self.layout.lanes
        if len(getattr(_THREAD, "memory", ())) < size:
            _THREAD.memory = aligned_zeros(size)
        memory: Floats = _THREAD.memory
        memory[: self.layout.registers] = np.repeat([each.extra for each in self._graph.constants], LANES)
        return memory

    def as_asked(self, totals: Floats) -> Floats:
        """Take the totals of a run to the crossing's own sums and lanes, as codes x sums x lanes."""
        return totals.take(self._sum_of, axis=1).take(self._lane_of, axis=2)

"""From a parsed tree to a checked one: its names are resolved, and each operation is settled for its operands' kinds.

SQL text and the inside of a formula both come through here, so a column means the same in both.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl
from sqlglot import exp

from replicate.columns.kinds import PLAIN, Kind, holds_text
from replicate.columns.names import find_name, resolve_names
from replicate.errors import ReplicateError, listing
from replicate.expressions.bands import Break, cut
from replicate.expressions.comparisons import Comparisons
from replicate.expressions.functions import spelling_of
from replicate.expressions.habits import IS_MISSING, MUST_BE_CONDITION
from replicate.expressions.size import descending, require_few_parts, require_shallow
from replicate.expressions.tree import (
    EQUALITIES,
    NOT_CONSTANT,
    ORDERINGS,
    Checked,
    balanced,
    constant_of,
    literal,
    shown,
    unbracketed,
)
from replicate.expressions.values import BOOLEAN, FLOAT, INTEGER, TEXT, Value, Values
from replicate.io.databases import trees
from replicate.io.databases.trees import Tree
from replicate.io.source import Source

_COMPARISONS = (*ORDERINGS, *EQUALITIES)
_EXACT = (exp.Add, exp.Sub, exp.Mul, exp.Neg, exp.Abs)  # these give whole numbers from whole numbers
_ROUNDINGS = (exp.Floor, exp.Ceil, exp.Round, exp.Trunc, exp.Sign, exp.IsNan, exp.IsInf)
_REAL = (exp.Div, exp.Pow, exp.Sqrt, exp.Cbrt, exp.Ln, exp.Log, exp.Exp, exp.Sin, exp.Cos, exp.Tan)
_OF_DATES = (
    *(exp.Year, exp.Quarter, exp.Month, exp.Week, exp.Day, exp.DayOfWeek, exp.DayOfMonth, exp.DayOfYear),
    *(exp.Extract, exp.DateDiff, exp.DateTrunc, exp.TimestampTrunc, exp.TimeToStr, exp.LastDay),
)
_MISSING_WORDS = {"na", "nan", "none", "np.nan", "pd.na", "na_real_", "na_integer_", "na_character_"}
_LONGEST_PLAIN_SUM = 16
_MOST_DECIMAL_PLACES = 18  # of an exact product. One with more would soon overflow 38 digits, and is a float.


def _size(tree: Tree) -> int:
    """The operations of a tree, written out as DuckDB does, which repeats the first argument of NULLIF."""
    if "size" not in tree.meta:
        below = sum(map(_size, tree.iter_expressions())) * (2 if isinstance(tree, exp.Nullif) else 1)
        is_free = isinstance(tree, exp.Paren | exp.Literal | exp.Column | exp.Identifier | exp.DataType)
        tree.meta["size"] = below + (not is_free)
    return int(tree.meta["size"])


def _run_of(node: Tree, sorts: tuple[type[exp.Expr], ...]) -> list[tuple[type[exp.Expr], Tree]]:
    """The operands of `a + b - c` and the like, each with the operator before it, found without recursion."""
    found: list[tuple[type[exp.Expr], Tree]] = []
    while isinstance(node, sorts):
        found.append((type(node), node.expression))
        node = node.this
    return [(sorts[0], node), *reversed(found)]


class _Checker:
    def __init__(self, text: str, source: Source, *, is_sql: bool) -> None:
        self.values, self._is_sql, self._depth = Values(text, source), is_sql, 0
        self._comparisons, self._names = Comparisons(self.values), dict[str, str]()

    def resolve(self, tree: Tree) -> None:
        names = self.values.source.names
        for written in dict.fromkeys(map(_written_name, tree.find_all(exp.Column))):
            if written.lower() in _MISSING_WORDS and find_name(written, names) is None:
                self.values.refuse(
                    f"{written} is not a column. Write NULL for a missing value, and test with x IS NULL."
                )
            try:
                (self._names[written],) = resolve_names([written], names)
            except ReplicateError as error:
                hint = " In SQL, text goes in single quotes and names in double quotes." if self._is_sql else ""
                raise ReplicateError(f"{error}{hint}") from None
        self.values.look_up(list(dict.fromkeys(self._names.values())))
        for test in tree.find_all(exp.In, exp.NullSafeEQ, exp.NullSafeNEQ, *_COMPARISONS):
            columns = [_written_name(each) for each in test.iter_expressions() if isinstance(each, exp.Column)]
            for other in columns[1:]:
                self._check_not_a_level(other, columns[0])
                self._check_not_a_level(columns[0], other)

    def _check_not_a_level(self, written: str, beside: str) -> None:
        """R and Stata put text in double quotes, and a file with `sex == "Female"` often has a column `female` too."""
        kind = self.values.column(self._names[beside]).kind
        if written in (*kind.labels.values(), *kind.order):
            name = self._names[written]
            (self.values.warn if name == written else self.values.refuse)(
                f"{written} names the column {name!r} here, though it is also a level of {beside!r}. For the level, "
                f"write it in single quotes, as {literal(written).sql()}. For the column, spell it {name}."
            )

    def check(self, node: Tree) -> Value:
        if isinstance(node, exp.Paren):
            value = self.check(unbracketed(node))
            return replace(value, tree=value.operand)
        if (constant := constant_of(node)) is not NOT_CONSTANT:
            return Value.of_constant(constant, trees.bracketed(node.copy()))
        if isinstance(node, exp.Column):
            return self.values.column(self._names[_written_name(node)])
        self._depth += 1
        require_shallow(self.values.text, self._depth)
        value = (
            self._logic(node) or self._test(node) or self._choice(node) or self._arithmetic(node) or self._call(node)
        )
        require_few_parts(self.values.text, _size(value.tree))
        self._depth -= 1
        return value

    def _joined(self, join: type[exp.Expr], parts: Sequence[Value]) -> Value:
        return Value(balanced(join, [self.values.as_condition(each).tree for each in parts]), BOOLEAN)

    def _negated(self, value: Value) -> Value:
        return Value(exp.Not(this=self.values.as_condition(value).operand), BOOLEAN)

    def _logic(self, node: Tree) -> Value | None:
        match node:
            case exp.And() | exp.Or():
                return self._joined(type(node), [self.check(part) for _, part in _run_of(node, (type(node),))])
            case exp.Not():
                return self._negated(self.check(node.this))
            case exp.BitwiseNot():
                value = self.check(node.this)
                if self.values.dtype(value) == BOOLEAN:
                    return self._negated(value)
                return Value(exp.BitwiseNot(this=self.values.as_number(value).operand), INTEGER)
            case exp.BitwiseAnd() | exp.BitwiseOr() | exp.ArrayOverlaps():
                return self._bits(node)
        return None

    def _bits(self, node: Tree) -> Value:
        """& and | join conditions, with & first. On whole numbers they work on the bits, from the left."""
        run = _run_of(node, (exp.BitwiseAnd, exp.BitwiseOr, exp.ArrayOverlaps))
        parts = [self.check(part) for _, part in run]
        dtypes = [self.values.dtype(each) for each in parts]
        is_doubled = isinstance(node, exp.ArrayOverlaps) and not dtypes[0].is_nested()
        if is_doubled or any(dtype == BOOLEAN or dtype.is_float() for dtype in dtypes):
            groups: list[list[Value]] = [[]]
            for (operator, _), part in zip(run, parts, strict=True):
                if operator is exp.BitwiseOr:
                    groups.append([])
                groups[-1].append(part)
            return self._joined(exp.Or, [self._joined(exp.And, group) for group in groups])
        require_shallow(self.values.text, self._depth + len(run))
        tree = self.values.as_number(parts[0]).operand
        for (operator, _), part in zip(run[1:], parts[1:], strict=True):
            tree = exp.Paren(this=operator(this=tree, expression=self.values.as_number(part).operand))
        return Value(tree, None)

    def _chain(self, node: Tree) -> Value:
        """`20 <= age < 40` is two comparisons, as in Python. `x > 1 = flag` compares two truths, as in SQL."""
        operators, operands = _links(node)
        require_shallow(self.values.text, len(operators))
        parts, compare = [self.check(each) for each in operands], self._comparisons.compare
        if len(operators) > 1 and any(each in EQUALITIES for each in operators):
            ends = [each for each in (parts[0], parts[-1]) if self.values.dtype(each) == BOOLEAN]
            are_constant = [each.constant is not NOT_CONSTANT for each in parts]
            has_idle_link = any(are_constant[place] and are_constant[place + 1] for place in range(len(operators)))
            if (
                ends
                or has_idle_link
                or (len(operators) == 3 and [each in ORDERINGS for each in operators[::2]] == [1, 1])
            ):
                return compare(type(node), self.check(node.this), self.check(node.expression))
        links = [
            compare(operator, parts[place].copy() if place else parts[0], parts[place + 1])
            for place, operator in enumerate(operators)
        ]
        return self._joined(exp.And, links)

    def _is_missing(self, value: Value) -> Value:
        return Value(exp.Is(this=self.values.without_nan(value).operand, expression=exp.Null()), BOOLEAN)

    def _has_kinds(self, node: Tree) -> bool:
        """Whether it tests labels, an order or digits. DuckDB compares all else rightly, in lists of any length."""
        subjects = node.this.expressions if isinstance(node.this, exp.Tuple) else [node.this]
        columns = [self.check(each) for each in subjects if isinstance(each, exp.Column)]
        spellings = (self.values.spelling(each) for each in columns)
        return any(each.kind.labels or each.kind.order for each in columns) or any(
            each is not None and each.word is None for each in spellings
        )

    def _test(self, node: Tree) -> Value | None:
        comparisons = self._comparisons
        match node:
            case _ if (spelled_out := _spelled_out(node)) is not None and self._has_kinds(node):
                return self.check(spelled_out)
            case _ if isinstance(node, _COMPARISONS) and not isinstance(node.expression, exp.Any | exp.All):
                return self._chain(node)
            case exp.Between() if not node.args.get("symmetric"):
                subject, low, high = (self.check(node.args[name]) for name in ("this", "low", "high"))
                ends = [comparisons.compare(exp.GTE, subject.copy(), low), comparisons.compare(exp.LTE, subject, high)]
                return self._joined(exp.And, ends)
            case exp.In() if node.expressions and not isinstance(node.this, exp.Tuple):
                return comparisons.among(self.check(node.this), [self.check(each) for each in node.expressions])
            case exp.Is() if isinstance(node.expression, exp.Null | exp.Boolean):
                subject = self.check(node.this)
                if isinstance(node.expression, exp.Null):
                    found = self._is_missing(subject)
                else:
                    truth = node.expression.copy()
                    found = Value(exp.Is(this=self.values.as_condition(subject).operand, expression=truth), BOOLEAN)
                return self._negated(found) if node.args.get("negate") else found
            case exp.NullSafeEQ() | exp.NullSafeNEQ():
                sides = [self.check(node.this), self.check(node.expression)]
                same = self._joined(exp.And, [self._is_missing(each.copy()) for each in sides])
                if all(each.constant is not None for each in sides):
                    equal = comparisons.compare(exp.EQ, *sides)
                    same = Value(exp.Coalesce(this=equal.tree, expressions=[same.tree]), BOOLEAN)
                return same if isinstance(node, exp.NullSafeEQ) else self._negated(same)
        return None

    def _outcomes(self, parts: Sequence[Value]) -> tuple[list[Tree], Value]:
        """The values among which an expression chooses, in one type, and a value that describes the choice."""
        varying = [each for each in parts if each.constant is NOT_CONSTANT]
        if varying and all(each.kind.labels == varying[0].kind.labels for each in varying):
            parts = [self._as_code(varying[0], each) for each in parts]
        given = [each for each in parts if each.constant is not None]
        dtypes = {self.values.dtype(each) for each in given}
        if any(dtype.is_temporal() for dtype in dtypes):
            parts = [self.values.as_date(each) for each in parts]
        elif any(dtype.is_numeric() for dtype in dtypes) and not any(map(self._is_word, given)):
            parts = [self.values.as_number(each) for each in parts]
        dtypes = {self.values.dtype(each) for each in parts if each.constant is not None}
        dtype = next(iter(dtypes)) if len(dtypes) == 1 else FLOAT if dtypes == {INTEGER, FLOAT} else None
        if dtype is None and not self._is_sql:
            if not all(each.is_numeric() for each in dtypes):
                self.values.refuse("the values to choose between are of different types. Give them one.")
            dtype = FLOAT
        constants = [each.constant for each in parts if each.constant not in (NOT_CONSTANT, None)]
        described = Value(exp.Null(), dtype, may_be_nan=any(each.may_be_nan for each in parts))
        if varying and len({each.kind.order for each in varying}) == 1 and dtype == self.values.dtype(varying[0]):
            kind, is_own = varying[0].kind, len({each.column for each in varying}) == 1
            # A new level of a declared order goes last, as 'unknown' does in coalesce(grade, 'unknown').
            kind = replace(kind, order=tuple(dict.fromkeys([*kind.order, *constants]))) if kind.order else kind
            described = replace(described, kind=kind, column=varying[0].column if is_own and not constants else None)
        return [each.tree for each in parts], described

    def _is_word(self, value: Value) -> bool:
        spelling = self.values.spelling(value)
        return value.constant is NOT_CONSTANT and spelling is None and holds_text(self.values.dtype(value))

    def _as_code(self, subject: Value, part: Value) -> Value:
        if part.constant is NOT_CONSTANT or part.constant not in subject.kind.labels.values():
            return part
        codes = self._comparisons.codes_of(subject, part.constant)
        return Value.of_constant(codes[0]) if len(codes) == 1 else part

    def _case(self, tests: Sequence[Value], results: Sequence[Value]) -> Value:
        """`results` has one more than `tests`, for the rows that pass none."""
        (*chosen, otherwise), described = self._outcomes(results)
        conditions = [self.values.as_condition(each).tree for each in tests]
        branches = [exp.If(this=test, true=result) for test, result in zip(conditions, chosen, strict=True)]
        return replace(described, tree=exp.Case(ifs=branches, default=otherwise))

    def _choice(self, node: Tree) -> Value | None:
        comparisons, null = self._comparisons, exp.Null()
        match node:
            case exp.If():
                results = [node.args["true"], node.args.get("false") or null]
                return self._case([self.check(node.this)], list(map(self.check, results)))
            case exp.Case():
                tests = [self.check(branch.this) for branch in node.args["ifs"]]
                if node.this is not None:
                    subject = self.check(node.this)
                    tests = [comparisons.compare(exp.EQ, subject.copy(), each) for each in tests]
                results = [*(branch.args["true"] for branch in node.args["ifs"]), node.args.get("default") or null]
                return self._case(tests, list(map(self.check, results)))
            case exp.Nullif():
                subject, other = self.check(node.this), self.check(node.expression)
                if other.constant is None:
                    return subject
                same = comparisons.compare(exp.EQ, subject.copy(), other)
                return self._case([same], [Value.of_constant(None), subject])
            case exp.Coalesce():
                parts = [self.values.without_nan(self.check(each)) for each in (node.this, *node.expressions)]
                (first, *others), described = self._outcomes(parts)
                return replace(described, tree=exp.Coalesce(this=first, expressions=others))
            case exp.Greatest() | exp.Least():
                return self._extreme(node, [self.check(each) for each in (node.this, *node.expressions)])
        return None

    def _extreme(self, node: Tree, parts: list[Value]) -> Value:
        def of(operands: Sequence[Tree]) -> Tree:
            return type(node)(this=operands[0], expressions=list(operands[1:]), ignore_nulls=True)

        subject = next((each for each in parts if each.constant is NOT_CONSTANT), parts[0])
        parts = [self._as_code(subject, each) for each in parts]
        parts = [replace(each, kind=subject.kind) if each.constant in subject.kind.order else each for each in parts]
        if (kind := self._comparisons.shared_order(parts)) is not None:
            branches = [exp.If(this=literal(place), true=literal(level)) for place, level in enumerate(kind.order)]
            ranks = of([self._comparisons.rank(each).tree for each in parts])
            return Value(exp.Case(this=ranks, ifs=branches), self.values.dtype(subject), kind)
        operands, described = self._outcomes(self._comparisons.alike(parts, in_order=True))
        return replace(described, tree=of(operands), kind=subject.kind if subject.kind.is_category else PLAIN)

    def _number(self, node: Tree, parent: type[exp.Expr]) -> Value:
        """An operand of arithmetic, which may also be a date or a span of time."""
        if isinstance(unbracketed(node), exp.Interval):
            return Value(self._rebuilt(unbracketed(node)), pl.Duration())
        value = self.check(node)
        if parent in (exp.Add, exp.Sub) and self.values.dtype(value := self.values.as_date(value)).is_temporal():
            return value
        if parent in (exp.Add, exp.Sub) and isinstance(value.constant, str) and "-" in value.constant[1:]:
            return value  # DuckDB reads it as a date
        value = self.values.as_number(value)
        if value.dtype == pl.UInt64 and parent in (exp.Sub, exp.Neg):
            return Value(trees.cast(value.tree, "HUGEINT"), INTEGER)
        return value

    def _computed(self, tree: Tree, operands: Sequence[Value]) -> Value:
        dtypes = [self.values.dtype(each) for each in operands]
        if not all(dtype.is_numeric() or dtype == pl.Null for dtype in dtypes):
            if not self._is_sql:
                odd = next(each for each in dtypes if not each.is_numeric())
                self.values.refuse(
                    f"a column holds {odd} values, and numbers are needed. Derive some with with_columns."
                )
            return Value(tree, None, may_be_nan=True)
        if not self._is_sql:
            return Value(tree, FLOAT)
        inherited = any(each.may_be_nan for each in operands)
        if isinstance(tree, exp.IsNan | exp.IsInf):
            return Value(tree, BOOLEAN)
        if isinstance(tree, _REAL):
            return Value(tree, FLOAT, may_be_nan=True)
        if any(dtype.is_float() for dtype in dtypes):
            # Decimals that were typed are exact in DuckDB, and only a column or a quotient makes them floats.
            is_exact = tree.find(exp.Column) is None or isinstance(tree, exp.Mod | exp.IntDiv)
            return Value(tree, None if is_exact else FLOAT, may_be_nan=inherited or is_exact)
        is_whole = all(dtype.is_integer() for dtype in dtypes) and not isinstance(tree, _ROUNDINGS)
        return Value(tree, INTEGER if is_whole else None)

    def _sum(self, node: Tree) -> Value:
        run = _run_of(node, (exp.Add, exp.Sub))
        signs = {operator for operator, _ in run}
        parts = [self._number(part, exp.Sub if exp.Sub in signs else exp.Add) for _, part in run]
        if len(run) > _LONGEST_PLAIN_SUM:
            signed = [
                exp.Neg(this=part.operand) if operator is exp.Sub else part.tree
                for (operator, _), part in zip(run, parts, strict=True)
            ]
            return self._computed(balanced(exp.Add, signed), parts)
        tree = parts[0].operand
        for (operator, _), part in zip(run[1:], parts[1:], strict=True):
            tree = operator(this=tree, expression=part.operand)
        return self._computed(tree, parts)

    def _arithmetic(self, node: Tree) -> Value | None:
        if isinstance(node, exp.Add | exp.Sub):
            return self._sum(node)
        is_of_numpy = isinstance(node, exp.Anonymous) and not self._is_sql
        if not (is_of_numpy or isinstance(node, (*_EXACT, *_ROUNDINGS, *_REAL, exp.Mod, exp.IntDiv))):
            return None
        operands = {id(part): self._number(part, type(node)) for part in node.iter_expressions()}
        places = [getattr(self.values.dtype(each), "scale", 0) for each in operands.values()]
        if isinstance(node, exp.Mul) and min(places) > 0 and sum(places) > _MOST_DECIMAL_PLACES:
            operands = {key: Value(trees.cast(each.tree, "DOUBLE"), FLOAT) for key, each in operands.items()}
        if self._is_sql:
            self._warn_of_surprises(node, list(operands.values()))
        tree = self._rebuilt(node, {place: value.operand for place, value in operands.items()})
        if "options" in node.meta:
            tree.meta["options"] = node.meta["options"]
        return self._computed(tree, list(operands.values()))

    def _warn_of_surprises(self, node: Tree, operands: Sequence[Value]) -> None:
        if isinstance(node, exp.Log) and node.expression is None:
            self.values.warn(
                "log is the logarithm to base 10, though in R, Stata, Python and a formula it is the natural one. "
                "Write ln or log10."
            )
        if isinstance(node, exp.IntDiv) and not all(self.values.dtype(each).is_integer() for each in operands):
            self.values.warn("// does not round down, since it is given a float. Write floor(a / b).")
        if isinstance(node, exp.Pow) and isinstance(node.this, exp.Neg) and "pow" not in self.values.text.lower():
            self.values.warn("the minus sign goes before the power, as in (-x) ^ 2. Write that, or -(x ^ 2).")

    def _rebuilt(self, node: Tree, known: dict[int, Tree] | None = None) -> Tree:
        """The same operation on checked operands, of which some may be `known` already."""

        def each(part: Any) -> Any:
            if isinstance(part, list):
                return [each(item) for item in part]
            if not isinstance(part, exp.Expr):
                return part
            if known is not None and id(part) in known:
                return known[id(part)]
            if isinstance(part, exp.Lambda | exp.Comprehension):
                # Its own variable has no type here, so only the columns are put in.
                return part.transform(lambda leaf: self.check(leaf).tree if isinstance(leaf, exp.Column) else leaf)
            if isinstance(part, exp.Identifier | exp.Var | exp.DataType):
                return part.copy()
            value = self.check(part)
            is_of_dates = isinstance(node, _OF_DATES) or node.name.lower() in ("date_part", "datepart", "age")
            tree = (self.values.as_date(value) if is_of_dates else value).tree
            if isinstance(node, exp.Any):
                return exp.Paren(this=unbracketed(tree))  # DuckDB 1 needs the brackets
            return trees.bracketed(tree) if isinstance(node, exp.Binary) and not _is_clause(part) else tree

        return type(node)(**{name: each(part) for name, part in node.args.items()})

    def _call(self, node: Tree) -> Value:
        name = node.name.lower() if isinstance(node, exp.Anonymous) else ""
        arguments = node.expressions
        if name == "bands":
            return self._bands_in_text(arguments)
        if name == IS_MISSING and len(arguments) == 1:
            return self._is_missing(self.check(arguments[0]))
        if name == MUST_BE_CONDITION and len(arguments) == 1:
            value = self.check(arguments[0])
            if self.values.dtype(value) != BOOLEAN:
                operand = shown(value.tree)
                self.values.refuse(
                    f"& or | beside {operand} could join conditions or work on bits. For conditions write AND or OR, "
                    f"as in {operand} = 1 AND age >= 40. For bits use brackets, as in (a & b) = 0."
                )
            return value
        if isinstance(node, exp.Dot) and isinstance(node.this, exp.Identifier):
            called = node.expression.name
            self.values.refuse(f"{node.this.name}.{called} is not SQL. Write {spelling_of(called) or f'{called}(x)'}.")
        if type(node) is exp.Cast and node.to.is_type("DATE"):
            value = self.values.as_date(self.check(node.this))
            return value if value.dtype == pl.Date else Value(trees.cast(value.tree, "DATE"), pl.Date())
        if isinstance(node, exp.DPipe):
            return self._concatenation(node)
        if isinstance(node, exp.Like | exp.ILike):
            subject = self.check(node.this) if isinstance(node.this, exp.Column) else None
            if subject is not None and subject.kind.labels and not self.values.is_text(subject):
                self.values.refuse(
                    f"{subject.column!r} holds codes, and LIKE does not search their labels. List the labels with IN, "
                    f"from {listing(list(subject.kind.labels.values()))}."
                )
            return Value(self._rebuilt(node), BOOLEAN)
        return Value(self._rebuilt(node), None, may_be_nan=True)

    def _concatenation(self, node: Tree) -> Value:
        parts = [self.check(part) for _, part in _run_of(node, (exp.DPipe,))]
        dtypes = [self.values.dtype(each) for each in parts]
        if isinstance(node.parent, _COMPARISONS) and all(each.is_numeric() or each == BOOLEAN for each in dtypes):
            others = [each for each in node.parent.iter_expressions() if each is not node]
            if not isinstance(constant_of(others[0]), str):
                self.values.refuse("|| joins text. To join conditions write OR.")
        return Value(balanced(exp.DPipe, [each.tree for each in parts]), TEXT if TEXT in dtypes else None)

    def _bands_in_text(self, arguments: Sequence[Tree]) -> Value:
        given = [each.expression if isinstance(each, exp.EQ | exp.PropertyEQ) else each for each in arguments[1:]]
        lists = [[constant_of(item) for item in each.expressions] for each in given if isinstance(each, exp.Array)]
        if len(lists) != len(given) or len(lists) not in (1, 2) or any(NOT_CONSTANT in each for each in lists):
            self.values.refuse(
                "bands is not well formed. Write it like bands(age, [18, 65], ['young', 'adult', 'old'])."
            )
        return self.bands(self.check(arguments[0]), *cut(lists[0], lists[1] if lists[1:] else None))

    def bands(self, subject: Value, breaks: Sequence[Break], labels: Sequence[str]) -> Value:
        if not isinstance(breaks[0], int | float):
            subject = self.values.as_date(subject)
        elif self.values.dtype(subject) == pl.Null:
            subject = Value(trees.cast(subject.tree, "DOUBLE"), FLOAT)
        elif not self.values.dtype(subject := self.values.as_number(subject)).is_numeric():
            self.values.refuse(f"{shown(subject.tree)} is not a number, as the breaks are. Give dates as '2020-12-31'.")
        subject = replace(subject, kind=PLAIN)
        require_few_parts(self.values.text, _size(subject.tree) * len(breaks))
        sides = [*((exp.LT, each) for each in breaks), (exp.GTE, breaks[-1])]
        tests = [self._comparisons.compare(side, subject.copy(), Value.of_constant(each)) for side, each in sides]
        found = self._case(tests, [Value.of_constant(each) for each in (*labels, None)])
        return replace(found, kind=Kind(order=tuple(labels), is_category=True, is_ordered=True))


def _written_name(column: exp.Column) -> str:
    return ".".join(part.name for part in column.parts)


def _spelled_out(node: Tree) -> Tree | None:
    """A test of a row of columns, or of a list, as plain comparisons, so that each follows its column's kind."""

    def compared(operator: type[exp.Expr], left: Tree, right: Tree) -> Tree:
        return operator(this=exp.Paren(this=left.copy()), expression=exp.Paren(this=right.copy()))

    if isinstance(node, exp.Between) and node.args.get("symmetric"):
        ends = [node.args["low"], node.args["high"]]
        ways = (ends, ends[::-1])
        return balanced(exp.Or, [exp.Between(this=node.this.copy(), low=a.copy(), high=b.copy()) for a, b in ways])
    others = node.expressions if isinstance(node, exp.In) else [node.expression]
    if isinstance(node.this, exp.Tuple) and isinstance(node, (exp.In, *EQUALITIES)) and others:
        own = node.this.expressions
        if own and all(isinstance(row, exp.Tuple) and len(row.expressions) == len(own) for row in others):
            rows = [[compared(exp.EQ, *pair) for pair in zip(own, row.expressions, strict=True)] for row in others]
            found = balanced(exp.Or, [balanced(exp.And, row) for row in rows])
            return exp.Not(this=found) if isinstance(node, exp.NEQ) else found
    elif isinstance(node, _COMPARISONS) and isinstance(node.expression, exp.Any | exp.All):
        listed = unbracketed(node.expression.this)
        if isinstance(listed, exp.Array) and listed.expressions:
            join = exp.Or if isinstance(node.expression, exp.Any) else exp.And
            return balanced(join, [compared(type(node), node.this, each) for each in listed.expressions])
    return None


def _is_clause(node: Tree) -> bool:
    """Whether it is a part of its parent's syntax, such as ANY or the LIKE before ESCAPE, and can take no brackets."""
    return isinstance(node.parent, exp.Escape) or isinstance(node, exp.Any | exp.All)


def _links(node: Tree) -> tuple[list[type[exp.Expr]], list[Tree]]:
    """The operators and the operands of comparisons that follow each other with no brackets."""
    operators, operands, waiting = list[type[exp.Expr]](), list[Tree](), list[Any]([node])
    while waiting:
        part = waiting.pop()
        if isinstance(part, type):
            operators.append(part)
        elif isinstance(part, _COMPARISONS):
            waiting += [part.expression, type(part), part.this]
        else:
            operands.append(part)
    return operators, operands


def check(
    text: str,
    tree: Tree,
    source: Source,
    *,
    is_sql: bool = True,
    bands: tuple[Sequence[Break], Sequence[str]] | None = None,
) -> Checked:
    """Check a parsed tree against a source's columns, and cut its value into `bands` if those are given.

    In a formula's tree, which is not SQL, a call is one of numpy's functions or a transform.
    """
    checker = _Checker(text, source, is_sql=is_sql)
    with descending(text):
        checker.resolve(tree)
        value = checker.check(tree)
        value = value if bands is None else checker.bands(value, *bands)
    is_copy = isinstance(unbracketed(tree), exp.Column) and bands is None
    kind = value.kind if is_copy else value.kind.without_words()
    return Checked(text, value.operand, kind, tuple(dict.fromkeys(checker.values.caveats)))

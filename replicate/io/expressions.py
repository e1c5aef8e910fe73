"""Users' expressions, in SQL or Polars, as Polars expressions on a source's columns."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import polars as pl

from replicate.errors import ReplicateError, first_line, require_columns
from replicate.io.names import resolve_names
from replicate.io.plan import Plan
from replicate.io.source import NotPushed, Source

if TYPE_CHECKING:
    from sqlglot import exp

Expression = str | pl.Expr
_NARROW = (pl.Int8, pl.Int16, pl.Int32, pl.UInt8, pl.UInt16, pl.UInt32)


class _Twinned(pl.Expr):
    """Any operation on it gives a plain expression, which rightly has no text."""

    text: str | None = None


def twinned(expression: pl.Expr, text: str) -> pl.Expr:
    """A Polars expression together with SQL that means the same, for rows that are in a database."""
    twin = _Twinned._from_pyexpr(expression._pyexpr)
    assert isinstance(twin, _Twinned)
    twin.text = text
    return twin


def require_expression(argument: str, expression: object) -> None:
    if not isinstance(expression, str | pl.Expr):
        raise ReplicateError(
            f'{argument} takes SQL text such as "age >= 18" or a Polars expression, not a {type(expression).__name__}.'
        )


def parse_sql(text: str) -> "exp.Expr":
    """Exactly one expression, with no subquery."""
    import sqlglot
    from sqlglot import exp

    way_out = "Write one SQL expression, such as \"age >= 18 AND region = 'West'\", with odd names in double quotes."
    try:
        trees = sqlglot.Dialect.get_or_raise("duckdb").parse_into(exp.Condition, text)
    except sqlglot.errors.SqlglotError as error:
        raise ReplicateError(f"{text!r} is not a SQL expression. {way_out}") from error
    tree = trees[0] if len(trees) == 1 else None
    if tree is None or tree.find(exp.Query, exp.Table, exp.Alias):
        raise ReplicateError(f"{text!r} is not a single expression on one row. {way_out}")
    if found := tree.find(exp.AggFunc, exp.Window):
        raise ReplicateError(
            f"{found.sql('duckdb')!r} would summarize rows without their weights. Estimate that number first, and "
            "write it into the expression."
        )
    if found := tree.find(exp.Rand, exp.Uuid):
        raise ReplicateError(f"{found.sql('duckdb')!r} would differ from one pass to the next. Put it in the data.")
    return tree


def _resolve(name: str, names: list[str]) -> str:
    try:
        return resolve_names([name], names)[0]
    except ReplicateError as error:
        raise ReplicateError(f"{error} In SQL, text goes in single quotes and names in double quotes.") from None


def _is_plain(tree: "exp.Expr", types: pl.Schema) -> bool:
    """Whether it only compares, which Polars does as DuckDB would, and can push into a file's reader."""
    from sqlglot import exp

    logic = (exp.Paren, exp.And, exp.Or, exp.Not, exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null)
    comparisons = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.In, exp.Is)
    unusual = any(dtype.is_temporal() or dtype.is_decimal() or dtype == pl.Enum for dtype in types.dtypes())
    return not unusual and all(isinstance(node, (*logic, *comparisons)) for node in tree.walk())


class _Sql:
    """SQL text, checked against a source's columns."""

    def __init__(self, text: str, source: Source) -> None:
        from sqlglot import exp

        self._text, self._tree = text, exp.Paren(this=parse_sql(text))
        columns = self._tree.find_all(exp.Column)
        self._names = [_resolve(".".join(part.name for part in column.parts), source.names) for column in columns]
        self._empty = source.empty(list(dict.fromkeys(self._names)))
        self._plain = _is_plain(self._tree, self._empty.schema)

    def _with_columns(self, read: Callable[[str], "exp.Expr"]) -> "exp.Expr":
        from sqlglot import exp

        tree = self._tree.copy()
        for column, name in zip(list(tree.find_all(exp.Column)), self._names, strict=True):
            column.replace(read(name))
        return tree

    def _guarded(self, name: str, value: "exp.Expr", dialect: str) -> "exp.Expr":
        from replicate.io.databases import trees

        if self._empty.schema[name].is_float():
            return trees.without_nan(value, dialect)  # as the largest number, it would pass "age >= 18"
        narrow = self._empty.schema[name] in _NARROW and not self._plain
        return trees.cast(value, "BIGINT") if narrow else trees.bracketed(value)

    def written(self, rename: Callable[[str], str] = str) -> str:
        from sqlglot import exp

        tree = self._with_columns(lambda name: self._guarded(name, exp.column(rename(name), quoted=True), "duckdb"))
        return tree.sql(dialect="duckdb")

    def in_dialect(self, source: Source, dialect: str) -> "exp.Expr":
        from replicate.io.databases import trees

        def read(name: str) -> "exp.Expr":
            value = self._guarded(name, source.column_sql(name, dialect), dialect)
            # Spark and PostgreSQL widen a 32-bit float that they compare with NaN.
            return trees.cast(value, "FLOAT") if self._empty.schema[name] == pl.Float32 else value

        if dialect == "duckdb":
            return self._with_columns(read)
        from replicate.io.databases.translation import Translation
        from replicate.io.sql_evaluation import placeholder

        def placed(name: str) -> "exp.Expr":
            column = trees.column(placeholder(self._empty.columns.index(name)))
            column.meta["name"] = name
            return column

        empty = pl.DataFrame([each.alias(placeholder(place)) for place, each in enumerate(self._empty)])
        return Translation(self._text, empty, dialect, read).of(self._with_columns(placed))

    def for_polars(self) -> pl.Expr:
        if self._plain:
            return pl.sql_expr(self.written())
        from replicate.io.sql_evaluation import evaluated_by_duckdb, placeholder

        names = self._empty.columns
        return evaluated_by_duckdb(self._text, self.written(lambda name: placeholder(names.index(name))), self._empty)


def as_sql(expression: Expression, source: Source) -> str | None:
    """The expression for a database that holds the source's columns, if it is SQL."""
    return _Sql(expression, source).written() if isinstance(expression, str) else None


def in_dialect(expression: Expression, source: Source, dialect: str) -> "exp.Expr":
    """The expression on the columns of the source's table. A Polars expression must be a bare column."""
    text = expression if isinstance(expression, str) else getattr(expression, "text", None)
    if text is not None:
        return _Sql(text, source).in_dialect(source, dialect)
    assert isinstance(expression, pl.Expr)
    if expression.meta.is_column_selection():
        names = source.empty(Plan(["result"], [{"result": expression}]).inputs(source.names)).select(expression).columns
        return source.column_sql(names[0], dialect)
    raise NotPushed(f"{str(expression)!r} is a Polars expression", 'Write it as SQL text, such as "age >= 18".')


def translate(expression: Expression, source: Source, *, condition: bool = False) -> pl.Expr:
    """The expression, checked against the source's columns. A condition must be true or false; null is false."""
    try:
        translated = _Sql(expression, source).for_polars() if isinstance(expression, str) else expression
        require_columns(translated.meta.root_names(), source.names)
        empty = source.empty(Plan(["result"], [{"result": translated}]).inputs(source.names))
        result = empty.select(translated)
    except pl.exceptions.PolarsError as error:
        raise ReplicateError(f"Cannot evaluate {str(expression)!r}: {first_line(error)}.") from error
    if result.width != 1:
        raise ReplicateError(f"{str(expression)!r} gives {result.width} columns, and one is needed.")
    if condition and result.dtypes[0] != pl.Boolean:
        raise ReplicateError(
            f"where={str(expression)!r} gives {result.dtypes[0]} values, not true or false. "
            'Write a comparison, such as "x = 1".'
        )
    return twinned(translated, expression) if isinstance(expression, str) else translated

"""What to read from a source: which columns, what to compute from them, and which rows to keep."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

Computed = Mapping[str, pl.Expr]


def named(*names: str) -> pl.Expr:
    """Columns by their exact names; `pl.col` would read "*" and "^x$" as patterns."""
    if len(names) == 1 and names[0] != "*" and not names[0].startswith("^"):
        return pl.col(names[0])  # unlike a selector, this tells which column it reads
    return pl.selectors.by_name(*names).as_expr()


def unused_name(name: str, taken: Iterable[str]) -> str:
    lowered = {other.lower() for other in taken}
    while name.lower() in lowered:
        name += "_"
    return name


def is_by_row(expression: pl.Expr, schema: pl.Schema) -> bool:
    """Whether the expression's value in a row depends on that row alone."""
    if hasattr(expression.meta, "is_row_separable"):
        return expression.meta.is_row_separable(schema=schema)
    # Polars 1 does not tell, but it moves a filter ahead of just those expressions.
    kept, result = unused_name("kept", schema), unused_name("result", schema)
    computed = pl.LazyFrame(schema={**schema, kept: pl.Boolean}).with_columns(expression.alias(result))
    return computed.filter(kept).explain().lstrip().startswith("WITH_COLUMNS")


@dataclass(frozen=True)
class Plan:
    columns: Sequence[str]
    derivations: Sequence[Computed] = ()  # each may use the columns of those before it
    keep: pl.Expr | None = None
    # Columns known to hold numbers. A source of text parses them unseen, and gives null for what does not parse.
    numbers: Sequence[str] = ()
    keep_sql: str | None = None  # `keep` as SQL on the source's own columns, which a database applies in its place

    @cached_property
    def _needs(self) -> tuple[list[Computed], set[str] | None]:
        """The derivations that the result depends on, and the columns that it starts from (None for any)."""
        needed, derivations = set(self.columns), list[Computed]()
        expressions = [] if self.keep is None else [self.keep]
        for derivation in [*reversed(self.derivations), {}]:
            if any(expression.meta.has_multiple_outputs() for expression in expressions):
                return list(self.derivations), None
            needed.update(root for expression in expressions for root in expression.meta.root_names())
            used = {name: expression for name, expression in derivation.items() if name in needed}
            needed.difference_update(used)
            if used:
                derivations.insert(0, used)
            expressions = list(used.values())
        return derivations, needed

    def by_row(self, empty: pl.DataFrame) -> bool:
        """Whether each row's result depends on that row alone, so that batches can be taken one at a time."""
        frame = empty.lazy()
        for derivation in [*self._needs[0], *([] if self.keep is None else [{"keep": self.keep}])]:
            schema = frame.collect_schema()
            if not all(is_by_row(expression, schema) for expression in derivation.values()):
                return False
            frame = frame.with_columns(expression.alias(name) for name, expression in derivation.items())
        return True

    def needed(self, available: Sequence[str]) -> set[str]:
        """The source's columns that the result depends on."""
        return set(available if self._needs[1] is None else self._needs[1])

    def inputs(self, available: Sequence[str]) -> list[str]:
        """The source's columns that the plan reads: at least one, so that rows can be counted."""
        needed = self._needs[1]
        return [name for name in available if needed is None or name in needed] or list(available[:1])

    def apply(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        for derivation in self._needs[0]:
            frame = frame.with_columns(expression.alias(name) for name, expression in derivation.items())
        if self.keep is not None:
            frame = frame.filter(self.keep)
        return frame.select(named(*self.columns) if self.columns else pl.first())

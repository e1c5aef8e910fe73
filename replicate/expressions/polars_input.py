"""A user's Polars expression. It is Polars' to evaluate, so all that can be done is to guard what it is given."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress

import polars as pl

from replicate.columns.kinds import PLAIN
from replicate.errors import ReplicateError
from replicate.expressions.size import shortened
from replicate.io.plan import Plan, is_by_row, named
from replicate.io.source import Source

_ARITHMETIC = r"\) [-+*] \(|\.(pow|sum\w*|cum_\w+|diff|product|dot|abs|negate|fold|reduce)\b"
_PRODUCTS = r"\) [-*] \(|\.(pow|product|cum_prod|dot)\b"
_ORDERING = r"\) [<>]=? \(|\.(is_between|to_physical|min\w*|max\w*|rank)\b"
_SUMMARY = r"(?<!\.list)(?<!\.arr)\.(mean|median|quantile|std|var|qcut|bin_quantiles|bin_ranks|skew|kurtosis|mode)\("
_FAILURES = (OverflowError, pl.exceptions.PolarsError, pl.exceptions.PanicException)


def _inputs(expression: pl.Expr, source: Source) -> pl.DataFrame:
    return source.empty(Plan(["result"], [{"result": expression}]).inputs(source.names))


def _parts(expression: pl.Expr) -> Iterator[pl.Expr]:
    waiting = [expression]
    while waiting:
        yield (part := waiting.pop())
        waiting += part.meta.pop()


def _require_seeded(expression: pl.Expr, source: Source) -> None:
    """Rows in memory are evaluated once. Any others are evaluated in each pass."""
    if source.frame is not None or not re.search(r"\.(shuffle|sample)\(", str(expression)):
        return
    for part in _parts(expression):
        function = json.loads(part.meta.serialize(format="json")).get("Function", {}).get("function")
        if isinstance(function, dict) and "Random" in function and function["Random"]["seed"] is None:
            raise ReplicateError(
                f"{shortened(str(part))} would differ from one pass to the next. Give it a seed, or put it in the data."
            )


def _require_matchable(expression: pl.Expr, empty: pl.DataFrame) -> None:
    """For `is_in`, though not for `==`, Polars widens a 32-bit float, so that its 12.9 is not among [12.9]."""
    if pl.Float32 not in empty.dtypes or ".is_in(" not in str(expression):
        return
    for part in _parts(expression):
        operands = part.meta.pop()
        if len(operands) != 2 or not str(part).startswith(f"{operands[1]}.is_in(") or operands[0].meta.root_names():
            continue
        listed = pl.select(operands[0].explode()).to_series()
        if listed.dtype != pl.Float64 or empty.select(operands[1]).dtypes != [pl.Float32]:
            continue
        if len(lost := listed.filter(listed.cast(pl.Float32).cast(pl.Float64) != listed)):
            raise ReplicateError(
                f"{shortened(str(part))} cannot find {lost[0]}, since the column holds 32-bit floats and Polars widens "
                f'them. Write SQL text, as in "x IN ({lost[0]})", or compare with ==.'
            )


def unweighted_summary(expression: pl.Expr, weight: str | None) -> str | None:
    """A warning, if the expression summarizes a weighted survey's rows as though all counted the same."""
    found = re.search(_SUMMARY, str(expression))
    if found is None or weight is None or expression.meta.root_names() == [weight]:
        return None
    return (
        f"In {shortened(str(expression))}, {found[1]}() ignores the weights, so it describes the sample and not the "
        "population. For the population's value, estimate it first, and write that number into the expression."
    )


def _evaluated(expression: pl.Expr, rows: pl.DataFrame, types: dict[str, pl.DataType]) -> pl.Series:
    cast = rows.with_columns(named(name).cast(dtype) for name, dtype in types.items())
    return cast.with_columns(expression.alias("result")).get_column("result")


def guarded(expression: pl.Expr, source: Source) -> pl.Expr:
    """The expression on columns in which integers cannot wrap around, and declared levels compare in their order."""
    _require_seeded(expression, source)
    empty, text = _inputs(expression, source), str(expression)
    _require_matchable(expression, empty)
    types: dict[str, pl.DataType] = {}
    for name, dtype in empty.schema.items():
        kind = source.kinds.get(name, PLAIN)
        if dtype.is_integer() and dtype != pl.Int128 and re.search(_ARITHMETIC, text):
            types[name] = dtype if dtype == pl.UInt64 else pl.Int64()
        elif dtype == pl.String and kind.is_ordered and re.search(_ORDERING, text):
            types[name] = pl.Enum(kind.order)
    has_products = re.search(_PRODUCTS, text) and any(dtype.is_integer() for dtype in types.values())
    if not has_products and all(dtype == empty.schema[name] for name, dtype in types.items()):
        return expression
    widest = {name: pl.Int128() if dtype.is_integer() else dtype for name, dtype in types.items()}
    try:
        result = _evaluated(expression, empty, types).dtype
    except _FAILURES:
        return expression  # it asks for the very types that the columns have
    result = pl.Int64() if result == pl.UInt64 and ") - (" in text else result

    def evaluate(packed: pl.Series) -> pl.Series:
        rows, found = packed.struct.unnest(), None
        if has_products and _may_overflow(rows):
            with suppress(*_FAILURES):  # Polars has only some of its functions for 128 bits
                found = _evaluated(expression, rows, widest)
        found = _evaluated(expression, rows, types) if found is None else found
        if found.dtype.is_integer() and found.cast(result, strict=False).null_count() > found.null_count():
            raise ReplicateError(
                f"{shortened(text)} gives whole numbers beyond 64 bits. Cast a column to Float64 first."
            )
        return found.cast(result)

    by_row = is_by_row(expression, empty.schema)
    return pl.struct(named(name) for name in empty.columns).map_batches(evaluate, result, is_elementwise=by_row)


def _may_overflow(rows: pl.DataFrame) -> bool:
    """Indicators of 0 and 1 cannot, and are spared the slow arithmetic of 128 bits."""
    columns = [each.alias("values") for each in rows if each.dtype.is_integer()]
    return any(each.dtype == pl.UInt64 or not each.cast(pl.Int64).is_between(-1, 1).all() for each in columns)

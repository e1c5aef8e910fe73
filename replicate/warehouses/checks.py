"""The checks on weights, made on their sums. They refuse what the engine in Python refuses, in the same words."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from replicate.arrays import Floats
from replicate.design.supplied import SuppliedReplicates
from replicate.engines.terms import Term
from replicate.engines.validation import check_replicate_scale, fault_of_scale, refuse_replicate, refuse_weight
from replicate.warehouses.compiler import Context
from replicate.warehouses.measures import ROWS, Measure, gather, summed
from replicate.warehouses.terms import Unchecked

_FIRST = 8  # columns that are enough to clear the scale of all


def of_weight(declared: Term) -> list[Measure]:
    return [ROWS, summed(declared), Measure("least", (declared,))]


def check_weight(context: Context, name: str | None, values: Sequence[Floats]) -> None:
    """`values` are those of `of_weight`."""
    if name is not None and not (np.isfinite(values[1]).all() and (values[2] >= 0).all()):
        refuse_weight(context.view.source, name)


def of_scale(supplied: SuppliedReplicates) -> Measure:
    return Measure("sum of sums", tuple(Unchecked(name) for name in supplied.columns[:_FIRST]))


def scale_looks_right(supplied: SuppliedReplicates, first: float, weight: float, rows: float) -> bool:
    """From the total of `of_scale`, and that of the main weight."""
    count = len(supplied.columns[:_FIRST])
    return not weight or fault_of_scale(first / count / rows, weight / rows, supplied.are_factors) is None


def check_replicates(context: Context, supplied: SuppliedReplicates, declared: Term, *, weighted: bool) -> None:
    """With a scan of its own: for a query that would not show a fault, or after one that has."""
    columns = [summed(Unchecked(name)) for name in supplied.columns]
    rows, weight, *sums = gather(context, [], [ROWS, summed(declared), *columns])[1][:, 0]
    for name, total in zip(supplied.columns, sums, strict=True):
        if not np.isfinite(total):
            refuse_replicate(context.view.source, name)
    if rows:
        means = pl.DataFrame({name: [total / rows] for name, total in zip(supplied.columns, sums, strict=True)})
        check_replicate_scale(
            means, np.array([weight / rows]), supplied.columns, supplied.are_factors, weighted=weighted
        )

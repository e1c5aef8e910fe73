"""What models ask for: sums at each problem's own coefficients, for all groups and replicates in one query."""

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Packed
from replicate.engines.sql.measures import Measure, aggregated, gather, key_schema, summed
from replicate.engines.sql.replicates import Repeated
from replicate.engines.sql.rows import SqlRows
from replicate.engines.sql.terms import Key, OfProblem
from replicate.errors import NotPushed
from replicate.io.databases import trees
from replicate.io.source import Source
from replicate.totals.engine import Schemes
from replicate.totals.requests import Peaks, ProductTotals, Sums
from replicate.totals.terms import WEIGHT, PerGroup, Predictor, Term, total_of

_MOST_REFITTED = 1_000_000  # rows times replicates


def refit_few_or_remotely(source: Source, schemes: Schemes) -> None:
    """Make DuckDB fall back if many weights are refitted. Each Newton step in SQL takes longer than one read."""
    count = sum(len(each.coefficients) for each in schemes if each is not None)
    is_local = source.database is not None and not source.database.is_remote
    if is_local and count and count * source.count_rows() > _MOST_REFITTED:
        raise NotPushed("models are refitted in each replicate much faster there", "")


def product_totals(rows: SqlRows, request: ProductTotals) -> Sums:
    products, draws, parameters = request.products, request.draws, request.parameters.values
    features, count = products.features, len(parameters) if draws is None else len(draws.replicate)
    wanted = np.asarray(~np.isnan(parameters).any(axis=(1, 2)))
    by_problem = draws is not None and not request.shared
    if draws is not None and request.shared:
        wanted = draws.groups.repeat(wanted)
    chosen = np.flatnonzero(wanted)
    repeated = None if draws is None else Repeated(rows, draws, chosen if by_problem or not wanted.all() else None)

    def coefficient(values: Floats) -> Term:
        return OfProblem(Packed.of(values[chosen])) if by_problem else PerGroup.of(values)

    meanings: dict[Term, Term] = {
        Predictor(index): total_of([each * coefficient(own) for each, own in zip(features, table.T, strict=True)])
        for index, table in enumerate(parameters.swapaxes(0, 1))
    }
    weight, upper = WEIGHT if repeated is None else repeated.weight, np.triu_indices(len(features))
    measures = [
        *(summed(weight * factor) for factor in products.scalars),
        *(summed(weight * factor, each) for factor in products.vectors for each in features),
        *(
            summed(weight * factor, features[i], features[j])
            for factor in products.matrices
            for i, j in zip(*upper, strict=True)
        ),
    ]
    way_out = "Use linearization, fewer terms or groups, or fewer replicates, as with rp.jackknife(groups=100)."
    limits.require_within(count * len(measures), limits.NUMBERS, "Sums needed for the model", way_out)
    totals = np.zeros((count, len(measures)))
    if len(chosen) and measures:
        by, problems = (rows.group_keys, None) if repeated is None else (repeated.keys, repeated.problems)
        keys, values = gather(rows.context, by, measures, request.domain, problems, meanings)
        totals[rows.group_of(keys, values.shape[1]) if repeated is None else repeated.draw_of(keys)] = values.T
    ends = np.cumsum([len(products.scalars), len(products.vectors) * len(features)])
    scalars, vectors, triangles = np.split(totals, ends, axis=1)
    matrices = np.empty((count, len(products.matrices), len(features), len(features)))
    matrices[:, :, *upper] = matrices[:, :, *upper[::-1]] = triangles.reshape(*matrices.shape[:2], len(upper[0]))
    return Sums(scalars, vectors.reshape(count, len(products.vectors), len(features)), matrices)


def peaks(rows: SqlRows, request: Peaks) -> Floats:
    assert rows.design is not None
    groups, found = rows.group_keys, np.zeros((len(request.terms), rows.group_count))
    if not rows.design.psu:
        measures = [Measure("greatest", (WEIGHT, term)) for term in request.terms]
        keys, values = gather(rows.context, groups, measures, request.domain)
        found[:, rows.group_of(keys, values.shape[1])] = values
        return found
    psu, most = map(Key, (*rows.design.strata, rows.design.psu[0])), rows.context.view.database.most_columns
    parts, schema = [*groups, *psu], key_schema(rows.context, groups)
    for start in range(0, len(request.terms), most):
        terms = request.terms[start : start + most]
        by_psu, uploads = aggregated(rows.context, parts, [summed(WEIGHT, term) for term in terms], request.domain)
        largest = {f"p{place}": trees.sql("MAX(:x)", x=trees.column(f"m{place}")) for place in range(len(terms))}
        query = trees.select(largest, by_psu, by=schema)
        frame = rows.context.view.fetch(query, {**schema, **dict.fromkeys(largest, pl.Float64)}, uploads)
        found[start : start + most, rows.group_of(frame, frame.height)] = (
            frame[:, len(groups) :].fill_null(0).to_numpy().T
        )
    return found

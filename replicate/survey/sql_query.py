"""`Survey.sql`: from statistics to one query that stands alone."""

import re
from dataclasses import replace
from typing import get_args

import polars as pl
from sqlglot import exp

from replicate.columns.keys import Keys
from replicate.design.supplied import SuppliedReplicates
from replicate.design.unused_weights import warn_of_unused_weights
from replicate.engines.sql.terms import CallView
from replicate.errors import ReplicateError, require_choice, require_flag
from replicate.generators.base import GeneratedReplicates, UnitReplicates
from replicate.io.databases import trees
from replicate.io.source import Source
from replicate.io.table import name_parts
from replicate.options import Dialect
from replicate.sql_export import estimates as standalone
from replicate.sql_export import variances as standalone_variances
from replicate.sql_export.estimates import Ctes, Recipe, Subject
from replicate.sql_export.text import DBT_TABLE, dbt_call, query_text
from replicate.statistics.base import Aliased, Restricted, Statistic
from replicate.statistics.moments import Ratio, Total
from replicate.statistics.proportion import Proportion
from replicate.survey.call import Call
from replicate.survey.setup import Setup


def _recipe(statistic: Statistic) -> Recipe:
    labels = statistic._labels()
    match statistic:
        case Aliased():
            return replace(_recipe(statistic.inner), labels=labels)
        case Restricted():
            inner = _recipe(statistic.inner)
            return replace(inner, labels=labels, conditions=(*inner.conditions, statistic.condition))
        case Total() | Ratio():
            above, below, *_ = *statistic.columns, None, None
            return Recipe(labels, above, below, isinstance(statistic, Ratio))
        case Proportion() if type(statistic) is Proportion:  # A histogram or a cdf has other terms than the levels.
            return Recipe(labels, is_ratio=True, levels=statistic.columns[0])
    raise ReplicateError(
        f"One query can give a count, total, mean, ratio or proportion, and not {statistic!r}. Use estimate, which "
        "computes in the database too."
    )


def _require_plain(setup: Setup, call: Call) -> None:
    declaration = setup.declaration
    if call.plausible or declaration.imputation is not None:
        raise ReplicateError("One query cannot pool imputations. Use estimate, which computes in the database too.")
    if declaration.negative_weights == "keep":
        raise ReplicateError("One query takes a negative weight for a fault. Use estimate, which computes there too.")
    samples, design = declaration.samples, declaration.design
    if samples and (samples.sets or samples.shares or (design and design.lonely not in ("error", "certainty"))):
        raise ReplicateError(
            "One query cannot give each sample its own replicates, its share of an average or its lonely PSUs' remedy. "
            "Use estimate, which computes in the database too."
        )
    if "" in call.by_names:
        raise ReplicateError("SQL has no column with an empty name. Rename the column of by in the data.")
    if declaration.adjustment.steps or (declaration.adjustment and setup.replicates is None):
        raise ReplicateError(
            "One query cannot adjust weights. Write the adjusted survey with its replicates to a table, and ask the "
            "survey of that table."
        )
    if isinstance(setup.generated, UnitReplicates) or (design and design.pps and setup.replicates is None):
        raise ReplicateError(
            "One query has no form for pps, generalized() or a bootstrap of all stages. Use estimate, or write the "
            "survey with its replicates to a table, and ask the survey of that table."
        )
    if setup.generated is not None and not setup.generated.units.design.psu:
        raise ReplicateError(
            "A query joins generated factors to the rows by their PSU, and with no psu= nothing tells the rows apart. "
            "Name a column that identifies each row as psu=, or write the weights to a table first."
        )


def _table(source: Source, dialect: str, name: str | None, dbt: bool) -> trees.Tree:
    if dbt:
        table = trees.named_table(DBT_TABLE, None)
    elif name is not None:
        table = trees.table_named(name_parts(name))
    elif source.table_parts is not None:
        table = trees.table_named(source.table_parts)
    else:
        raise ReplicateError(f"The query needs the name that {source.label} has in the database. Pass it as table=.")
    if source.database is None or source.table_parts is None or dialect != source.database.dialect:
        return table
    # Weights that are packed in an array are read through a subquery on the table.
    own = source.table_sql()
    if isinstance(own, exp.Table):
        return table
    return own.transform(lambda node: trees.named_table(table, trees.DATA) if isinstance(node, exp.Table) else node)


def standalone_query(setup: Setup, call: Call, dialect: str | None, table: str | None, dbt: bool) -> str:
    require_flag("dbt", dbt)
    template = dbt_call(table) if dbt else None
    if not dbt and isinstance(table, str) and re.match(r"\s*(\{\{|(ref|source)\()", table):
        raise ReplicateError(
            f"{table!r} would be quoted as a table's name. For a dbt model pass dbt=True. If it is the name, "
            "put it in double quotes."
        )
    source, declaration, replicates = call.with_its_names(setup.source), setup.declaration, setup.replicates
    dialect = (source.database.dialect if source.database else "duckdb") if dialect is None else dialect
    require_choice("dialect", dialect, get_args(Dialect))
    recipes, design = [_recipe(statistic) for statistic in call.statistics], declaration.design
    _require_plain(setup, call)
    warn_of_unused_weights(declaration, source.origin.names)
    view, made, results = CallView(source, dialect, _table(setup.source, dialect, table, dbt)), list[exp.CTE](), []
    row_count = None if declaration.fpc_weights is None else declaration.fpc_weights.rows
    for place, recipe in enumerate(recipes, 1):
        ctes = Ctes(f"replicate{place}")
        subject = Subject(view, recipe, declaration.weight, call.by, call.where, row_count)
        if isinstance(replicates, SuppliedReplicates):
            standalone_variances.supplied(ctes, subject, replicates, declaration.center, design)
        elif isinstance(replicates, GeneratedReplicates):
            standalone_variances.generated(ctes, subject, replicates, declaration.center)
        else:
            assert design is not None
            standalone_variances.linearized(ctes, subject, design)
        made += ctes.made
        results.append(standalone.result(ctes, subject, place, design is not None))
    names = [each.name for each in call.group_columns(Keys(pl.DataFrame(schema=view.key_types(call.by))))]
    query = standalone.finished(made, results, dict(zip(subject.keys, names, strict=True)))
    return query_text(query, dialect, template)

"""Replicate weights as columns, a batch of rows at a time."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from replicate import limits, progress
from replicate.arrays import blocks
from replicate.columns.kinds import PLAIN, Kinds
from replicate.design import description
from replicate.design.declaration import Adjustment, Declaration
from replicate.design.supplied import SuppliedReplicates
from replicate.design.units import Units
from replicate.engines.checks import check_replicate_columns, not_finite
from replicate.engines.local.rows import Batch, LocalRows
from replicate.engines.local.weights import BatchWeights, ReplicateWeights
from replicate.errors import ReplicateError, listing
from replicate.generators.base import GeneratedReplicates, require_few_replicates
from replicate.io import stored
from replicate.io.plan import named, unused_name
from replicate.survey.samples import Sample
from replicate.totals.requests import Replicates, unadjusted
from replicate.variances.degrees import whole_df


def column_count(replicates: Replicates | None) -> int:
    count = 0 if replicates is None else len(replicates.coefficients)
    require_few_replicates(
        count, "these weight columns", "Estimate without writing them, or use rp.jackknife(groups=100)."
    )
    return count


class Materializer:
    def __init__(
        self, sample: Sample, declaration: Declaration, replicates: Replicates | None, df_units: Units | None
    ) -> None:
        """`df_units` are the units from which the degrees of freedom are counted."""
        self.sample, self.declaration, self.replicates, self.df_units = sample, declaration, replicates, df_units
        count = column_count(replicates)
        self.names = [f"repw{number}" for number in range(1, count + 1)]
        # The survey's own repw columns are written anew. All other columns stay as they are.
        replaced = {name for name in declaration.replicate_columns if re.fullmatch("repw[0-9]+", name)}
        self.kept = [name for name in sample.source.names if name not in replaced and name != sample.row_number]
        # An adjusted weight takes the declared one's column, which the replicates then match. The base weight is kept.
        old = declaration.adjustment
        self.adjusted = self.base = None
        if old.steps:
            self.adjusted = old.written_as or declaration.weight or unused_name("weight", sample.source.names)
            if self.adjusted == declaration.weight and not old.done:
                self.base = unused_name(f"{self.adjusted}_base", sample.source.names)
        new = set(self.names)
        if clashes := [name for name in self.kept if name.lower() in new]:
            raise ReplicateError(
                f"The data already has {listing(clashes, 3)}, which the replicate weights would replace. "
                "Rename or drop those columns before declaring the survey."
            )

    @property
    def schema(self) -> dict[str, pl.DataType]:
        """The types of the columns that come before the replicate weights."""
        types = self.sample.source.empty(self.kept).schema
        schema = {name: types[name] for name in self.kept}
        if self.adjusted is not None:
            schema |= {self.adjusted: pl.Float64()} | ({} if self.base is None else {self.base: types[self.adjusted]})
        return schema

    @property
    def shown_kinds(self) -> Kinds:
        """For a format that has labels and titles of its own."""
        kinds = self.sample.source.kinds
        return kinds if self.declaration.shows_labels else {name: replace(kinds[name], labels={}) for name in kinds}

    def description(self) -> str:
        replicates, written, units = unadjusted(self.replicates), None, self.df_units
        if isinstance(replicates, GeneratedReplicates):
            fay = getattr(replicates.generator, "fay", None)
            written = SuppliedReplicates((), False, replicates.method, fay, replicates.coefficients, replicates.label)
        elif replicates is not None:
            written = replicates
        written = written and replace(written, columns=tuple(self.names), are_factors=False)
        df = whole_df(self.declaration, len(self.names) or None, units)
        declaration, old = replace(self.declaration, supplied=written), self.declaration.adjustment
        if self.adjusted is not None:
            base = old.base_weight if old.done else self.base or declaration.weight
            done = Adjustment((), (*old.done, *old.steps), base, old.columns)
            declaration = replace(declaration, weight=self.adjusted, adjustment=done)
        declared = self.sample.source.kinds
        kinds = {name: declared.get(name, PLAIN).of_type(dtype) for name, dtype in self.schema.items()}
        return description.encode(declaration, kinds, df)

    @cached_property
    def _rows(self) -> LocalRows:
        return LocalRows(self.sample.source, self.declaration.weight, self.sample.units, (), None, self.sample.factor)

    @cached_property
    def _weights(self) -> ReplicateWeights | None:
        return None if self.replicates is None else ReplicateWeights(self._rows, self.replicates)

    def checked_batches(self, columns: Sequence[str], *, with_replicates: bool = True) -> Iterator[Batch]:
        """The rows, with `columns`, once their weights have passed the checks that an estimate would make."""
        source, weights = self.sample.source, self._weights if with_replicates else None
        terms, names = ((), ()) if weights is None else (weights.terms, weights.columns)
        for batch in self._rows.batches(terms, columns, names):
            with np.errstate(all="ignore"):
                checked = len(batch.weight)
            if checked and weights is not None:
                check_replicate_columns(source, not_finite(batch.frame, names))
                weights.check_scale(batch, names)
            progress.report("Writing rows", batch.offset, None if source.frame is None else len(source.frame))
            yield batch

    def replicate_weights(self, batch: Batch) -> BatchWeights:
        assert self._weights is not None
        return self._weights.of(batch)

    def _data(self, batch: Batch) -> pl.DataFrame:
        data = batch.frame.select(named(*self.kept))
        if self.adjusted is None:
            return data
        base = [] if self.base is None else [data.get_column(self.adjusted).alias(self.base)]
        return data.with_columns(pl.Series(self.adjusted, batch.weight, dtype=pl.Float64), *base)

    def batches(self, done: Callable[[], object] = lambda: None) -> Iterator[pl.DataFrame]:
        """Yield the rows with their weights. `done` is called after the last batch, and can still refuse the write."""
        for batch in self.checked_batches(self.sample.source.names):
            if not batch.size:
                raise ReplicateError(f"There are no rows in {self.sample.source.label}, so there is nothing to write.")
            data, weights = self._data(batch), None if self._weights is None else self._weights.of(batch)
            for block in blocks(batch.size, (8 if self.adjusted else 2) * len(self.names)):
                span = slice(block.start, block.stop)
                with np.errstate(all="ignore"):
                    columns = () if weights is None else weights.take(span, np.arange(len(self.names)))
                yield data[span].hstack([pl.Series(*column) for column in zip(self.names, columns, strict=True)])
        done()

    def to_polars(self) -> pl.DataFrame:
        limits.require_within(
            self.sample.source.count_rows() * len(self.names),
            limits.FRAME_WEIGHTS,
            "Weights in one frame (rows times replicates)",
            "Estimating needs no such columns. To keep them, use write, which streams.",
        )
        frame = pl.concat(self.batches())
        setattr(frame, stored.FRAME_ATTRIBUTE, self.description())
        return frame

"""Replicate weights of any kind, row by row, for the work that cannot be done on totals by PSU."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from replicate.arrays import Floats, Integers, Numbers
from replicate.design.supplied import SuppliedReplicates
from replicate.engines.batch import Batch
from replicate.engines.program import Known, Program
from replicate.engines.requests import AdjustedReplicates, Replicates, unadjusted
from replicate.engines.rows import Rows
from replicate.engines.terms import Term
from replicate.engines.validation import check_replicate_scale, weights_or_nan
from replicate.generators.base import GeneratedReplicates
from replicate.generators.factors import Deletions

Take = Callable[[slice | Integers, Integers], Floats]  # from some rows and replicates, replicates x rows


class ReplicateWeights:
    """One set of replicates in one call. A pass must read `columns` and `terms` for them."""

    def __init__(self, rows: Rows, replicates: Replicates) -> None:
        self.rows, self.replicates, self.base = rows, replicates, unadjusted(replicates)
        self.count, self._scale_checked = len(replicates.coefficients), False
        self.columns = self.base.columns if isinstance(self.base, SuppliedReplicates) else ()
        self.terms: Sequence[Term] = [replicates.factor] if isinstance(replicates, AdjustedReplicates) else []
        self.factor = Program(self.terms)

    def check_scale(self, batch: Batch, names: Sequence[str]) -> None:
        if not self._scale_checked and isinstance(self.base, SuppliedReplicates):
            self._scale_checked = check_replicate_scale(
                batch.frame, batch.declared_weight, names, self.base.are_factors, weighted=self.rows.weight is not None
            )

    def of(self, batch: Batch, block: range | None = None) -> "BatchWeights":
        """For all the replicates, or for a block of them."""
        block = block or range(self.count)
        self.check_scale(batch, names := self.columns[block.start : block.stop])
        columns = {place: weights_or_nan(batch.frame.get_column(name)) for place, name in enumerate(names, block.start)}
        psus = self.base.units.psu_of_unit[batch.unit] if isinstance(self.base, GeneratedReplicates) else None
        return BatchWeights(self, batch.declared_weight, columns, psus, Known.read(batch, self.factor))


@dataclass(frozen=True)
class BatchWeights:
    whole: ReplicateWeights
    declared: Numbers
    columns: dict[int, Numbers]
    psus: Integers | None
    known: Known

    def narrowed(self, rows: Integers) -> "BatchWeights":
        if len(rows) == len(self.declared):
            return self
        columns = {place: column[rows] for place, column in self.columns.items()}
        psus = None if self.psus is None else self.psus[rows]
        return BatchWeights(self.whole, self.declared[rows], columns, psus, self.known.part(rows))

    def _generated(self, base: GeneratedReplicates, psus: Integers, replicates: Integers) -> Floats:
        if isinstance(base.factors, Deletions):  # which needs no range, and whose draws lie far apart
            return base.take(psus, cast(range, replicates))
        covering = range(replicates.min(), replicates.max() + 1)
        factors = base.take(psus, covering)
        return factors if np.array_equal(replicates, covering) else factors[:, replicates - covering.start]

    def take(self, rows: slice | Integers, replicates: Integers) -> Floats:
        """Replicates x rows."""
        base, declared = self.whole.base, self.declared[rows]
        if isinstance(base, GeneratedReplicates):
            assert self.psus is not None
            weights = np.multiply(self._generated(base, self.psus[rows], replicates).T, declared, order="C")
        else:
            weights = np.empty((len(replicates), len(declared)))
            for row, replicate in zip(weights, replicates.tolist(), strict=True):
                row[:] = self.columns[replicate][rows]
            if base.are_factors:
                weights *= declared
        if self.whole.terms:
            weights *= next(self.whole.factor.run(self.known.part(rows).in_replicates(self.whole.factor, replicates)))
        return weights

"""Where a model's sums come from: a scope's rows through an engine, or the cells of a table in memory."""

from dataclasses import dataclass
from enum import Enum
from typing import Protocol

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Packed, Runs, blocks
from replicate.engines.local.kernel import Kernel
from replicate.generators.base import Deletions, GeneratedReplicates
from replicate.statistics.scope import Scope
from replicate.totals.program import Context, Known
from replicate.totals.requests import Products, ProductTotals, Sums, Task, ask, at_once
from replicate.totals.terms import ONE, Term, at_coefficients
from replicate.variances.replication import Jackknife


class At(Enum):
    SAMPLE = "each group under the main weight"
    START = "each draw, at its group's parameters"
    DRAWS = "each draw, at its own parameters"


class Data(Protocol):
    @property
    def draws(self) -> Runs:
        """The draws of each group."""

    def sums(self, products: Products, coefficients: Floats, at: At, *, linear: bool = False) -> Task[Sums]:
        """Sum the products at some coefficients. `linear` says that the draws will be asked for no other sums."""


@dataclass(frozen=True)
class RowData:
    scope: Scope
    multiplier: Term = ONE  # of every row's weight

    @property
    def draws(self) -> Runs:
        return self.scope.method.groups

    def _is_cheaper_by_psu(self, width: int, linear: bool) -> bool:
        """Generated replicates are factors of the PSUs' totals, and need no weights for the rows."""
        draws, cells = self.scope.method.draws, self.scope.degrees.cells
        if draws is None or cells is None or not isinstance(draws.replicates, GeneratedReplicates):
            return False
        return (linear and isinstance(draws.replicates.factors, Deletions)) or width * len(cells.unit) <= limits.BLOCK

    def sums(self, products: Products, coefficients: Floats, at: At, *, linear: bool = False) -> Task[Sums]:
        features, kinds = products.features, (products.scalars, products.vectors, products.matrices)
        products = Products(features, *(tuple(factor * self.multiplier for factor in kind) for kind in kinds))
        if at == At.START and self._is_cheaper_by_psu((kernel := Kernel(products)).width, linear):
            pairs = [features[one] * features[other] for one, other in kernel.pairs]
            terms = [
                *products.scalars,
                *(factor * feature for factor in products.vectors for feature in features),
                *(factor * pair for factor in products.matrices for pair in pairs),
            ]
            totals = yield from self.scope.totals(*at_coefficients(terms, features, coefficients))
            method, flat = self.scope.method, totals.replicates.T
            # The later steps use each draw's own replicate, and the first must agree with them.
            return kernel.unpack(flat[method.stand_ins] if isinstance(method, Jackknife) and not linear else flat)
        draws = None if at == At.SAMPLE else self.scope.method.draws
        return (
            yield from ask(ProductTotals(self.scope.domain, Packed.of(coefficients), draws, at == At.START, products))
        )


@dataclass(frozen=True)
class TableData:
    """The data of one group, whose rows are a table's cells."""

    cells: Context
    table: Floats
    tables: Floats  # draws x cells
    group: int = 0  # whose numbers to take from a term that has some for each group

    @property
    def draws(self) -> Runs:
        return Runs(np.array([len(self.tables)]))

    def sums(self, products: Products, coefficients: Floats, at: At, *, linear: bool = False) -> Task[Sums]:
        kernel, weights = Kernel(products), self.table[None] if at == At.SAMPLE else self.tables
        rows, flat = Known.read(self.cells, kernel.features, kernel.factors), np.zeros((len(weights), kernel.width))
        wanted = np.flatnonzero(np.broadcast_to(~np.isnan(coefficients).any(axis=(1, 2)), len(weights)))
        for block in blocks(rows.size, 8 * kernel.width) if len(wanted) else ():
            part = slice(block.start, block.stop)
            own = coefficients if len(coefficients) == 1 else coefficients[wanted]
            flat[wanted] += kernel.sums(rows.part(part, self.group), weights[wanted, part], own)
        return at_once(kernel.unpack(flat))

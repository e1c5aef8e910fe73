"""Chi-square hypotheses on a table of totals. A hypothesis says what it claims; every test is then computed alike."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, get_args

import numpy as np

from replicate.arrays import Floats
from replicate.errors import ReplicateError, counted, is_number, require_choice, require_flag
from replicate.hypotheses import corrected, rao_scott
from replicate.hypotheses.base import Claim, Evidence, GroupTests, Hypothesis, NoEvidence, are_alike, with_notes
from replicate.hypotheses.cautions import thin_cell
from replicate.hypotheses.fay import fay
from replicate.models.tables import one_thread
from replicate.options import ChiSquareKind
from replicate.results import wald
from replicate.results.rubin import Covariance
from replicate.results.tests import TestRow
from replicate.statistics.grid import Grid
from replicate.statistics.levels import ScopeVariables, Variables
from replicate.statistics.notes import replicates_left_out
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, both
from replicate.totals.terms import Level
from replicate.variances.method import Quantity, VarianceMethod
from replicate.variances.replication import Replication

Claims = Callable[[Floats], Claim | str]  # for a group's table, the claim or the reason that there is none
TOO_FEW = "no test: too few PSUs or replicates hold these rows"
NO_VARIANCE = "no test: the table shows no sampling variance"
_NOT_POOLED = "no test: Fay's plain test cannot be pooled over imputations, and fay_corrected can"
_ENOUGH = 20  # rows in a cell, on average, over the mean design effect; see docs/evidence/size-and-power.md
_SPARSE = f"sparse: with under {_ENOUGH} effective rows a cell, this test rejects too often"


def unadjusted(statistic: float, df: int) -> TestRow:
    from scipy import special

    return TestRow("unadjusted", None, statistic, df, None, float(special.chdtrc(df, statistic)), "ignores the design")


def untestable(method: VarianceMethod, reason: str, first: TestRow | None = None) -> GroupTests:
    replicated = ["fay"] if isinstance(method, Replication) else []
    names = [*rao_scott.METHODS, *wald.METHODS, *replicated, *corrected.METHODS]
    rows = [TestRow(name, method.name, note=reason) for name in names]
    return GroupTests(first or TestRow("unadjusted", None, note=reason), rows)


def no_evidence(method: VarianceMethod, reason: str) -> list[Evidence]:
    """The same for every group."""
    return [NoEvidence(untestable(method, reason))] * len(method.groups)


def adjusted(
    first: TestRow,
    effects: Floats,
    contrasts: tuple[Floats, Covariance],
    standardized: tuple[Floats, Covariance],
    method: VarianceMethod,
    left_out: int,
) -> GroupTests:
    """The rows that need only a covariance. Wald's tests take the `contrasts`, and the corrected ones the residuals."""
    if not len(effects) or not effects.mean() > 1e-9:
        return untestable(method, NO_VARIANCE, first)
    assert first.statistic is not None
    residuals, covariance = standardized
    count, df = len(contrasts[0]), covariance.df
    notes = [replicates_left_out(left_out)] if left_out else []
    rows = [
        *(with_notes(row, notes) for row in rao_scott.rao_scott(first.statistic, effects, count, df, method.name)),
        *wald.pooled_wald(*contrasts, method.name),
        *(with_notes(row, notes) for row in corrected.corrected(residuals, covariance.total, count, df, method.name)),
    ]
    return GroupTests(first, rows, effects)


def tests_of_claim(
    claim: Claim,
    first: TestRow,
    table: Floats,
    of_counts: Covariance,
    of_shares: Covariance,
    size: float,
    method: VarianceMethod,
    left_out: int,
) -> GroupTests:
    """The table and the covariances of its totals and of its shares are over the claim's cells."""
    effects = rao_scott.design_effects(claim, table / table.sum(), of_shares.total, size)
    contrasts = claim.residuals, of_counts.mapped(claim.jacobian)
    standardized = claim.departure.residuals, of_shares.mapped(claim.departure.slopes)
    return adjusted(first, effects, contrasts, standardized, method, left_out)


def with_thin_cells(tests: GroupTests, claim: Claim, size: float) -> GroupTests:
    if not len(tests.effects):
        return tests
    return tests.cautioned(thin_cell(claim.departure.fitted, claim.departure.slopes, size, tests.effects.mean()))


def options(statistic: str, shrink: float, mirror: bool) -> tuple[str, float, bool]:
    require_choice("statistic", statistic, get_args(ChiSquareKind))
    if not (is_number(shrink) and 0.001 <= shrink <= 1):
        raise ReplicateError(f"shrink must be from 0.001 (below that, rounding takes over) to 1, not {shrink!r}.")
    require_flag("mirror", mirror)
    return statistic, float(shrink), mirror


@dataclass(frozen=True)
class TableEvidence(Evidence):
    """One group's table, with the covariances of its totals and of their shares."""

    claims: Claims
    method: VarianceMethod
    table: Floats
    of_counts: Covariance
    of_shares: Covariance
    size: float
    psus: int
    left_out: int
    fay: Callable[[Claim, Floats], TestRow] | None  # Fay's plain test, if the table has replicates of its own

    def pooled(self, others: Sequence[Self], rule: str) -> Evidence:
        every = [self, *others]
        tables = [each.table for each in every]
        if are_alike(tables) and are_alike([each.of_counts.within for each in every]):
            return self
        shares = [table / table.sum() for table in tables]
        return replace(
            self,
            table=np.mean(shares, axis=0) * np.sum(tables) / len(tables),
            of_counts=Covariance.pooled(tables, [each.of_counts for each in every], rule),
            of_shares=Covariance.pooled(shares, [each.of_shares for each in every], rule),
            size=float(np.mean([each.size for each in every])),
            psus=min(each.psus for each in every),
            left_out=max(each.left_out for each in every),
            fay=None,
        )

    def tests(self, *, with_fay: bool) -> GroupTests:
        with one_thread(len(self.table)):
            claim = self.claims(self.table)
            return untestable(self.method, claim) if isinstance(claim, str) else self._of_claim(claim, with_fay)

    def _of_claim(self, claim: Claim, with_fay: bool) -> GroupTests:
        method, table = self.method, self.table[claim.cells]
        statistic = float(claim.statistic(table[:, None] * self.size / table.sum())[0])
        if not np.isfinite(statistic):
            return untestable(method, "no test: the fit is too near the edge of what the model allows")
        first = unadjusted(max(0.0, statistic), claim.df)
        of_counts, of_shares = self.of_counts.of(claim.cells), self.of_shares.of(claim.cells)
        if of_shares.complete_df <= 0 or self.psus < 2 or not np.isfinite(of_shares.total).all():
            tests = untestable(method, TOO_FEW, first)
        else:
            tests = tests_of_claim(claim, first, table, of_counts, of_shares, self.size, method, self.left_out)
            tests = with_thin_cells(tests, claim, self.size)
        if isinstance(method, Replication) and len(tests.effects):
            row = TestRow("fay", method.name, df=claim.df, note=_NOT_POOLED)
            if with_fay and self.fay is not None:
                row = self.fay(claim, table)
            is_sparse = row.statistic is not None and self.size / tests.effects.mean() < _ENOUGH * len(table)
            tests = tests.adding(with_notes(row, [_SPARSE if is_sparse else None]))
        empty = int((table == 0).sum())
        return tests.noted(counted(empty, "empty cell") if empty else None, claim.note)


@dataclass(frozen=True, repr=False)
class ChiSquare(Hypothesis):
    _statistic: str
    _shrink: float
    _mirror: bool

    @abstractmethod
    def _claims(self, grid: Grid, variables: Variables) -> Task[Claims]: ...

    def _counts(self, scope: Scope, levels: Sequence[Level]) -> Task[Quantity]:
        return (yield from scope.table(levels))[0]

    def _fay(self, counts: Quantity, group: int, claim: Claim, table: Floats) -> TestRow:
        assert isinstance(counts.method, Replication)
        deviations = counts.deviations[claim.cells, counts.method.groups.span(group)]
        return fay(claim, table, deviations, counts.method, group, self._shrink, self._mirror)

    def _evaluate(self, scope: Scope) -> Task[Iterable[Evidence]]:
        method, (levels, extent) = scope.method, (yield from both(scope.levels(*self._columns), scope.extent()))
        grid = Grid(levels)
        if not grid.size:
            return no_evidence(method, "no test: no rows")
        claims, counts = yield from both(self._claims(grid, ScopeVariables(scope)), self._counts(scope, levels))
        shares = counts / Quantity(method, counts.estimate.sum(0)[None], counts.deviations.sum(0)[None], None)
        left_out = method.left_out(shares.deviations).max(axis=0, initial=0).tolist()
        covariances = method.covariances(counts.deviations), method.covariances(shares.deviations)

        def evidence() -> Iterator[Evidence]:
            for group, table in enumerate(counts.estimate.T):
                with one_thread(grid.size), np.errstate(all="ignore"):
                    of_counts, of_shares = (Covariance(next(each), float(extent.df[group])) for each in covariances)
                size, psus, own = float(extent.size[group]), int(extent.psus[group]), partial(self._fay, counts, group)
                if size:
                    yield TableEvidence(claims, method, table, of_counts, of_shares, size, psus, left_out[group], own)
                else:
                    yield NoEvidence(untestable(method, "no test: no rows"))

        return evidence()

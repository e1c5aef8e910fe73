"""Raking with a cap on the weights: a row's weight is its raked one, or the cap if that is less.

As in trimming, the cap holds for a replicate's weights before the replicate's own factor.
"""

import numpy as np

from replicate.errors import ReplicateError
from replicate.totals.terms import Predictor, Term, apply
from replicate.weighting.base import Parameter, Solution
from replicate.weighting.controls import Targets
from replicate.weighting.solver import MET, Calibrating, Distance

_NOTE = "linearization of capped raking is approximate: it takes the set of capped rows as fixed"


class CappedRaking(Calibrating):
    def __init__(self, label: str, targets: Targets, cap: float) -> None:
        super().__init__(label, targets, Distance("raking"))
        self._cap, self._by_cell = cap, False

    def _held(self, u: Term, weight: Term) -> Term:
        """The factor's logarithm. The floor on the weight keeps it finite in a row that has none."""
        return apply("minimum", u, apply("log", self._cap / weight.between(self._cap * 1e-80, np.inf)))

    def _at(self, weight: Term) -> tuple[Term, Term, Term]:
        u = Predictor(0)
        held = self._held(u, weight)
        factor = apply("exp", held)
        # The trace of slope in capped rows lets the fit leave a start at which a whole level is capped.
        return factor * (u - held + 1), factor, factor * apply("choose", held < u, 1e-6, 1)

    def _likely_cause(self) -> str:
        return "The cap may be too low: raise it, or merge levels."

    def _require_enough_rows(self) -> None:
        """Newton's method would take hundreds of passes to give up on a level whose rows cannot carry its control."""
        targets = self._targets
        rows, wanted = (
            targets.margins_of(targets.cells.rows()[None].astype(np.float64))[0],
            targets.values[0, : targets.levels],
        )
        for control in np.flatnonzero(wanted > self._cap * rows * (1 + MET))[:1].tolist():
            name, text = targets.names(control)
            raise ReplicateError(
                f"{self._label} cannot meet its controls: the margin {name!r} needs a mean weight of "
                f"{wanted[control] / rows[control]:.4g} for {text}. {self._likely_cause()}"
            )

    def solve(self) -> Solution:
        targets, level = self._targets, self._targets.cells.level
        self._require_enough_rows()
        intercepts = self._coefficients(self._fit_by_newton())[:, :, 0]
        kept = np.ones_like(intercepts) * ~targets.emptied

        def factor(parameter: Parameter, weight: Term) -> Term:
            own = apply("exp", self._held(parameter(level, intercepts), weight))
            return own * parameter(level, kept) if targets.emptied.any() else own

        def is_free(parameter: Parameter, weight: Term) -> Term:
            u = parameter(level, intercepts)
            return u <= self._held(u, weight)

        return Solution(factor, targets.constraints, is_free, _NOTE, holds_rows=True)

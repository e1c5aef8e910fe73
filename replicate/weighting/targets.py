"""A calibration's controls, matched to the data: what each set of weights must total."""

from collections.abc import Mapping, Sequence

import numpy as np

from replicate.arrays import Floats
from replicate.engines.terms import ONE, HasNumber, Number, Term, apply
from replicate.errors import ReplicateError, counted
from replicate.weighting.base import Constraint, Stage, set_text, way_out_of_emptiness
from replicate.weighting.controls import Margin
from replicate.weighting.levels import Classes


class Targets:
    """Arrays have a row for each set of weights. The controls are the margins' levels, and then the numeric totals."""

    def __init__(
        self, label: str, stage: Stage, margins: Sequence[Margin], totals: Mapping[str, float], are_shares: bool
    ) -> None:
        self._label, self._are_shares = label, are_shares
        self.cells = stage.cells(list(dict.fromkeys(name for margin in margins for name in margin.columns)))
        found = self.cells.totals(ONE, *(term for name in totals for term in _summaries(name)))
        self.weights = found[0]  # sets x cells
        self._size = self.population = self.weights.sum(axis=1, keepdims=True)
        if not (self._size > 0).all():
            place = int(np.argmin(self._size > 0))
            raise ReplicateError(f"{label} has no weight to adjust in {set_text(place)}. Check the weights.")

        self.constraints: list[Constraint] = []
        self.features: list[Term] = [ONE]  # the intercept that the margins give a cell, and the numeric columns
        self.values, self._scales = np.zeros((2, len(self.weights), 0))
        self.emptied = np.zeros(self.weights.shape[1], dtype=bool)  # the cells of levels whose control is 0
        used = (self.weights != 0).any(axis=0)
        self.classes = [Classes.among(self.cells.values, margin.columns, stage.labels, used) for margin in margins]
        for margin, classes in zip(margins, self.classes, strict=True):
            self._add_margin(margin.name, classes, margin.matched(classes, stage.labels))
        self.levels = self.values.shape[1]
        for place, (name, total) in enumerate(totals.items()):
            self._add_total(name, total, *found[1 + 3 * place : 4 + 3 * place])
        self.weights = np.where(self.emptied, 0, self.weights)
        self._require_weight()

    def _add(self, constraint: Constraint, values: Floats, scales: Floats) -> None:
        self.constraints.append(constraint)
        self.values, self._scales = np.hstack([self.values, values]), np.hstack([self._scales, scales])

    def _add_margin(self, name: str, classes: Classes, controls: Floats) -> None:
        values = controls * (self._size if self._are_shares else np.ones_like(self._size))
        self.population = values.sum(axis=1, keepdims=True)
        self.emptied |= np.isin(classes.of_cell, np.flatnonzero(controls == 0))
        per_size = controls if self._are_shares else None
        constraint = Constraint(name, classes.level, ONE, classes.texts, controls, per_size, magnitude=controls.sum())
        self._add(constraint, values, np.where(values > 0, values, self.population))

    def _add_total(self, name: str, total: float, sums: Floats, magnitudes: Floats, missing: Floats) -> None:
        if missing.any():
            rows = int(self.cells.rows().sum() - self.cells.rows(HasNumber(name)).sum())
            where = counted(rows, "row") if rows else f"rows of {set_text(int(np.argmax(missing.any(axis=1))))}"
            raise ReplicateError(
                f"{self._label} needs {name!r} in every row that has weight, and it is missing in {where}. Impute it "
                "first, or leave out its control."
            )
        if not 0 < magnitudes[0].sum() < np.inf:
            raise ReplicateError(
                f"{self._label}: {name!r} is infinite in some row, or 0 in all. Leave out its control."
            )
        # A margin fixes the sum of the weights, so the column may be centred, and then loses no digits.
        center = float(sums[0].sum() / self._size[0, 0]) if self.classes else 0.0
        self.features.append(feature := (Number(name) - center).inside(HasNumber(name)))
        per_size = np.array([-center]) if self._are_shares else None
        scales, texts = magnitudes[0].sum() * self.population / self._size, [f"the total of {name}"]
        constraint = Constraint(name, None, feature, texts, np.array([total]), per_size, center, scales[0, 0])
        self._add(constraint, total - center * self.population, scales)

    def _require_weight(self) -> None:
        if not self.levels:
            return
        empty = (self.margins_of(self.weights) <= 0) & (self.values[:, : self.levels] > 0)
        if empty.any():
            place, control = np.argwhere(empty)[0]
            name, text = self.names(control)
            others = int(empty.any(axis=1).sum()) - 1 if place else 0
            more = f" (some level is empty in {others:,} more)" if others else ""
            raise ReplicateError(
                f"The margin {name!r} has a control for {text}, and {set_text(place)} has no positive weight "
                f"there{more}. {way_out_of_emptiness(place)}"
            )

    def names(self, control: int) -> tuple[str, str]:
        """Of the margin, and of the level."""
        return [(each.name, text) for each in self.constraints for text in each.texts][control]

    def margins_of(self, by_cell: Floats) -> Floats:
        """From sets x cells to sets x levels."""
        return np.hstack([by_cell[:, :0], *(classes.totals(by_cell) for classes in self.classes)])

    def by_margin(self, values: Floats) -> list[tuple[Classes, Floats]]:
        """Each margin with its own columns of sets x controls."""
        parts = np.split(values, np.cumsum([each.count for each in self.classes], dtype=int), axis=1)
        return list(zip(self.classes, parts[:-1], strict=True))

    def misses(self, totals: Floats) -> Floats:
        """Relative, and infinite where a fit has broken down."""
        misses: Floats = np.nan_to_num(np.abs(totals - self.values) / self._scales, nan=np.inf, posinf=np.inf)
        return misses


def _summaries(name: str) -> tuple[Term, Term, Term]:
    """The column, its magnitude, and whether it is missing."""
    number = Number(name).inside(HasNumber(name))
    return number, apply("abs", number), apply("choose", HasNumber(name), 0, 1)

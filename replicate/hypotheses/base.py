"""What every hypothesis offers: its tests under one variance method."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from replicate.arrays import Floats
from replicate.engines.terms import ONE, HasValue, Term
from replicate.results.tests import TestRow
from replicate.statistics.descriptive import missing_note
from replicate.statistics.scope import Scope
from replicate.statistics.steps import Steps, both, together


def with_notes(row: TestRow, notes: Iterable[str | None]) -> TestRow:
    return row._replace(note="; ".join(note for note in (row.note, *notes) if note) or None)


@dataclass(frozen=True)
class GroupTests:
    unadjusted: TestRow
    adjusted: list[TestRow]
    effects: Floats = field(default_factory=lambda: np.zeros(0))  # the generalized design effects

    def noted(self, *notes: str | None) -> "GroupTests":
        adjusted = [with_notes(row, notes) for row in self.adjusted]
        return replace(self, unadjusted=with_notes(self.unadjusted, notes), adjusted=adjusted)


@dataclass(frozen=True, repr=False)
class Hypothesis(ABC):
    """Something to test, for `Survey.test` and `Survey.compare`.

    Make one with `independence`, `goodness_of_fit`, `model_fit`, `nested`, `equal_models` or `weights_ignorable`.

    >>> isinstance(rp.independence("tenure", "insured"), rp.Hypothesis)
    True
    """

    _columns: tuple[str, ...]

    @property
    def _refits(self) -> bool:
        """Whether it may fit a model to the rows, step by step."""
        return False

    @abstractmethod
    def _evaluate(self, scope: Scope) -> Steps[list[GroupTests]]:
        """For each group of a scope whose rows have all the columns."""

    def _test(self, scope: Scope) -> Steps[list[GroupTests]]:
        present: Term = ONE
        for name in self._columns:
            present &= HasValue(name)
        own = scope.within(present)
        found, (used, offered) = yield from both(self._evaluate(own), together([own.extent(), scope.extent()]))
        return [
            replace(tests, adjusted=[with_notes(row, scope.method.notes) for row in tests.adjusted]).noted(
                missing_note(self._columns)(missing) if missing else None
            )
            for tests, missing in zip(found, (offered.rows - used.rows).tolist(), strict=True)
        ]

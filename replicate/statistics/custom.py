"""A user's own function of the rows and the weights."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import polars as pl

from replicate.arrays import Floats
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Calls, Task, ask
from replicate.totals.terms import HasValue, OfColumn
from replicate.variances.method import Quantity

RowFunction = Callable[[pl.DataFrame, Floats], float | Mapping[Any, float]]
_NO_DERIVATIVE = "a custom statistic has no derivative, so it runs by replication only"


@dataclass(frozen=True, repr=False)
class Custom(Descriptive):
    function: RowFunction

    has_value: ClassVar[type[OfColumn]] = HasValue

    @property
    def reads_every_column(self) -> bool:
        return not self.columns

    def why_not_linearized(self) -> str | None:
        return _NO_DERIVATIVE

    def compute(self, scope: Scope) -> Task[Outcome]:
        method = scope.method
        answer = yield from ask(
            Calls(scope.domain, self.function, id(self.function), self.columns or None, method.draws)
        )
        failed = np.zeros(len(method.groups), dtype=np.intp)
        failed[list(answer.failures)] = np.array(list(answer.failures)) + 1
        notes = [
            Note(failed, lambda number: f"the function failed ({answer.failures[number - 1]})", explains_null=True),
            Note(np.isnan(answer.full) & (failed == 0), "the function gave no number", explains_null=True),
            Note(np.array(answer.draws is None), _NO_DERIVATIVE, explains_null=True),
        ]
        deviations = (np.nan if answer.draws is None else answer.draws) - method.groups.repeat(answer.full)
        return Outcome(Quantity(method, answer.full, deviations, None), answer.names, notes)


@entry_point
def custom(function: RowFunction, *, columns: str | Sequence[str] | None = None) -> Statistic:
    """A statistic that your own function computes. It runs by replication only.

    A replicate in which the function raises an error or gives NaN is left out and counted.

    Args:
        function: It is given a group's rows as a Polars frame and their weights as a numpy array, and gives a number or
            a dict of numbers. It is called once with the main weights, and once for each replicate.
        columns: If given, only these are loaded into memory, and rows where one of them is missing are left out. By
            default all columns are loaded.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import numpy as np
    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> geometric = rp.custom(lambda rows, weights: np.exp(np.average(np.log(rows["persons"]), weights=weights)))
    >>> survey.with_replicates(rp.jackknife()).estimate(geometric).to_polars()["se"].item() > 0
    True
    """
    if not callable(function):
        raise ReplicateError(f"custom takes a function(frame, weights), not a {type(function).__name__}.")
    return Custom("custom", as_names("columns", columns), function)

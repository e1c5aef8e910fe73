"""Adjusting for nonresponse within classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, require_name
from replicate.totals.terms import ONE
from replicate.weighting.base import (
    Classes,
    Constraint,
    Solution,
    Step,
    WeightState,
    marked,
    set_text,
    way_out_of_emptiness,
)
from replicate.weighting.propensity import Propensity


@dataclass(frozen=True, repr=False)
class Nonresponse(Step):
    responded: str
    within: tuple[str, ...]

    def __repr__(self) -> str:
        within = f", within={self._classes_name}" if self.within else ""
        return f"nonresponse({self.responded}{within})"

    @property
    def _classes_name(self) -> str:
        return " x ".join(self.within)

    @property
    def _columns(self) -> tuple[str, ...]:
        return (*self.within, self.responded)

    def _renamed(self, names: Mapping[str, str]) -> Step:
        return nonresponse(names[self.responded], [names[name] for name in self.within])

    def _stored(self) -> dict[str, Any]:
        return {"step": "nonresponse", "responded": self.responded, "within": list(self.within)}

    def _solve(self, state: WeightState) -> Solution:
        cells = state.cells(self._columns)
        (weights,) = cells.totals(ONE)
        used = (weights != 0).any(axis=0)
        responds = marked(cells, self.responded, used, "a respondent")
        classes = Classes.among(cells.values, self.within, state.labels, used)
        sampled, responding = classes.totals(weights), classes.totals(weights * responds)
        if (empty := (responding <= 0) & (sampled != 0)).any():
            place, level = np.argwhere(empty)[0]
            raise ReplicateError(
                f"In {self!r}, the class of {classes.texts[level]} has no respondent with weight in "
                f"{set_text(place)}. {way_out_of_emptiness(place)}"
            )
        table = classes.spread(np.where(sampled != 0, sampled / responding, 1)) * responds
        return Solution(
            lambda parameter, _: parameter(cells.level, table),
            [Constraint(self._classes_name or "all rows", classes.level, ONE, classes.texts, None)],
            lambda *_: ONE,
            "linearization of nonresponse is approximate: it takes response to be random within classes",
        )


@entry_point
def nonresponse(responded: str, within: str | Sequence[str] | None = None, *, model: str | None = None) -> Step:
    """Give the weight of each class's nonrespondents to its respondents.

    Nonrespondents keep their rows, with the weight 0.

    Args:
        responded: The column that is 1 or true for a respondent.
        within: The columns that form the classes. With none, there is one class.
        model: In place of classes, the terms of a logistic model of response, such as "age + C(region)". Each
            respondent's weight is divided by its fitted propensity. The model is fitted again in every replicate.

    Returns:
        A step for `Survey.adjust`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> answered = survey.with_columns(answered="income IS NOT NULL")
    >>> answered.adjust(rp.nonresponse("answered", within="region")).estimate(rp.total("income")).to_polars().height
    1
    """
    classes = as_names("within", within)
    if require_name("nonresponse", responded) in classes:
        raise ReplicateError(f"{responded!r} says who responded, so it cannot also form the classes. Take it out.")
    if model is None:
        return Nonresponse(responded, classes)
    if classes:
        raise ReplicateError("nonresponse takes within or model, not both. Put the classes among the model's terms.")
    return Propensity.of(responded, model)

"""Fitting the model to a sample, and the tables that come of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Floats, Integers, count_by
from replicate.columns.names import resolve_names
from replicate.display.text import printable
from replicate.entry import entry_point
from replicate.errors import ReplicateError, counted, is_number
from replicate.io.frames import column_name, read_complete, read_frame, read_keys, require_level, with_nulls
from replicate.io.inputs import open_source
from replicate.io.source import FrameSource
from replicate.results.groups import group_columns
from replicate.small_area import prediction
from replicate.small_area.components import LARGEST_VARIANCE, fit_components
from replicate.small_area.formula import Formula, Terms, missing
from replicate.small_area.places import Places
from replicate.small_area.posterior import Nesting, Observations, Posterior, pick
from replicate.statistics.notes import Note, render
from replicate.survey.survey import Survey
from replicate.variances.intervals import critical_value, on_scale

Given = tuple[float | None, float | None]
# Below these, intervals at an estimated variance fall well short of their level; see benchmarks/small_areas.py.
_FEW_AREAS, _FEW_ROWS = 30, 10


@entry_point
def empirical_bayes(
    sample: Any, formula: str, *, area: str, nested: str | None = None, variance: float | Given | None = None
) -> "AreaModel":
    """Fit a logistic model with a normal effect for each area (MacGibbon and Tomberlin 1989).

    The fit is unweighted: what the selection depended on belongs in the formula.

    Args:
        sample: A row for each person, as a frame or anything else that a `Survey` reads.
        formula: The 0/1 outcome and the fixed terms, as in "employed ~ sex + age".
        area: The column that names the areas.
        nested: The column of sampling units within the areas, which get an effect of their own.
        variance: Of the areas' effects, on the logit scale; None estimates it by EM. With `nested`, a pair: the
            areas' and the units', of which either may be None.

    Returns:
        The fitted model, whose `proportions` are the areas' estimates.

    >>> import replicate as rp
    >>> from replicate.small_area import empirical_bayes
    >>> empirical_bayes(rp.example("households"), "insured ~ tenure", area="stratum", variance=0.25)
    Logistic model 'insured ~ tenure' of 1,049 rows
      stratum: 20 effects of variance 0.25 (fixed)
    """
    if isinstance(sample, Survey):
        raise ReplicateError(
            "This model uses no weights or replicates, so it takes rows and not a Survey. Pass the survey's data, "
            "with what the selection depended on in the formula, and its clusters in nested=."
        )
    parsed, given = Formula(formula), _read_variance(variance, nested is not None)
    roles = {"area": area} if nested is None else {"area": area, "nested": nested}
    source = open_source(sample)
    frame = read_frame(source, "sample", roles, lambda names: parsed.columns(names, outcome=True))
    names = tuple(column_name(frame.columns, role, name) for role, name in roles.items())
    if len(set(names)) < len(names):
        raise ReplicateError(f"area and nested both name {names[0]!r}. Leave nested out, or name a finer unit.")
    places = Places.of(read_keys(frame, names))
    gaps = np.zeros(frame.height, dtype=bool)
    for name in parsed.columns(frame.columns, outcome=True):
        gaps |= missing(frame[name])
    if gaps.all():
        raise ReplicateError(
            "Every row of the sample lacks a value that the formula needs. Drop the term that is empty."
        )
    outcome, terms, basis = parsed.evaluate(FrameSource(frame.filter(~gaps)).described(source.kinds))
    observations = Observations(outcome, basis, places.nesting(np.flatnonzero(~gaps)))
    without_effects = observations.posterior((0, 0))
    _require_estimable(observations, without_effects, given, names)
    return AreaModel(
        _Sample(parsed, terms, names, places, observations, _rows_by_area(places.nesting(np.flatnonzero(gaps)))),
        given,
        fit_components(observations, given, without_effects),
        without_effects,
    )


@dataclass(frozen=True)
class _Sample:
    formula: Formula
    terms: Terms
    names: tuple[str, ...]  # of the area's column, and of the nested unit's
    places: Places
    observations: Observations
    incomplete: Integers  # by area, the rows that lack a value


class AreaModel:
    """What `empirical_bayes` returns.

    >>> import replicate as rp
    >>> from replicate.small_area import empirical_bayes
    >>> model = empirical_bayes(rp.example("households"), "insured ~ tenure", area="stratum")
    >>> model.coefficients["term"].to_list()
    ['Intercept', 'tenure[T.own]', 'tenure[T.rent]']
    """

    def __init__(self, sample: _Sample, given: Given, posterior: Posterior, without_effects: Posterior) -> None:
        self._sample, self._given, self._posterior, self._without_effects = sample, given, posterior, without_effects

    def __repr__(self) -> str:
        sample = self._sample
        lines = [f"Logistic model {sample.formula.text!r} of {counted(len(sample.observations.outcome), 'row')}"]
        if incomplete := int(sample.incomplete.sum()):
            lines[0] += f" ({incomplete:,} more left out for missing values)"
        for name, variance, groups, how in self.variances.iter_rows():
            lines.append(f"  {printable(name)}: {counted(groups, 'effect')} of variance {variance:.4g} ({how})")
        return "\n".join(lines)

    @property
    def coefficients(self) -> pl.DataFrame:
        """Each fixed `term`, with its posterior mode and standard deviation as `estimate` and `se`.

        >>> import replicate as rp
        >>> model = rp.small_area.empirical_bayes(rp.example("households"), "insured ~ persons", area="stratum")
        >>> model.coefficients["term"].to_list()
        ['Intercept', 'persons']
        """
        back = self._sample.terms.to_coefficients
        se = np.sqrt((back @ self._posterior.information.covariance * back).sum(axis=1))
        return pl.DataFrame({"term": self._sample.terms.names, "estimate": back @ self._posterior.mode.fixed, "se": se})

    @property
    def variances(self) -> pl.DataFrame:
        """Each random `effect`, with its `variance`, its number of `groups` in the sample, and the `method`.

        >>> import replicate as rp
        >>> model = rp.small_area.empirical_bayes(rp.example("households"), "insured ~ persons", area="stratum")
        >>> model.variances["groups"].to_list()
        [20]
        """
        information = self._posterior.information
        levels = zip(self._sample.names, (information.area, information.unit), self._given, strict=False)
        rows = [
            (name, float(level.variance), int((level.weight > 0).sum()), "EM" if given is None else "fixed")
            for name, level, given in levels
        ]
        return pl.DataFrame(rows, schema=["effect", "variance", "groups", "method"], orient="row")

    @entry_point
    def proportions(self, population: Any, *, count: str | None = None, level: float = 0.95) -> pl.DataFrame:
        """Estimate the proportion in each area, sampled or not.

        Args:
            population: A frame or file with the areas, any nested units, and the formula's terms.
            count: The column that says how many persons each row stands for. By default each row is one.
            level: The confidence level of the intervals.

        Returns:
            A Polars frame with a row for each area, and the `direct` and `synthetic` estimates beside the model's.

        >>> import replicate as rp
        >>> from replicate.small_area import empirical_bayes
        >>> model = empirical_bayes(rp.example("households"), "insured ~ tenure", area="stratum")
        >>> model.proportions(rp.example("households"), count="weight").columns
        ['stratum', 'estimate', 'se', 'ci_low', 'ci_high', 'direct', 'direct_se', 'synthetic', 'n', 'note']
        """
        require_level(level)
        sample, observations = self._sample, self._sample.observations
        places, people = self._read_population(population, count)
        estimate, se = prediction.modelled(self._posterior, people)
        with np.errstate(invalid="ignore", divide="ignore"):
            low, high = on_scale("logit", estimate, critical_value(np.array(np.inf), level) * se)
        share, share_se = (
            np.append(values, np.nan)[people.sample_area]
            for values in prediction.direct(observations.outcome, observations.nesting, len(sample.names) > 1)
        )
        columns = {"estimate": estimate, "se": se, "ci_low": low, "ci_high": high, "direct": share}
        columns |= {"direct_se": share_se, "synthetic": prediction.synthetic(self._without_effects, people)}
        rows = np.append(_rows_by_area(observations.nesting), 0)[people.sample_area]
        (key,) = group_columns(sample.names[:1], places.areas, {})
        return pl.DataFrame(
            [
                key.alias(f"{key.name}_by") if key.name in columns else key,
                *(with_nulls(name, values) for name, values in columns.items()),
                pl.Series("n", rows, dtype=pl.Int64),
                pl.Series("note", render(self._notes(people, columns), (1, len(rows))), dtype=pl.String),
            ]
        )

    def _read_population(self, data: Any, count: str | None) -> tuple[Places, prediction.Population]:
        sample = self._sample
        roles = dict(zip(("area", "nested"), sample.names, strict=False)) | ({} if count is None else {"count": count})
        frame = read_frame(data, "population", roles, lambda names: sample.formula.columns(names, outcome=False))
        keys = read_keys(frame, resolve_names(sample.names, frame.columns))
        # The sample's units go first, so that an area that only the sample has keeps its row.
        places, known = sample.places.extended(keys, sample.names), len(sample.places.units)
        sample_unit = np.full(len(places.units), known)
        sample_unit[places.unit_of_row[:known]] = np.arange(known)
        sample_area = np.full(len(places.areas), len(sample.places.areas))
        sample_area[places.area_of_unit[places.unit_of_row[:known]]] = sample.places.area_of_unit
        counts = np.ones(frame.height) if count is None else read_complete(frame, "count", count)
        nesting = places.nesting(slice(known, None))
        return places, prediction.Population(sample.terms.basis(frame), counts, nesting, sample_area, sample_unit)

    def _notes(self, people: prediction.Population, columns: dict[str, Floats]) -> list[Note]:
        absent, unsampled, nesting = np.isnan(columns["estimate"]), np.isnan(columns["direct"]), people.nesting
        sampled_units = pick(self._posterior.information.unit.weight, people.sample_unit) > 0
        unmatched = count_by(nesting.area_of_unit[sampled_units & (nesting.by_unit(people.counts) == 0)], nesting.areas)
        incomplete = np.append(self._sample.incomplete, 0)[people.sample_area]
        doubt = self._doubt()
        cluster = "unit" if len(self._sample.names) > 1 else "row"
        return [
            Note(absent, "not in the population"),
            Note(unsampled, "no sample"),
            Note(~unsampled & np.isnan(columns["direct_se"]), f"no direct se from one {cluster}"),
            Note(~absent & np.isnan(columns["ci_low"]), "no interval at an estimate of 0 or 1"),
            Note(unmatched * ~absent, lambda number: f"{counted(number, 'sampled unit')} not in the population"),
            Note(incomplete, lambda number: f"{counted(number, 'row')} with missing values left out"),
            Note(~absent & bool(doubt), f"the areas' variance is estimated {doubt}, so se is likely too small"),
        ]

    def _doubt(self) -> str:
        """What is wrong with taking the estimated variance as known, if much is."""
        rows = _rows_by_area(self._sample.observations.nesting)
        if self._given[0] is not None:
            return ""
        if self._posterior.variances[0] == 0:
            return "as 0"
        if np.count_nonzero(rows) < _FEW_AREAS:
            return f"from under {_FEW_AREAS} areas"
        return f"from under {_FEW_ROWS} rows an area" if rows[rows > 0].mean() < _FEW_ROWS else ""


def _rows_by_area(nesting: Nesting) -> Integers:
    return count_by(nesting.area_of_row, nesting.areas)


def _read_variance(variance: Any, nested: bool) -> Given:
    pair: tuple[Any, Any]
    if not nested:
        pair = (variance, 0)
    elif variance is None:
        pair = (None, None)
    elif isinstance(variance, tuple | list) and len(variance) == 2:
        pair = (variance[0], variance[1])
    else:
        raise ReplicateError(
            f"With nested, variance takes a pair: the areas' and the units', such as (0.3, None), not {variance!r}."
        )
    for each in pair:
        if each is not None and not (is_number(each) and 0 <= each <= LARGEST_VARIANCE):
            raise ReplicateError(
                f"A variance must be a number from 0 to {LARGEST_VARIANCE:g}, or None to estimate it, not {each!r}."
            )
    area, unit = (None if each is None else float(each) for each in pair)
    return area, unit


def _require_estimable(
    observations: Observations, without_effects: Posterior, given: Given, names: tuple[str, ...]
) -> None:
    information, nesting, outcome = without_effects.information, observations.nesting, observations.outcome
    codes = (nesting.area_of_row, nesting.unit_of_row)
    levels = (information.area, information.unit)
    groups = [int((level.weight > 0).sum()) for level in levels]
    for place, (name, precisions) in enumerate(zip(names, information.precisions(), strict=False)):
        if given[place] is not None:
            continue
        if precisions.sum() < 1e-8 * levels[place].weight.sum():
            reason = "it has one value, or the formula's terms already tell all its values apart"
        elif not np.isin(codes[place][outcome], codes[place][~outcome]).any():
            reason = "the outcome never varies within one of its values"
        elif given == (None, None) and groups[0] == groups[1]:
            reason = f"each of its values has one value of {names[1]!r}"
        else:
            continue
        raise ReplicateError(
            f"The variance for {name!r} cannot be estimated: {reason}. Change the model, or fix it with variance=."
        )

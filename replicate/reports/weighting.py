"""The report of what a survey's weighting steps did."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import polars as pl

from replicate.arrays import Floats
from replicate.columns.names import resolve_names
from replicate.display.text import Caption, Sentence
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, require_choice, require_flag
from replicate.options import ReportPart, VarianceName
from replicate.reports.table_effect import Covariances, TableEffect
from replicate.results.base import Result
from replicate.statistics.moments import count
from replicate.survey.adjustment import as_controlled
from replicate.survey.call import Call
from replicate.survey.summary import footnote
from replicate.survey.survey import Names, Survey, verb
from replicate.survey.weight_states import SampleState, Solved, count_rows, full_totals, in_sample, levels_of
from replicate.totals.requests import Quantiles, Totals, ask, unadjusted
from replicate.totals.terms import ONE, WEIGHT, PerGroup

TITLES: dict[ReportPart, str] = {
    "steps": "Factors, and Kish's design effect",
    "controls": "Controls, and what the final weights give",
    "cells": "Shares of the cells, and their standard errors by each method",
    "variation": "Freeman and Koch's Q",
}
_TEXT, _NUMBER, _COUNT = pl.String(), pl.Float64(), pl.Int64()
_STEPS = {"step": _TEXT, "n": _COUNT} | dict.fromkeys(
    ["factor_min", "factor_max", "kish_before", "kish_after"], _NUMBER
)
_CONTROLS = {"step": _COUNT, "level": _TEXT} | dict.fromkeys(["control", "before", "final", "worst_miss"], _NUMBER)
_ROUNDING = 1e-10


class WeightingReport:
    """What the weighting steps did. `weighting_report` makes one. docs/reference/weighting.md has its columns.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> report = rp.weighting_report(survey.adjust(rp.trim(upper=200)), table="tenure")
    >>> report.to_polars("steps")["step"].to_list()
    ['trim(upper=200)']
    """

    def __init__(
        self, frames: Mapping[ReportPart, pl.DataFrame], keys: int, covariances: Covariances, footnote: str
    ) -> None:
        self._frames, self._keys, self._covariances, self._footnote = frames, keys, covariances, footnote

    def _part(self, part: ReportPart) -> Result:
        require_choice("part", part, get_args(ReportPart))
        if part not in self._frames:
            raise ReplicateError(f"This report has no table, and so no {part!r}. Name the columns of one.")
        return Result(
            self._frames[part], Caption(TITLES[part], (Sentence(self._footnote),), self._keys if part == "cells" else 0)
        )

    def _shown(self) -> list[Result]:
        return [self._part(part) for part, frame in self._frames.items() if frame.height]

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._shown()))

    def _repr_html_(self) -> str:
        return "".join(part._repr_html_() for part in self._shown())

    @entry_point
    def to_polars(self, part: ReportPart) -> pl.DataFrame:
        """One part of the report as a frame.

        Args:
            part: "steps" or "controls" and, if the report has a table, "cells" or "variation".

        Returns:
            That part's rows, unrounded.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> raked = survey.adjust(rp.rake({"insured": {0: 0.3, 1: 0.7}}))
        >>> rp.weighting_report(raked).to_polars("controls")["final"].round(9).to_list()
        [0.3, 0.7]
        """
        return self._part(part).to_polars()

    @property
    def footnote(self) -> str:
        """How the weights were made, in a few sentences to print beneath the report.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> "trim(upper=200)" in rp.weighting_report(survey.adjust(rp.trim(upper=200))).footnote
        True
        """
        return self._footnote

    @entry_point
    def write(
        self,
        path: str | os.PathLike[str],
        part: ReportPart,
        *,
        overwrite: bool = False,
        raw: bool = False,
        footnote: bool | None = None,
    ) -> None:
        """Save one part, as any result's `write` does.

        Args:
            path: The file, whose ending gives the format.
            part: Which part to save, as for `to_polars`.
            overwrite: Whether to replace a file that exists.
            raw: Whether to leave out the apostrophe that CSV gets before a label that a spreadsheet would run as a
                formula.
            footnote: Whether to say the method beneath the table, or in Parquet's metadata. The default is to do so in
                all but CSV, JSON and plain text.

        >>> import pathlib, tempfile
        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> rp.weighting_report(survey.adjust(rp.trim(upper=200))).write(folder / "steps.xlsx", "steps")
        """
        self._part(part).write(path, overwrite=overwrite, raw=raw, footnote=footnote)

    @entry_point
    def covariance(self, variance: VarianceName, *, adjusted: bool = True) -> Floats:
        """The covariance of the shares in the part "cells".

        Args:
            variance: "linearization" or "replication".
            adjusted: Whether it is that after the weighting steps, or before them.

        Returns:
            A matrix of cells x cells.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> report = rp.weighting_report(survey.adjust(rp.trim(upper=200)), table=["tenure", "insured"])
        >>> report.covariance("replication", adjusted=False).shape
        (6, 6)
        """
        require_choice("variance", variance, sorted(get_args(VarianceName)))
        require_flag("adjusted", adjusted)
        if not self._covariances:
            raise ReplicateError("This report has no table, and so no covariance. Name the columns of one.")
        found = self._covariances[variance, bool(adjusted)]
        if isinstance(found, str):
            raise ReplicateError(f"There is no such covariance by {variance}: {found}.")
        return found.copy()

    def _covariance_rows(self) -> Result:
        """All the matrices, with the cells numbered from 1."""
        count = len(self._part("cells"))
        first, second = (places.ravel() + 1 for places in np.indices((count, count)))
        frames = [
            pl.DataFrame({"variance": variance, "weights": "after" if adjusted else "before", "row": first})
            .with_columns(column=second, covariance=matrix.ravel())
            .fill_nan(None)
            for (variance, adjusted), matrix in self._covariances.items()
            if not isinstance(matrix, str)
        ]
        return Result(pl.concat(frames), Caption("Covariances of the cells' shares", (Sentence(self._footnote),), 0))


def _kish(state: SampleState) -> tuple[int, float]:
    """The rows that have weight, and 1 plus the relative variance of their weights."""
    (rows,), (size, squares) = count_rows(state, WEIGHT > 0), full_totals(state, [(ONE, ()), (WEIGHT, ())])
    if not rows:
        raise ReplicateError("All the weights are 0, so there is nothing to report. Check the weight's column.")
    return rows, float(rows * squares[0] / size[0] ** 2)


def _step_row(solved: Solved) -> tuple[Any, ...]:
    factor, ends = solved.solution.factor(in_sample, solved.before.weight), (np.array([1e-300]), np.ones(1))
    request = Quantiles((WEIGHT > 0) & (factor > 0), factor, tuple(map(PerGroup.of, ends)))
    least, greatest = replace(solved.before, base=None).passes().run_one(ask(request))[:, 0]
    rows, after = _kish(solved.after)
    return repr(solved.step), rows, least, greatest, _kish(solved.before)[1], after


def _totals_by_set(state: SampleState, request: Totals) -> Floats:
    """The full sample and then the replicates x levels."""
    passes = state.passes()
    if state.replicates is None:
        return passes.run_one(ask(replace(request, for_variance=False))).full.T
    (scope,) = passes.scopes()
    full, deviations = passes.run_one(scope.reduce(request))
    return np.hstack([full, full + [scope.method.spread(row, 0) for row in deviations]]).T


def _control_rows(number: int, solved: Solved, final: SampleState) -> list[tuple[Any, ...]]:
    controls, rows = [each for each in solved.solution.constraints if each.targets is not None], []
    for each, before in zip(controls, as_controlled(solved.before, controls), strict=True):
        assert each.targets is not None
        found = _totals_by_set(final, Totals(ONE, (each.reported,), levels_of(each.level)))
        found = found / found.sum(axis=1, keepdims=True) if each.is_shares else found
        # Estimated controls differ from one replicate to the next, by design.
        found = found if each.errors is None else found[:1]
        worst = (np.abs(found - each.targets) / each.scales).max(axis=0)
        columns = (each.texts, each.targets, before, found[0], np.where(worst < _ROUNDING, 0, worst))
        rows += [(number, *row) for row in zip(*columns, strict=True)]
    return rows


@verb
def weighting_report(survey: Survey, table: Names = None) -> WeightingReport:
    """What a survey's weighting steps did: their factors, Kish's design effect, and the controls as met.

    Args:
        survey: A survey that has been through `adjust`.
        table: Columns to cross. The report then has the covariance of the cells' shares before and after the steps, by
            linearization and by replication, and Freeman and Koch's Q. A survey with only a design gets a jackknife.

    Returns:
        The report, which prints as several tables.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> raked = survey.adjust(rp.rake({"insured": {0: 0.3, 1: 0.7}}))
    >>> rp.weighting_report(raked, table=["tenure", "insured"]).to_polars("variation")["df"].to_list()
    [4, 3, 4, 3]
    """
    if not isinstance(survey, Survey) or not survey._declaration.adjustment:
        raise ReplicateError("A weighting report needs a survey with steps. Give it some with adjust.")
    setup = survey._setup if survey._replicates is not None else survey._setup.unwound()
    declaration = setup.declaration
    if declaration.imputation is not None:
        raise ReplicateError(
            "Each stacked imputation is adjusted on its own. Declare and adjust the rows of one, and report on that."
        )
    columns = resolve_names(as_names("table", table), setup.source.names, "The table's column")
    call = Call(setup.source, declaration, (count(),), list(columns), None)
    (sample,), adjuster = setup.samples(call), setup.adjuster()
    final = SampleState(sample, declaration, unadjusted(setup.replicates_for(sample)))
    if declaration.adjustment.steps:
        final = adjuster.solved(sample, final.base)[-1].after
    steps = adjuster.history(sample)
    controls = [row for number, solved in enumerate(steps, 1) for row in _control_rows(number, solved, final)]
    frames: dict[ReportPart, pl.DataFrame] = {
        "steps": pl.DataFrame(list(map(_step_row, steps)), _STEPS, orient="row"),
        "controls": pl.DataFrame(controls, _CONTROLS, orient="row"),
    }
    if not columns:
        return WeightingReport(frames, 0, {}, footnote(declaration, [setup.replicates], None, 1))
    found = TableEffect(setup, call, steps[0].before, final)
    frames |= {"cells": found.cells(), "variation": found.variation()}
    return WeightingReport(frames, len(columns), found.covariances, footnote(declaration, found.schemes, None, 1))

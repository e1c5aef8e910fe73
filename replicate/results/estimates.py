"""The results that are estimates, and the methods that make others from them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Integers
from replicate.columns.numbers import values_of
from replicate.display import plots
from replicate.display.dates import with_dates
from replicate.display.text import Caption
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_flag, as_names, is_number, require_choice
from replicate.io.source import FrameSource
from replicate.options import (
    Adjustment,
    IntervalFamily,
    IntervalScale,
    ReliabilityStandard,
    SimultaneousMethod,
    Uncertainty,
    WlsLink,
)
from replicate.results import wald, wide
from replicate.results.averages import Averages
from replicate.results.base import Result
from replicate.results.charts import interval_plot, own_plots
from replicate.results.differences import Differences, difference_rows
from replicate.results.finished import FinishedTable
from replicate.results.functions import Differentiable
from replicate.results.joint import Joint, Part
from replicate.results.multiplicity import NAMES
from replicate.results.pairs import Pairs
from replicate.results.presentation import Presentation, exponentiated, require_log_odds, with_df
from replicate.results.reliability import Rules
from replicate.results.rubin import Covariance
from replicate.results.simultaneous import Simultaneous
from replicate.results.tests import Tests
from replicate.results.wald import wald_rows
from replicate.results.wls import Problem
from replicate.results.wls_fit import FittedRows, WlsFit
from replicate.statistics.notes import Note, inherited
from replicate.statistics.outcome import Outcome, tabulate
from replicate.variances.method import Quantity

Coefficients = Sequence[float] | Floats
# R and Stata apply these to a fit. Here they are statistics, since they read the data again.
OF_MODELS = ("slopes", "margins", "predict", "fit_statistics")


def require_df(df: float | None) -> None:
    if df is not None and not (is_number(df) and df > 0):
        raise ReplicateError(f"df must be a positive number, not {df!r}. Leave it out to have the design's.")


class Estimates(Result):
    """One row for each group, statistic and term. docs/reference/results.md lists the columns.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> by_tenure = survey.estimate(rp.mean("income"), by="tenure")
    >>> by_tenure.to_polars()["tenure"].to_list()
    ['other', 'own', 'rent']
    """

    _why_no_joint = (
        "These rows have no joint distribution: there are none, or they come from several variance methods. "
        "Call estimate on a survey with the one method that you want."
    )
    _has_own_df = False  # in each row, in place of those that the design gives it
    _wald_note: str | None = None  # of rows that rest on an unsteady inverse
    # A derived row's slopes in the rows that it was made from. Only pooling asks, and for one row at a time.
    _slopes: Callable[[int], Floats] | None = None
    _rules: Rules | None = None
    _family: Simultaneous | None = None

    def __init__(self, rows: pl.DataFrame, caption: Caption, presentation: Presentation, joint: Joint | None) -> None:
        super().__init__(with_dates(rows, presentation.of(rows)), caption)
        self._rows, self._unflagged, self._presentation, self._joint = rows, caption, presentation, joint

    if not TYPE_CHECKING:  # A type checker would otherwise accept any attribute.

        def __getattr__(self, name: str) -> Any:
            if name in OF_MODELS:
                raise AttributeError(
                    f"{name} belongs to the model, not to its result. With model = rp.glm(...), "
                    f"write survey.estimate(model.{name}(...))."
                )
            return object.__getattribute__(self, name)

    @entry_point
    def flag(
        self,
        standard: ReliabilityStandard | None = None,
        *,
        min_n: int | None = None,
        max_cv: float | None = None,
        suppress: bool = False,
    ) -> "Estimates":
        """Say which estimates are reliable enough to publish.

        Args:
            standard: "nchs" applies the NCHS standards for proportions.
            min_n: The fewest rows on which a reliable estimate rests.
            max_cv: The greatest se / estimate that a reliable estimate has.
            suppress: Whether to make the numbers of unreliable rows null.

        Returns:
            The table with a column `reliability`: "reliable", "review" or "unreliable", with the reasons in `note`.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income"), by="tenure").flag(min_n=200).to_polars()["reliability"].to_list()
        ['unreliable', 'reliable', 'reliable']
        """
        return self._shown(self._rows, self._family, Rules(standard, min_n, max_cv, as_flag("suppress", suppress)))

    @entry_point
    def wide(
        self,
        across: str | None = None,
        *,
        uncertainty: Uncertainty = "se",
        digits: int | None = None,
        percent: bool | None = None,
        title: str | None = None,
    ) -> FinishedTable:
        """Lay the result out for readers, with a column for each group.

        Args:
            across: A column of `by`, or "statistic", "variable" or "term". The default is the last column of `by`.
            uncertainty: What follows each estimate: its "se", its "interval", or "none".
            digits: The decimals to show. The default follows each row's standard errors.
            percent: Whether to show the estimates as percentages. The default is to do so for proportions.
            title: The table's title.

        Returns:
            The table, to print or to `write`. Its frame is wide too, and is neither rounded nor in percent.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.proportion("tenure"), by="insured").wide().to_polars().columns[2:]
        ['term', 'estimate_0', 'se_0', 'estimate_1', 'se_1']
        """
        result = self._rows, self._frame, self._caption, self._presentation
        return wide.wide(*result, across=across, uncertainty=uncertainty, digits=digits, percent=percent, title=title)

    def _shown(self, rows: pl.DataFrame, family: Simultaneous | None, rules: Rules | None) -> "Estimates":
        """Copy the result with other intervals or flags. Contrasts and other new rows have neither."""
        shown, frame = copy.copy(self), self._presentation.of(rows)
        shown._rows, shown._family, shown._rules = rows, family, rules
        shown._frame = with_dates(rows, frame if rules is None else rules.apply(rows, frame))
        caption = self._unflagged.without_intervals() if family else self._unflagged
        caption = caption.adding(*(str(each) for each in (family, rules) if each))
        shown._caption = replace(caption, is_simultaneous=family is not None)
        return shown

    def _shown_like(self, other: "Estimates") -> "Estimates":
        """Copy the result with the flags and the family of intervals that another result has."""
        shown = self if other._family is None else self._in_family(other._family)
        return shown._shown(shown._rows, other._family, other._rules)

    @entry_point
    def simultaneous(
        self,
        method: SimultaneousMethod = "bonferroni",
        *,
        scale: IntervalScale | None = None,
        asymptotic: bool = False,
        family: IntervalFamily = "statistic",
    ) -> "Estimates":
        """Widen the intervals so that those of a family hold together (Thomas 1989).

        Args:
            method: "bonferroni", "scheffe", "quesenberry_hurst_1" or "quesenberry_hurst_2".
            scale: Where the interval is symmetric: "logit" (the default for Bonferroni's on shares), "log", "sqrt" or
                "plain".
            asymptotic: Whether to take z for t, and chi-square for F.
            family: "statistic" makes a family of the rows of each statistic in each group, and "all" one of all the
                rows.

        Returns:
            The table with those intervals.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.proportion("tenure")).simultaneous().to_polars().height
        3
        """
        return self._in_family(Simultaneous(method, scale, asymptotic, family))

    def _in_family(self, chosen: Simultaneous) -> "Estimates":
        if self._presentation.methods is not None:
            raise ReplicateError(self._why_no_joint)
        with np.errstate(all="ignore"):
            rows = chosen.apply(self._rows, self._presentation.level, lambda block: self._spread(block)[0])
        return self._shown(rows, chosen, self._rules)

    def _plots(self) -> dict[str, plots.Drawing]:
        if not len(self):
            return {}
        usual = super()._plots() | {"intervals": interval_plot(self._rows, self._frame)}
        own = own_plots(self._rows, self._frame)
        return own | usual if self._presentation.methods is None else usual | own

    def _require_joint(self) -> Joint:
        if self._joint is None:
            raise ReplicateError(self._why_no_joint)
        return self._joint

    @property
    def _values(self) -> Floats:
        return self._rows.get_column("estimate").to_numpy()

    @property
    def _labels(self) -> pl.DataFrame:
        """The columns that a formula on the rows may name."""
        return pl.DataFrame(self._rows.get_columns()[: self._rows.columns.index("estimate")])

    @entry_point
    def covariance(self) -> Floats:
        """The covariance of all the rows, across groups too.

        Returns:
            A matrix of rows x rows. A row with a null `se` has NaN throughout.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income"), by="tenure").covariance().shape
        (3, 3)
        """
        limits.require_within(
            len(self) ** 2,
            limits.NUMBERS,
            f"Entries in the covariance of {len(self):,} estimates",
            "Use contrast, which builds no such matrix, or estimate fewer groups with where.",
        )
        return self._spread(np.arange(len(self)))[0]

    def _spread(self, rows: Integers) -> tuple[Floats, float, str]:
        """Give some rows' covariance, its degrees of freedom, and the name of the variance method."""
        joint = self._require_joint()
        df = values_of(self._rows, "df")[rows].min() if self._has_own_df else joint.extent_of_union(rows)[0]
        with np.errstate(all="ignore"):
            return next(joint.method(rows).covariances(joint.deviations(rows))), float(df), joint.method(rows).name

    def _wald_covariance(self, rows: Integers) -> tuple[Covariance, str]:
        """The same, with what imputing adds kept apart."""
        covariance, df, variance = self._spread(rows)
        return Covariance(covariance, df), variance

    @entry_point
    def wald(
        self,
        hypothesis: Any = None,
        values: float | Coefficients = 0,
        *,
        df: float | None = None,
        columns: str | Sequence[str] | None = None,
    ) -> Tests:
        """Wald F tests, in each group: by default one for each term of each model.

        Args:
            hypothesis: Terms or coefficients to test together; equations such as "a = 2 * b, c = 0"; or a matrix with a
                column for each row, or for each row of one group. A column's name that is no term stands for the
                terms that hold it.
            values: What the coefficients, or the matrix's combinations of them, are tested for.
            df: The degrees of freedom, in place of the design's. Pooling over imputations then reduces them.
            columns: In place of a hypothesis, columns to test one by one, each through every term that holds it.

        Returns:
            The plain and the adjusted F test of each hypothesis.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> fit = survey.estimate(rp.glm("income ~ persons + tenure"))
        >>> fit.wald().to_polars().filter(method="wald_f").select("term", "df").rows()
        [('persons', 1.0), ('tenure', 2.0)]
        """
        require_df(df)
        if columns is not None:
            if hypothesis is not None:
                raise ReplicateError("wald takes a hypothesis or columns, not both. Make two calls.")
            hypothesis = wald.ByColumn(as_names("columns", columns))

        def spread(rows: Integers) -> tuple[Covariance, str]:
            covariance, variance = self._wald_covariance(rows)
            return covariance if df is None else replace(covariance, complete_df=float(df)), variance

        with np.errstate(all="ignore"):
            frame = wald_rows(self._rows, hypothesis, values, spread, self._wald_note)
        return Tests(frame, self._unflagged.without_intervals().titled("Wald tests"))

    def _rescaled(self, name: str) -> "Estimates":
        rescaled = Estimates(exponentiated(self._rows, name), self._unflagged, self._presentation, None)
        rescaled._why_no_joint = "These rows are exponentiated. Take covariances, contrasts and tests before that."
        return rescaled._shown(rescaled._rows, self._family, self._rules)

    @entry_point
    def exponentiate(self) -> "Estimates":
        """The exponential of each row, such as a rate ratio. The interval is that of the logarithm, exponentiated.

        Returns:
            The same rows on the exponential scale.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.glm("persons ~ tenure", family="poisson")).exponentiate().to_polars()["statistic"][0]
        'exp of glm'
        """
        return self._rescaled("exp")

    @entry_point
    def odds_ratios(self) -> "Estimates":
        """Exponentiate coefficients that are log odds ratios. An intercept or a threshold becomes the baseline odds.

        Returns:
            The same rows as odds ratios, with their intervals.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.glm("insured ~ tenure", family="binomial")).odds_ratios().to_polars()["statistic"][0]
        'odds ratio of glm'
        """
        require_log_odds(self._rows)
        return self._rescaled("odds ratio")

    @entry_point
    def satterthwaite(self) -> "Estimates":
        """Find each row's effective degrees of freedom, from the strata's shares of its linearized variance.

        They are at most the design's, and are themselves uncertain.

        Returns:
            The table with those degrees of freedom, and the intervals and p-values that follow from them.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income")).satterthwaite().to_polars()["df"].item() < 20
        True
        """
        joint, found = self._require_joint(), []
        with np.errstate(all="ignore"):
            for rows in np.array_split(np.arange(len(self)), -(-len(self) // 16)):
                alone = any(joint.method(row).stands_alone for row in rows[:, None])
                found.append(None if alone else joint.method(rows).effective_df(joint.deviations(rows)))
            if any(each is None for each in found):
                raise ReplicateError(
                    "Satterthwaite's formula needs each stratum's share of the variance. Estimate with "
                    "variance='linearization', and without Morel's correction or pps."
                )
            df = np.fmin(np.concatenate([each for each in found if each is not None]), values_of(self._rows, "df"))
            table = with_df(self._rows, df, self._presentation.level)
        caption = self._unflagged
        if not self._has_own_df:
            caption = caption.adding("Degrees of freedom are Satterthwaite's.")
        changed = Estimates(table, caption, self._presentation, joint)
        changed._has_own_df, changed._wald_note = True, self._wald_note
        return changed._shown_like(self)

    @entry_point
    def simulation_error(self) -> "Estimates":
        """Say how much each bootstrap standard error would vary from one seed to another.

        Four times the replicates halve it. Call this last, since other methods do not keep the column.

        Returns:
            The table with a column `se_error`: the standard deviation of `se` over seeds.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> found = survey.with_replicates(rp.bootstrap(200)).estimate(rp.mean("income")).simulation_error().to_polars()
        >>> (found["se_error"] / found["se"]).item() < 0.1
        True
        """
        joint, found = self._require_joint(), []
        if "se_error" in self._rows.columns:
            raise ReplicateError("A column of by is called 'se_error', as the new one would be. Rename it.")
        with np.errstate(all="ignore"):
            for rows in np.arange(len(self))[:, None]:
                if (error := joint.method(rows).simulation_error(joint.deviations(rows))) is None:
                    raise ReplicateError(
                        "A simulation error is that of one sample's bootstrap, and these standard errors are not "
                        "from one. Estimate with the replicates of rp.bootstrap, without samples= or a correction."
                    )
                found.append(float(error[0]))
        shown, errors = copy.copy(self), pl.Series("se_error", found, pl.Float64).fill_nan(None)
        frame = self._frame.drop("se_error", strict=False)
        shown._frame = frame.insert_column(frame.columns.index("se") + 1, errors.set(frame["se"].is_null(), None))
        return shown

    @entry_point
    def replicates(self) -> Floats:
        """The estimates in each replicate.

        A quantile with Woodruff's interval is not re-estimated: these are its share's, rescaled to its standard error.

        Returns:
            A matrix of replicates x rows, with NaN where an estimate is undefined.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.with_replicates(rp.bootstrap(200)).estimate(rp.mean("income"), by="tenure").replicates().shape
        (200, 3)
        """
        joint = self._require_joint()
        method = joint.method(np.arange(len(self)))
        if method.stands_alone:
            raise ReplicateError("This covariance was given or corrected, and has no replicates behind it.")
        if not method.is_replication:
            raise ReplicateError("Linearization has no replicates. Call with_replicates on the survey first.")
        return joint.replicates(self._values)

    @entry_point
    def contrast(self, coefficients: Coefficients | Sequence[Coefficients] | Mapping[str, Coefficients]) -> "Estimates":
        """Linear combinations of the rows.

        Args:
            coefficients: One coefficient for each row, a list of such lists, or a dict of them by name.

        Returns:
            One row for each combination.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> by_tenure = survey.estimate(rp.mean("income"), by="tenure")
        >>> by_tenure.contrast({"own - rent": [0, 1, -1]}).to_polars()["term"].to_list()
        ['own - rent']
        """
        joint, named = self._require_joint(), isinstance(coefficients, Mapping)
        try:
            given = list(coefficients.values()) if isinstance(coefficients, Mapping) else coefficients
            matrix = np.array(given, dtype=np.float64, ndmin=2)
        except (TypeError, ValueError, OverflowError):
            matrix = np.zeros((0, 0))
        if matrix.shape[1:] != (len(self),) or not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
            raise ReplicateError(
                f"A contrast needs one number for each of the {len(self):,} rows, in their order, and not all 0."
            )
        names: list[str | None] = [str(name) for name in (coefficients if named else range(1, len(matrix) + 1))]
        used = [np.flatnonzero(row) for row in matrix]
        estimates = [row[rows] @ self._values[rows] for row, rows in zip(matrix, used, strict=True)]
        deviations = [row[rows] @ joint.deviations(rows) for row, rows in zip(matrix, used, strict=True)]
        return self._derive("contrast", names if named or len(names) > 1 else [None], estimates, deviations, matrix)

    @entry_point
    def differences(
        self, between: str, against: Any = "first", relative: bool = False, adjust: Adjustment | None = None
    ) -> "Estimates":
        """Compare the groups by name, with standard errors, intervals and p-values that allow for their covariance.

        Args:
            between: A column of `by`, one that `margins` sets, or the column of a `proportion`. "variable" compares
                the same statistic of several columns.
            against: What is taken from each level: the "first", the "previous", a level by its code or label, or the
                "overall" row that `overall=True` adds. "all" gives every pair.
            relative: Whether to divide each difference by what it is taken against.
            adjust: "holm", "bonferroni" or "benjamini_hochberg" adjusts `p_value`, with all the rows as one family.

        Returns:
            A row for each pair, in each of the other groups and for each statistic. `against` names the base.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> means = survey.estimate(rp.mean("income"), by="tenure")
        >>> means.differences("tenure", against="own").to_polars().select("tenure", "against").rows()
        [('other', 'own'), ('rent', 'own')]
        """
        if adjust is not None:
            require_choice("adjust", adjust, get_args(Adjustment))
        if not len(self) or self._presentation.methods is not None:
            raise ReplicateError(self._why_no_joint)
        pairs = Pairs.of(self._rows, self._unflagged.keys, between, against, self._presentation)
        with np.errstate(all="ignore"):
            return self._differences(pairs, as_flag("relative", relative), adjust)

    def _differences(self, pairs: Pairs, is_relative: bool, adjust: str | None) -> "Estimates":
        source = self._require_joint()
        joint = Differences(source.blocks, source, pairs.rows, self._values, is_relative)
        caption = replace(self._unflagged, keys=pairs.labels.columns.index("statistic"))
        if adjust is not None:
            caption = caption.adding(f"P-values are adjusted by the method of {NAMES[adjust]}, and intervals are not.")
            caption = replace(caption, title=f"{caption.title}, {adjust} p-values")
        rows = difference_rows(self._rows, pairs, joint, self._presentation.level)
        derived = Estimates(rows, caption, replace(self._presentation, adjustment=adjust), joint)
        derived._wald_note, derived._has_own_df = self._wald_note, self._has_own_df
        derived = derived.satterthwaite() if self._has_own_df else derived
        derived._slopes = joint.slopes
        return derived

    @entry_point
    def average(self, over: str | None = None) -> "Estimates":
        """The unweighted average of each statistic over one column of `by`, such as the average of countries.

        Args:
            over: That column. It may be left out if it is the only one.

        Returns:
            A row for each statistic, in each of the other groups. A group with no estimate is left out, with a note.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income"), by="region").average().to_polars()["statistic"].to_list()
        ['average of mean']
        """
        if not len(self):
            raise ReplicateError(self._why_no_joint)
        averages = Averages.of(self._rows, self._unflagged.keys, over)
        found = self.contrast(averages.matrix)
        found._unflagged = replace(found._unflagged, keys=self._unflagged.keys - 1)
        return found._shown(averages.labelled(found._rows), None, None)

    @entry_point
    def transform(self, function: Callable[[Floats], Any]) -> "Estimates":
        """Any smooth function of the rows.

        Under replication it is applied in each replicate; under linearization it is differentiated numerically.

        Args:
            function: It takes the rows' estimates as an array, and gives a number or a dict of numbers.

        Returns:
            One row for each number.

        >>> import numpy as np
        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> by_tenure = survey.estimate(rp.mean("income"), by="tenure")
        >>> by_tenure.transform(lambda means: {"log ratio": np.log(means[1] / means[2])}).to_polars().height
        1
        """
        joint, values = self._require_joint(), self._values
        with np.errstate(all="ignore"):
            need = f"transform needs a function from an array of {len(self):,} estimates to numbers"
            apply = Differentiable.tried(function, values, need)
            estimates, jacobian = apply(values), apply.jacobian(values, self._rows.get_column("se").to_numpy())
            used = [np.flatnonzero(row) for row in jacobian]
            if all(joint.method(rows).is_replication for rows in used):
                points = joint.replicates(values, np.concatenate(used))
                deviations = list(np.array([apply(point) - estimates for point in points]).T)
            else:
                deviations = [row[rows] @ joint.deviations(rows) for row, rows in zip(jacobian, used, strict=True)]
        return self._derive("transform", apply.names, list(estimates), deviations, jacobian)

    @entry_point
    def wls(
        self,
        model: Any,
        link: WlsLink | Callable[[Floats], Any] = "identity",
        *,
        start: Mapping[str, float] | Coefficients | None = None,
        smoothed: bool = False,
        constraints: Coefficients | Sequence[Coefficients] | None = None,
    ) -> "LeastSquares":
        """Fit link(estimates) = model by least squares, weighted by the inverse of the estimates' covariance.

        Args:
            model: A formula on the label columns, a matrix or a dict of columns; or a function from an array of
                parameters to the values.
            link: "identity", "log", "logit", "probit", "cloglog", or a function of the array of estimates.
            start: The parameters' starting values, if `model` is a function.
            smoothed: Whether to use the iterated estimator of Rao, Kumar and Roberts (1989), whose fitted values keep
                the constraints.
            constraints: The combinations of the estimates that have no variance, if their covariance is singular. By
                default they are found.

        Returns:
            The coefficients, with `model_fit`, `fitted` and `residuals`.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> means = survey.estimate(rp.mean("income"), by=["region", "insured"])
        >>> means.wls("region + insured", "log").to_polars()["term"].to_list()[-2:]
        ['region[T.West]', 'insured']
        """
        limits.require_within(len(self), limits.TABLE_CELLS, "Rows in a least squares fit", "Estimate fewer groups.")
        self._spread(np.arange(min(len(self), 1)))  # which refuses rows that have no joint distribution
        with np.errstate(all="ignore"):
            labels = FrameSource(self._labels).described(self._presentation.kinds)
            problem = Problem(self._rows, labels, model, link, start, smoothed)
            fitted = FittedRows(self._rows, self._unflagged, self._presentation.level, self._spread, self._wald_note)
            return LeastSquares(WlsFit(fitted, problem, constraints, link, smoothed))

    def _derive(
        self, kind: str, names: list[str | None], estimates: list[Any], deviations: list[Floats], slopes: Floats
    ) -> "Estimates":
        joint, frames, parts = self._require_joint(), [], []
        lacking = self._rows.get_column("se").is_null().to_numpy()
        for name, estimate, moves, rows in zip(names, estimates, deviations, map(np.flatnonzero, slopes), strict=True):
            value = Quantity(joint.method(rows), np.array([[estimate]]), moves[None], None)
            df, presence = joint.extent_of_union(rows if len(rows) else np.arange(len(self)))
            parts.append(Part(value, joint.degrees, None, None, np.array([df])))
            note = Note(np.array(lacking[rows].any()), "it uses a row that has no standard error", explains_null=True)
            earlier = inherited(self._rows, rows, is_replicated=value.method.is_replication)
            kept = [each.on(np.array(not lacking[rows].any())) for each in earlier]
            with np.errstate(all="ignore"):
                outcome, texts = Outcome(value, [name], [note, *kept]), {"statistic": kind, "variable": None}
                if kind == "contrast" and "_term" in self._rows.columns:
                    tested, log_odds = (self._rows.get_column(each).gather(rows) for each in ("_term", "_log_odds"))
                    if not tested.has_nulls():
                        outcome = replace(outcome, formula_terms=[name or kind], is_log_odds=bool(log_odds.all()))
                frames.append(tabulate(outcome, texts, parts[-1].df, presence, self._presentation.level))
        caption = replace(self._unflagged, keys=0)
        derived = Estimates(pl.concat(frames, how="diagonal"), caption, self._presentation, Joint([parts]))
        derived._wald_note, derived._has_own_df = self._wald_note, self._has_own_df
        derived = derived.satterthwaite() if self._has_own_df else derived
        derived._slopes = partial(np.take, slopes, axis=0)
        return derived


class LeastSquares(Estimates):
    """The coefficients that `Estimates.wls` finds, with the test of fit and the fitted values.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> fit = survey.estimate(rp.mean("income"), by=["region", "insured"]).wls("region + insured")
    >>> isinstance(fit, rp.LeastSquares), len(fit), len(fit.fitted())
    (True, 5, 8)
    """

    def __init__(self, fit: WlsFit) -> None:
        self._fit, self._wald_note = fit, fit.wald_note
        super().__init__(*fit.coefficients())

    def _of_rows(self, part: str, name: str) -> Estimates:
        found = Estimates(*self._fit.of_rows(part, name))
        found._wald_note = self._wald_note
        return found

    @entry_point
    def fitted(self) -> Estimates:
        """The model's value for each row: on the estimates' own scale, or on that of a link that is a function.

        Returns:
            One row for each of the estimates that were fitted.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> shares = survey.estimate(rp.mean("insured"), by=["region", "tenure"], where="tenure <> 'other'")
        >>> shares.wls("region + tenure", "logit").fitted().to_polars()["statistic"][0]
        'fitted mean'
        """
        return self._of_rows("fitted", "fitted")

    @entry_point
    def residuals(self) -> Estimates:
        """The observed less the fitted values, with their standard errors.

        Returns:
            One row for each of the estimates that were fitted.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> len(survey.estimate(rp.mean("income"), by="region").wls("1").residuals())
        4
        """
        return self._of_rows("residuals", "residual")

    @entry_point
    def model_fit(self, *, df: float | None = None) -> Tests:
        """Wald's test that the model fits.

        Args:
            df: The degrees of freedom, in place of the design's.

        Returns:
            The F tests. The chi-square statistic is the `wald_f` row's `statistic` times its `df`.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income"), by="region").wls("1").model_fit().to_polars()["df"][0]
        3.0
        """
        require_df(df)
        return self._fit.tests(df)

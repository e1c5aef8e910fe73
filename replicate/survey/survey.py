"""`Survey` and its verbs."""

import copy
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, cast, get_args, overload

import polars as pl

from replicate.arrays import Floats
from replicate.columns.names import resolve_names
from replicate.design.declaration import Declaration
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_flag, require_choice
from replicate.expressions.bands import Bands
from replicate.expressions.compiled import Expression, require_expression
from replicate.generators.base import Generator
from replicate.generators.generalized import generalized
from replicate.generators.jackknife import jackknife
from replicate.hypotheses.base import Hypothesis
from replicate.io.file_writer import write_file
from replicate.io.inputs import open_source
from replicate.io.source import Source, closing_reads
from replicate.io.table import Table
from replicate.options import (
    Center,
    Dialect,
    Lonely,
    MissingWeights,
    NegativeWeights,
    PpsMethod,
    ReplicateMethod,
    SamplingVariance,
    TestMethods,
    VarianceName,
)
from replicate.results.estimates import Estimates
from replicate.results.tests import Tests, chosen_methods
from replicate.statistics.base import Statistic
from replicate.survey.call import Call, require_hypothesis
from replicate.survey.columns import derive, labelled, with_samples_kept
from replicate.survey.declaration import declare
from replicate.survey.joins import join, join_replicates
from replicate.survey.runner import Runner
from replicate.survey.samples import Sample, Sampler, generate, require_design, require_generator
from replicate.survey.setup import Setup
from replicate.survey.summary import summary
from replicate.totals.requests import Replicates
from replicate.weighting.base import Step
from replicate.weighting.phases import SecondPhase

Verb = TypeVar("Verb", bound=Callable[..., Any])
Names = str | Sequence[str] | None
Groups = str | Bands | Sequence[str | Bands] | None


def _flags(**given: object) -> list[bool]:
    return [as_flag(name, value) for name, value in given.items()]


def verb(function: Verb) -> Verb:
    """Make a function of a survey run on one snapshot of its data, and again if the engine falls back."""

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        if "survey" in options and not arguments:
            arguments = (options.pop("survey"),)
        if not (arguments and isinstance(survey := arguments[0], Survey)):
            return function(*arguments, **options)  # which refuses what is not a survey
        try:
            result = survey._setup.attempt(lambda setup: function(survey._with(setup), *arguments[1:], **options))
        except RecursionError as error:
            raise ReplicateError(
                "This request is nested too deeply to compute. For long arithmetic, leave out deff and precision, or "
                "estimate the statistics side by side and use contrast."
            ) from error
        if isinstance(result, Survey) and result._source.fetched_for is not None:
            return result._with(replace(result._setup, source=survey._source))  # its next verb tries SQL again
        return result

    return cast(Verb, entry_point(run))


class Survey:
    """Data, with how it was sampled: by supplied replicate weights, by its design, or both. It never changes.

    Args:
        data: A path, a glob or `file(...)`; a Polars, pandas or Arrow table; a DuckDB relation; a Spark
            DataFrame; an Ibis table; or `table(...)`.
            What this library wrote needs no other argument, and any that is given replaces the stored one.
        preset: An agency's way of declaring its survey, such as "acs" (see `presets`), or the path of your own
            TOML file. Other arguments overrule it.
        weight: The main weight: a column, or an expression such as "v005 / 1e6". With none, the weights are N/n if
            there is an `fpc`, and else 1.
        strata: The stratum's column, or several whose combinations are the strata.
        psu: The PSU's column, or one per stage. Units are nested in strata. With none, each row is a PSU.
        fpc: For each stage, the column with the population count of units, or with fractions if all are at most 1.
        probability: For each stage, the column with its unit's probability of selection, in place of `fpc`. With no
            `weight`, the weights are 1 over their product.
        pps: How those units were drawn, without replacement: "brewer", "hartley-rao" or "poisson", for all stages or
            for each; or the matrix of the sampled PSUs' joint probabilities.
        lonely: For a stratum with one PSU: "error" (the default), "certainty", "center", "average" or "collapse".
        replicates: Finished replicate weights: a list of names, or a regular expression for the whole name.
        replicate_factors: The same, for columns that multiply `weight`.
        method: Of those replicates: "brr", "jk1", "jk2", "jkn", "sdr" or "bootstrap".
        fay: Fay's rho, for "brr".
        scale: The coefficients of the squared deviations: one number, or one per replicate.
        center: What replicates deviate from: the full sample's "estimate" (the default), or their own "mean".
        df: The degrees of freedom, in place of those counted from the design or the replicates.
        plausible: Variables with several plausible values, as {"math": "PV[0-9]+MATH"}. Statistics may name "math".
        imputation: The column that numbers stacked imputations. Estimates are pooled over them.
        sampling_variance: In pooling, take the "mean" over the imputations (the default), or that of the "first".
        labels: Whether results show value labels, such as a Stata or SPSS file has, in place of the codes.
        missing_weights: A missing main or replicate weight is an "error" (the default), or stands for "zero".
        negative_weights: A negative main weight is an "error" (the default); "keep" takes it as it is.
        samples: The column that tells independent samples apart, such as the country, or several such columns.
            Estimates from different samples have no covariance, and each has its own degrees of freedom.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.mean("income"), rp.median("income"), by="region").to_polars().height
    8
    """

    @entry_point
    def __init__(
        self,
        data: Any,
        *,
        preset: str | os.PathLike[str] | None = None,
        weight: Expression | None = None,
        strata: Names = None,
        psu: Names = None,
        fpc: Names = None,
        probability: Names = None,
        pps: PpsMethod | Sequence[PpsMethod] | Sequence[Sequence[float]] | Floats | None = None,
        lonely: Lonely | None = None,
        replicates: Names = None,
        replicate_factors: Names = None,
        method: ReplicateMethod | None = None,
        fay: float | None = None,
        scale: float | Sequence[float] | Floats | None = None,
        center: Center | None = None,
        df: float | None = None,
        plausible: Mapping[str, str | Sequence[str]] | None = None,
        imputation: str | None = None,
        sampling_variance: SamplingVariance | None = None,
        labels: bool = True,
        missing_weights: MissingWeights | None = None,
        negative_weights: NegativeWeights | None = None,
        samples: Names = None,
    ) -> None:
        self._given = {name: value for name, value in locals().items() if name not in ("self", "data")}
        with closing_reads():
            self._setup = Setup(*declare(open_source(data), self._given), Sampler())

    def __repr__(self) -> str:
        return summary(self._source, self._declaration, self._replicates)

    @property
    def _source(self) -> Source:
        return self._setup.source

    @property
    def _declaration(self) -> Declaration:
        return self._setup.declaration

    @property
    def _replicates(self) -> Replicates | None:
        return self._setup.replicates

    def _with(self, setup: Setup) -> "Survey":
        changed = copy.copy(self)
        changed._setup = setup
        return changed

    @property
    def coefficients(self) -> list[float]:
        """The coefficient c_r of each replicate in V = sum c_r (t_r - t)^2; empty if there are no replicates.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.with_replicates(rp.jackknife()).coefficients[:2]
        [0.5, 0.5]
        """
        return [] if self._replicates is None else self._replicates.coefficients.tolist()

    @verb
    def with_replicates(self, generator: Generator) -> "Survey":
        """The survey with replicates generated from its design, in place of any that it had.

        Args:
            generator: How to make the replicates, such as `brr()` or `jackknife()`.

        Returns:
            A new survey, whose standard errors come from those replicates.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.with_replicates(rp.brr(fay=0.5)).estimate(rp.mean("income")).to_polars().height
        1
        """
        return self._with(self._setup.with_replicates(generator))

    @verb
    def adjust(self, *steps: Step) -> "Survey":
        """The survey with its weights adjusted by each step in turn, in the full sample and in every replicate.

        Replicates that are generated later go through the same steps, and linearization reflects them.

        Args:
            *steps: Weighting steps, such as `nonresponse(...)` and `rake(...)`.

        Returns:
            A new survey with the adjusted weights.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> raked = survey.adjust(rp.rake({"tenure": {"own": 0.6, "rent": 0.35, "other": 0.05}}))
        >>> raked.estimate(rp.proportion("tenure")).to_polars()["estimate"].round(9).to_list()
        [0.05, 0.6, 0.35]
        """
        return self._with(self._setup.with_steps(steps))

    @entry_point
    def second_phase(self, included: str, strata: Names = None) -> "Survey":
        """The survey of a subsample that was drawn from these rows at random, within strata.

        A weight is multiplied by its stratum's rows over those included, and the other rows get the weight 0. The
        standard errors are those of both phases. If the first has `fpc` or `probability`, generated replicates
        are followed by more, which carry the rest of the second's variance.

        Args:
            included: The column that is 1 or true for a row of the second phase, and 0 or false for the others.
            strata: The columns within which the second phase was drawn. All rows must have them.

        Returns:
            A new survey, with the weights of both phases.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> visited = survey.with_columns(visited="income IS NOT NULL").second_phase("visited", strata="tenure")
        >>> visited.estimate(rp.mean("income")).to_polars().height
        1
        """
        return self.adjust(SecondPhase.of(included, strata))

    @entry_point
    def with_columns(self, /, **named: Expression | Bands) -> "Survey":
        """The survey with more columns, each given as SQL text, as `bands` or as a Polars expression.

        A copy of a column keeps its labels and the order of its levels.

        Args:
            **named: The expression for each new column, under its name.

        Returns:
            A new survey with those columns.

        >>> import polars as pl
        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> derived = survey.with_columns(per_head="income / persons", large=pl.col("persons") > 3)
        >>> derived.estimate(rp.mean("per_head"), by="large").to_polars().height
        2
        """
        generated = self._setup.generated
        ordering = resolve_names(generated.generator._columns() if generated else (), self._source.names)
        source, declaration = with_samples_kept(self._source, self._declaration, named)
        in_use = {*declaration.columns, *declaration.plausible_columns, *ordering}
        for name, expression in named.items():
            if not isinstance(expression, Bands):
                require_expression(name, expression)
            if name in in_use:
                raise ReplicateError(
                    f"Column {name!r} is part of the design or the weights, and cannot be replaced. Choose another "
                    "name, or change the column before declaring the survey."
                )
        if not named:
            return self
        source, declaration = derive(source, declaration, named)
        return self._with(replace(self._setup, source=source, declaration=declaration))

    @entry_point
    def with_labels(self, /, **columns: Mapping[Any, str] | str) -> "Survey":
        """The survey with labels for some columns' codes, or with titles for the columns.

        Args:
            **columns: For each column, a dict from its codes to their labels, or else its title. The order of the
                dict is that of the levels in groups and models, and any other code follows them.

        Returns:
            A survey whose results show the labels, and whose expressions take a label for its code. The columns
            still hold their codes. Titles appear in the footnote.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> labelled = survey.with_labels(insured={1: "yes", 0: "no"}, income="Household income")
        >>> labelled.estimate(rp.mean("income"), by="insured").to_polars()["insured"].to_list()
        ['yes', 'no']
        """
        source = labelled(self._source, self._declaration.plausible, columns)
        return self._with(replace(self._setup, source=source))

    @entry_point
    @closing_reads()
    def join(
        self, data: Any, *, on: str | Sequence[str] | Mapping[str, str], weight: Expression | None = None
    ) -> "Survey":
        """The survey with the columns of another file, such as a laboratory file or a file of households.

        Every row of the survey stays, with missing values if that file lacks its key. A key may be there only once.

        Args:
            data: The file or table, in any form that `Survey` takes. The columns that are used are held in memory.
            on: The key's columns, or a dict from them to their names in that file.
            weight: A column of that file, or an expression on its columns, to be the main weight from now on. A row
                that the file lacks gets the weight 0.

        Returns:
            A new survey. A column whose name the survey has already, with other values, is added as NAME_joined.

        >>> import polars as pl
        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> kinds = pl.DataFrame({"tenure": ["own", "rent"], "pays_rent": [False, True]})
        >>> survey.join(kinds, on="tenure").estimate(rp.count(), by="pays_rent").to_polars()["pays_rent"].to_list()
        [False, True, None]
        """
        source, declaration = join(self._source, self._declaration, data, on, weight)
        changed = self._with(replace(self._setup, source=source, declaration=declaration))
        if weight is not None:
            changed._given = self._given | {"weight": declaration.weight}
        return changed

    @entry_point
    @closing_reads()
    def join_replicates(
        self,
        data: Any,
        *,
        on: str | Sequence[str] | Mapping[str, str],
        preset: str | os.PathLike[str] | None = None,
        weight: str | None = None,
        replicates: Names = None,
        replicate_factors: Names = None,
        method: ReplicateMethod | None = None,
        fay: float | None = None,
        scale: float | Sequence[float] | Floats | None = None,
        center: Center | None = None,
        df: float | None = None,
    ) -> "Survey":
        """The survey with replicate weights from another file, in place of any that it had.

        Each row of the survey must match exactly one row of that file, whose weights are held in memory.

        Args:
            data: The file or table of replicate weights, in any form that `Survey` takes.
            on: The key's columns, or a dict from them to their names in that file.
            preset: An agency's way of declaring its replicates; see `presets`.
            weight: The main weight, which may be in either file.
            replicates: Finished replicate weights: a list of names, or a regular expression for the whole name.
            replicate_factors: The same, for columns that multiply the main weight.
            method: Of those replicates: "brr", "jk1", "jk2", "jkn", "sdr" or "bootstrap".
            fay: Fay's rho, for "brr".
            scale: The coefficients of the squared deviations: one number, or one per replicate.
            center: What replicates deviate from: the full sample's "estimate", or their own "mean".
            df: The degrees of freedom, in place of those counted from the replicates.

        Returns:
            A new survey with those replicates.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> weights = survey.with_replicates(rp.brr()).to_polars().select("household", "^repw.*$")
        >>> len(survey.join_replicates(weights, on="household", replicates="repw[0-9]+", method="brr").coefficients)
        24
        """
        arguments = {name: value for name, value in locals().items() if name in self._given and value is not None}
        # What was given before still overrules a preset. The rest is in the declaration.
        kept = ("weight", "center", "df", "imputation", "sampling_variance", "labels", "samples")
        given = {name: value if name in kept else None for name, value in self._given.items()} | arguments
        changed = self._with(Setup(*join_replicates(self._source, self._declaration, data, on, given), Sampler()))
        changed._given = given
        return changed

    @verb
    def estimate(
        self,
        *statistics: Statistic,
        by: Groups = None,
        where: Expression | None = None,
        level: float = 0.95,
        variance: VarianceName | None = None,
        deff: bool = False,
        precision: bool = False,
        overall: bool = False,
    ) -> Estimates:
        """Estimate statistics, with standard errors and intervals, for each group of `by`.

        Args:
            *statistics: What to estimate, such as `mean("income")`. They share their passes over the data.
            by: A column, `bands`, or a list of them. Each combination of their values is a group.
            where: The domain, as SQL text or a Polars expression. The design stays whole.
            level: The confidence level of the intervals.
            variance: "replication" or "linearization". The default is the first if the survey has replicates.
            deff: Whether to add design effects.
            precision: Whether to add design effects, margins of error, coefficients of variation and effective sample
                sizes.
            overall: Whether to add rows for all the groups together.

        Returns:
            One row for each group, statistic and term, with their joint covariance.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income"), by="tenure", where="persons > 1", deff=True).to_polars().height
        3
        """
        call = Call(self._source, self._declaration, statistics, by, where, level, overall=overall)
        deff, precision, overall = _flags(deff=deff, precision=precision, overall=overall)
        if variance is not None:
            require_choice("variance", variance, get_args(VarianceName))
        if variance == "replication" and self._replicates is None:
            raise ReplicateError(
                "This survey has no replicates. Generate them, as in .with_replicates(rp.jackknife()), or name the "
                "supplied ones with replicates=."
            )
        linearized = variance == "linearization" or self._replicates is None
        if linearized:
            require_design(self._declaration, "Linearization")
            call.require_linearizable()
        samples = self._setup.prepared(
            call, lambda sample, _: [None if linearized else self._setup.replicates_for(sample)]
        )
        return Runner(self._declaration, call, samples).estimates(deff=deff, precision=precision, overall=overall)

    @verb
    def test(
        self, hypothesis: Hypothesis, *, by: Groups = None, where: Expression | None = None, methods: TestMethods = None
    ) -> Tests:
        """Test a hypothesis. The result prints one recommended answer, and then the other tests to compare with it.

        A design gives the linearized rows, and replicates give the others. A survey with only a design gets a
        delete-one jackknife. Imputations and plausible values are pooled.

        Args:
            hypothesis: What to test, such as `independence("tenure", "insured")`.
            by: A column, `bands`, or a list of them. Each combination of their values is a group.
            where: The domain, as SQL text or a Polars expression. The design stays whole.
            methods: The rows to give, by name, or "all". The default is all but "rao_scott_corrected" and
                "fay_corrected". `Tests.recommended` has the latter in any case.

        Returns:
            One row for each group and method of testing.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.test(rp.independence("tenure", "insured")).to_polars().height
        12
        """
        call = Call(self._source, self._declaration, require_hypothesis(hypothesis), by, where)
        chosen = chosen_methods(methods, hypothesis._methods)
        setup = self._setup.unwound() if self._replicates is None else self._setup
        samples = setup.prepared(call, lambda sample, _: setup.schemes_for_tests(sample, call))
        variance = "linearization" if self._replicates is None else "replication"
        return Runner(setup.declaration, call, samples).tests(hypothesis, chosen, variance)

    @overload
    def compare(
        self,
        hypothesis: Hypothesis,
        /,
        *,
        methods: Sequence[Generator | str] | None = None,
        by: Groups = None,
        where: Expression | None = None,
        tests: TestMethods = None,
    ) -> Tests: ...

    @overload
    def compare(
        self,
        *statistics: Statistic,
        methods: Sequence[Generator | str] | None = None,
        by: Groups = None,
        where: Expression | None = None,
        level: float = 0.95,
        deff: bool = False,
        precision: bool = False,
        overall: bool = False,
    ) -> Estimates: ...

    @verb
    def compare(
        self,
        *statistics: Statistic | Hypothesis,
        methods: Sequence[Generator | str] | None = None,
        by: Groups = None,
        where: Expression | None = None,
        level: float = 0.95,
        deff: bool = False,
        precision: bool = False,
        overall: bool = False,
        tests: TestMethods = None,
    ) -> Estimates | Tests:
        """Statistics, or one hypothesis, under linearization and under each of `methods`, from the same totals.

        Args:
            *statistics: The statistics to estimate, or one hypothesis to test.
            methods: Generators, or "own" for the survey's own replicates. The default is those, if it has any, and else
                the jackknife, or `generalized()` under `pps`.
            by: A column, `bands`, or a list of them. Each combination of their values is a group.
            where: The domain, as SQL text or a Polars expression. The design stays whole.
            level: The confidence level of the intervals.
            deff: Whether to add design effects.
            precision: Whether to add all the measures of precision, as in `estimate`.
            overall: Whether to add rows for all the groups together.
            tests: For a hypothesis, the rows to give, as with `methods` of `test`.

        Returns:
            `Estimates` with a row for each method, or `Tests` for a hypothesis.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> compared = survey.compare(rp.mean("income"), methods=[rp.brr(fay=0.5), rp.bootstrap(500, seed=1)])
        >>> compared.to_polars()["method"].to_list()
        ['linearization', 'brr(fay=0.5)', 'bootstrap(500, seed=1)']
        """
        hypothesis = statistics[0] if len(statistics) == 1 and isinstance(statistics[0], Hypothesis) else None
        call = Call(self._source, self._declaration, hypothesis or statistics, by, where, level, overall=overall)
        deff, precision, overall = _flags(deff=deff, precision=precision, overall=overall)
        if hypothesis is None and tests is not None:
            raise ReplicateError(
                "tests chooses among the tests of a hypothesis, and statistics have none. Leave it out."
            )
        if hypothesis is not None:
            chosen = chosen_methods(tests, hypothesis._methods, "tests")
            if deff or precision or overall or level != 0.95:
                raise ReplicateError(
                    "precision, overall, level and deff apply to statistics, not to a hypothesis. Leave them out."
                )
        require_design(self._declaration, "A comparison with linearization")
        if methods is None:
            has_pps = self._declaration.design is not None and self._declaration.design.pps
            methods = ["own" if self._replicates is not None else generalized() if has_pps else jackknife()]
        if isinstance(methods, str) or not isinstance(methods, Sequence):
            raise ReplicateError(f"methods takes a list, such as [rp.brr(), rp.jackknife()], not {methods!r}.")
        generators = [require_generator(method) for method in methods if method != "own"]
        self._setup.check_generators(generators)
        setup = self._setup.unwound() if generators else self._setup
        if "own" in methods and setup is not self._setup:
            raise ReplicateError(
                "These written replicates have been adjusted, and new ones start from the base weight. Compare 'own' "
                "and the generators in two calls."
            )
        if "own" in methods and self._replicates is None:
            raise ReplicateError("This survey has no replicates of its own. Take 'own' out of methods.")

        def schemes(sample: Sample, quietly: bool) -> list[Replicates | None]:
            return [None] + [
                setup.replicates_for(sample) if isinstance(each, str) else generate(each, sample, quietly=quietly)
                for each in methods
            ]

        runner = Runner(setup.declaration, call, setup.prepared(call, schemes, generators), compared=True)
        if hypothesis is not None:
            return runner.tests(hypothesis, chosen)
        return runner.estimates(deff=deff, precision=precision, overall=overall)

    @entry_point
    def sql(
        self,
        *statistics: Statistic,
        by: Groups = None,
        where: Expression | None = None,
        dialect: Dialect | None = None,
        table: str | None = None,
        dbt: bool = False,
    ) -> str:
        """One query that gives counts, totals, means, ratios or proportions with their standard errors, without Python.

        Args:
            statistics: As for `estimate`, of those five kinds.
            by: The columns whose combinations are the groups.
            where: SQL text for the domain.
            dialect: "duckdb", "postgres", "spark", "snowflake", "bigquery" or "trino". The default is that of
                `rp.table`, or else "duckdb".
            table: The name of what the query reads. The default is that of `rp.table`.
            dbt: Whether the query is for a dbt model. `table` is then a call such as "ref('homes')" or
                "source('census', 'homes')", which is not quoted.

        Returns:
            The text of the query, which has not been run.

        >>> import duckdb
        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> connection = duckdb.connect()
        >>> connection.read_csv(rp.example("households")).create("households")
        >>> connection.sql(survey.sql(rp.mean("income"), by="region", table="households")).columns
        ['region', 'statistic', 'variable', 'term', 'estimate', 'se', 'n']
        >>> "FROM {{ ref('homes') }}" in survey.sql(rp.mean("income"), table="ref('homes')", dbt=True)
        True
        """
        from replicate.survey.sql_query import standalone_query

        with self._setup.snapshot():
            return standalone_query(
                self._setup, Call(self._source, self._declaration, statistics, by, where), dialect, table, dbt
            )

    @entry_point
    def to_polars(self) -> pl.DataFrame:
        """The data with its finished replicate weights, as the columns repw1 to repwR.

        `Survey` reopens this very frame with no other argument. A frame derived from it has lost the description.

        Returns:
            A Polars frame with one row for each row of the data.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> frame = survey.with_replicates(rp.brr()).to_polars()
        >>> rp.Survey(frame).coefficients == survey.with_replicates(rp.brr()).coefficients
        True
        """
        with self._setup.snapshot():
            return self._setup.materializer(self._source.fetched()).to_polars()

    @entry_point
    def write(self, destination: str | os.PathLike[str] | Table, *, overwrite: bool = False) -> None:
        """Write the data, its replicate weights and their description to Parquet, CSV, Stata, SPSS or a table.

        The destination appears whole or not at all, and `Survey` reopens it with no other argument. A CSV file's
        description is the file NAME.csv.replicate.json beside it.

        Args:
            destination: A path that ends in .parquet or .csv, or `table(connection, name)`.
            overwrite: Whether to replace a file or table that exists.

        >>> import pathlib, tempfile
        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> survey.with_replicates(rp.brr(fay=0.5)).write(folder / "weighted.parquet")
        >>> rp.Survey(folder / "weighted.parquet").estimate(rp.mean("income")).to_polars().height
        1
        """
        overwrite = as_flag("overwrite", overwrite)
        if isinstance(destination, Table):
            from replicate.survey.table_writer import write_table

            write_table(self._setup, destination, overwrite=overwrite)
        elif isinstance(destination, str | os.PathLike):
            with ExitStack() as reading:
                reading.enter_context(self._setup.snapshot())
                materializer, path = self._setup.materializer(self._source.fetched()), Path(destination).expanduser()
                batches, kinds = materializer.batches(reading.close), materializer.shown_kinds
                write_file(batches, path, materializer.description(), kinds, overwrite=overwrite)
        else:
            raise ReplicateError(f"write takes a path or rp.table(connection, name), not {destination!r}.")

"""The runner: from a call to its result, through an analysis of each imputation and of all the groups together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from replicate.arrays import Integers
from replicate.columns.kinds import PLAIN
from replicate.design.declaration import Declaration
from replicate.design.supplied import SuppliedReplicates
from replicate.design.units import LACKING_IDENTITY
from replicate.design.unused_weights import warn_of_unused_weights
from replicate.display.text import Caption, Sentence
from replicate.errors import warn
from replicate.generators.base import design_caveats
from replicate.hypotheses.base import GroupTests, Hypothesis
from replicate.hypotheses.chi_square import ChiSquare
from replicate.results.estimates import Estimates
from replicate.results.groups import GroupColumn, with_overall
from replicate.results.joint import Joint, Part
from replicate.results.pooling import PooledEstimates
from replicate.results.presentation import Presentation, title_sentences
from replicate.results.tests import SCHEMA, Answer, TestRow, Tests
from replicate.statistics.base import Statistic
from replicate.statistics.outcome import tabulate
from replicate.statistics.scope import Scope
from replicate.survey.call import Call
from replicate.survey.imputations import Imputations
from replicate.survey.samples import Sample
from replicate.survey.summary import footnote, interval_text
from replicate.totals.engine import Schemes
from replicate.totals.requests import Task, both, unadjusted
from replicate.variances.linearization import without_rounding
from replicate.variances.row_psus import RowLinearization


class Analysis:
    """One imputation under one call: the frames of its results. No statistic knows of imputations."""

    def __init__(self, imputations: Imputations, place: int, call: Call) -> None:
        self._call, self._by, self._schemes = call, imputations.by, imputations.schemes
        self._passes, self._groups = imputations.passes_of(place), imputations.groups
        self._labels, self._kinds = imputations.labels, imputations.samples[place].source.kinds

    @property
    def is_empty(self) -> bool:
        return bool(self._labels) and self._labels[0].is_empty()

    @property
    def group_columns(self) -> dict[str, GroupColumn]:
        groups, kinds = self._groups, self._kinds
        columns = () if groups is None else zip(self._by, groups.table, self._labels, strict=True)
        return {shown.name: GroupColumn(codes, shown, kinds.get(name, PLAIN)) for name, codes, shown in columns}

    def _labelled(self, frame: pl.DataFrame, groups: Integers | None = None) -> pl.DataFrame:
        """Put the `by` columns before a frame. By default it has an equal run of rows for each group."""
        if self.is_empty:
            frame, groups = frame.clear(), np.zeros(0, dtype=np.intp)
        elif groups is None:
            groups = np.repeat(np.arange(count := self._passes.rows.group_count), frame.height // count)
        labels, taken = [], {*frame.columns, *(column.name for column in self._labels)}
        for column in self._labels:
            name = column.name
            if name in frame.columns:  # such as design_effect, which only one table has
                while name in taken:
                    name += "_by"
            labels.append(column.alias("label").gather(groups).alias(name))
        return pl.DataFrame([*labels, *frame.get_columns()])

    def estimates(
        self, by_statistic: Sequence[Sequence[tuple[Part, pl.DataFrame]]], *, compared: bool
    ) -> tuple[pl.DataFrame, list[Part]]:
        """Put the statistics' frames together. The rows are sorted by group, statistic, term and method."""
        groups, done = self._passes.rows.group_count, [each for by_scheme in by_statistic for each in by_scheme]
        if not compared:
            self._passes.count_overlaps([part.domain for part, _ in done if part.domain is not None])
        frames, order, start = [frame for _, frame in done], [], 0
        for frame in frames[:: len(self._schemes)]:
            # Each frame is by term, with its groups varying fastest.
            places = np.arange(start, start := start + frame.height * len(self._schemes)).reshape(
                len(self._schemes), -1, groups
            )
            order.append(places.T.reshape(groups, -1))
        stacked = frames[0] if len(frames) == 1 else pl.concat(frames, how="diagonal", rechunk=True)
        rows = np.hstack(order).ravel()
        ordered = stacked if (rows[1:] > rows[:-1]).all() else stacked[rows]
        return self._labelled(ordered), [part for part, _ in done]

    def tests(
        self, hypothesis: Hypothesis, by_method: Sequence[Sequence[GroupTests]], *, compared: bool
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The frames of the tests, and of their generalized design effects."""
        generators = [None if scheme is None else scheme.label for scheme in self._schemes]
        rows, labels = [], []
        for group in zip(*by_method, strict=True):
            rows += [group[0].unadjusted, *(row for tests in group for row in tests.adjusted)]
            labels += [None, *(label for label, tests in zip(generators, group, strict=True) for _ in tests.adjusted)]
            if (
                self._passes.has_row_psus
                and not any(self._schemes)
                and not compared
                and isinstance(hypothesis, ChiSquare)
            ):
                rows.append(TestRow("fay", "replication", note=f"no test: {LACKING_IDENTITY}; declare one as the PSU"))
        frame = pl.DataFrame(rows, schema=SCHEMA, orient="row")
        if compared:
            frame.insert_column(2, pl.Series("generator", labels, dtype=pl.String))
        found = [
            (group, tests.adjusted[0].variance, label, effect)
            for group, by_scheme in enumerate(zip(*by_method, strict=True))
            for label, tests in zip(generators, by_scheme, strict=True)
            for effect in np.maximum(tests.effects[::-1], 0).tolist()
        ]
        schema = {"group": pl.Int64, "variance": pl.String, "generator": pl.String, "design_effect": pl.Float64}
        effects = pl.DataFrame(found, schema=schema, orient="row")
        groups = effects.get_column("group").to_numpy()
        effects = effects.drop("group") if compared else effects.drop("group", "generator")
        return self._labelled(frame), self._labelled(effects, groups)


def _evaluate(statistic: Statistic, scope: Scope, compared: bool) -> Task[tuple[Part, pl.DataFrame]]:
    own = scope.within(statistic._domain())
    outcome, extent = yield from both(statistic._evaluate(scope), own.extent())
    if scope.degrees.adjusted:
        outcome = replace(outcome, value=without_rounding(outcome.value))
    simple = (yield from own.simple_variance(outcome.value)) if scope.deff else None
    texts = dict(zip(("statistic", "variable"), statistic._labels(), strict=True))
    frame = tabulate(outcome, texts, extent.df, extent.presence, scope.level, simple)
    if compared:
        frame.insert_column(3, pl.Series("method", [scope.method.label] * frame.height))
    value, membership = outcome.value, scope.degrees.membership
    if membership is not None and extent.samples is not None and scope.degrees.separates:
        value = membership.separated(value, extent.samples)
    return Part(value, scope.degrees, own.domain, extent, extent.df), frame


def _as_overall(part: Part) -> Part:
    if not isinstance(part.value.method, RowLinearization):
        return part
    reason = (
        "Where each row of a table is its own PSU, the covariances of the overall rows are not known. Leave "
        "out overall=True, or name a column that identifies each row, as psu=."
    )
    return replace(part, why_no_covariance=reason)


@dataclass(frozen=True)
class Runner:
    declaration: Declaration
    call: Call
    samples: Sequence[tuple[Sample, Schemes]]  # one, or one for each imputation
    compared: bool = False

    def __post_init__(self) -> None:
        sample, schemes = self.samples[0]
        warn_of_unused_weights(self.declaration, sample.source.origin.names)
        for scheme in schemes:
            base = unadjusted(scheme)
            if isinstance(base, SuppliedReplicates) and base.origin and sample.units is not None:
                for caveat in design_caveats(base.origin, sample.units):
                    warn(caveat)

    def imputations(self, by: tuple[str, ...]) -> Imputations:
        imputations = Imputations(self.samples, self.declaration, self.call, by)
        if imputations.groups is not None and not len(imputations.groups):
            warn("No row meets the condition in where, so there are no groups.")
        return imputations

    def _caption(self, title: str, level: float | None) -> Caption:
        where = None if self.call.where is None else str(self.call.where.expression)
        sentences = [Sentence(footnote(self.declaration, self.samples[0][1], where, len(self.samples)))]
        if level is not None:
            text = interval_text(self.declaration, len(self.samples), level)
            sentences.append(Sentence(f"{text}.", about_intervals=True))
        if reason := self.samples[0][0].source.fetched_for:
            sentences.append(Sentence(f"The rows were read from DuckDB into Python, since {reason}."))
        sentences += self.call.method_texts
        sentences += title_sentences(self.call.titles)
        return Caption(title, tuple(sentences), len(self.call.by), level, is_unweighted=self.declaration.is_unweighted)

    def _tables(self, imputations: Imputations, deff: bool) -> list[tuple[pl.DataFrame, list[Part]]]:
        call, compared = self.call, self.compared
        found = imputations.run(lambda scope: [_evaluate(each, scope, compared) for each in call.statistics], deff)
        return [
            Analysis(imputations, place, call).estimates(each, compared=compared) for place, each in enumerate(found)
        ]

    def estimates(self, *, deff: bool, precision: bool, overall: bool) -> Estimates:
        schemes, level, by = self.samples[0][1], self.call.level, self.call.by
        label = "linearization" if schemes[0] is None else schemes[0].label
        title = "Comparison of methods" if self.compared else f"Estimates by {label}"
        caption = self._caption(title, level)
        imputations, methods = self.imputations(by), len(schemes) if self.compared else None
        presentation = Presentation(
            level,
            precision,
            methods,
            self.call.kinds_of_groups,
            Analysis(imputations, 0, self.call).group_columns,
            self.call.labels,
            titles=self.call.titles,
        )
        groups = self._tables(imputations, deff or precision)
        wholes = self._tables(self.imputations(()), deff or precision) if overall and by else [None] * len(groups)
        results = []
        for (frame, parts), whole in zip(groups, wholes, strict=True):
            blocks = [parts] if frame.height else []
            if whole is not None:
                frame, blocks = with_overall(frame, whole[0], len(by)), [*blocks, list(map(_as_overall, whole[1]))]
            joint = Joint(blocks) if blocks and not self.compared else None
            results.append(Estimates(frame, caption, presentation, joint))
        return PooledEstimates(results, self.declaration.sampling_variance) if results[1:] else results[0]

    def tests(self, hypothesis: Hypothesis, methods: Sequence[str], variance: str = "linearization") -> Tests:
        """`methods` are the rows to show, and `variance` is that of the recommended one."""
        last, title = self.samples[0][1][-1], f"Tests of {hypothesis!r}"
        if last is not None and not self.compared:
            title += f"; replication by {last.label}"
        imputations, rule = self.imputations(self.call.by), self.declaration.sampling_variance
        findings = [each[0] for each in imputations.run(lambda scope: [hypothesis._findings(scope)])]
        by_method = hypothesis._tests(findings, rule, with_fay="fay" in methods)
        frame, effects = Analysis(imputations, 0, self.call).tests(hypothesis, by_method, compared=self.compared)
        return Answer(frame, hypothesis._statement, variance).among(methods, self._caption(title, None), effects)

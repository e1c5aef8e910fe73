"""The runner: from a call to its result, through an analysis of each imputation and of all the groups together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Integers
from replicate.columns.keys import Keys
from replicate.columns.kinds import PLAIN
from replicate.design.declaration import Declaration
from replicate.design.independent_samples import without_shares
from replicate.design.supplied import SuppliedReplicates
from replicate.design.units import LACKING_IDENTITY
from replicate.design.unused_weights import warn_of_unused_weights
from replicate.display.text import Caption, Sentence
from replicate.errors import warn
from replicate.expressions.derived import with_derived
from replicate.generators.base import first_stage_caveat
from replicate.hypotheses.base import Findings, GroupTests, Hypothesis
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
from replicate.survey.samples import Passes, Sample
from replicate.survey.summary import footnote, interval_text
from replicate.totals.engine import Answerer, Schemes
from replicate.totals.requests import Answers, Extremes, Levels, Request, Tally, Task, both, unadjusted
from replicate.variances.linearization import without_rounding
from replicate.variances.row_psus import RowLinearization


def _union(keys: Sequence[Keys]) -> Keys:
    if len(keys) == 1:
        return keys[0]
    return Keys.find([pl.concat([each.table for each in keys], how="vertical_relaxed").get_columns()])


def _own_weights(sample: Sample, declaration: Declaration, by: Sequence[str]) -> tuple[Sample, Declaration]:
    """By the name of averaged samples each has its own weights again, unless weighting steps have built on these."""
    samples = declaration.samples
    stack = None if samples is None else samples.stack
    if samples is None or stack is None or stack.shares is None or stack.column not in by or declaration.adjustment:
        return sample, declaration
    assert declaration.weight is not None
    computed = {name: without_shares(stack, name) for name in (declaration.weight, *declaration.replicate_columns)}
    source = with_derived(sample.source, computed).described(sample.source.kinds)
    samples = replace(samples, stack=replace(stack, shares=None))
    return replace(sample, source=source), replace(declaration, samples=samples)


class Analysis:
    """One sample under one call. Each imputation has its own, so that no statistic knows of imputations."""

    def __init__(
        self, sample: Sample, schemes: Schemes, declaration: Declaration, call: Call, by: tuple[str, ...]
    ) -> None:
        sample, declaration = _own_weights(sample, declaration, call.columns_of(by))
        self._declaration, self._schemes, self._call, self._by = declaration, schemes, call, by
        self._sample = replace(sample, source=call.with_its_names(sample.source))
        self._passes = Passes(self._sample, schemes, declaration, by, call.where, call)
        # `align` sets these, for one analysis as for several.
        self._peers, self._levels, self._labels = list[Analysis](), dict[Request[Any], Any](), list[pl.Series]()

    @staticmethod
    def align(analyses: Sequence["Analysis"]) -> None:
        """Give the analyses of several imputations the same groups and levels, so that their rows line up."""
        found = [each._passes.rows.groups for each in analyses if each._passes.rows.groups is not None]
        first, levels = analyses[0], dict[Request[Any], Any]()
        groups = first._passes.in_declared_order(first._by, _union(found)) if found else None
        labels = [] if groups is None else first._call.group_columns(groups)
        for each in analyses:
            each._passes.rows.groups, each._peers, each._levels, each._labels = groups, list(analyses), levels, labels
            if groups is not None and not len(groups):
                # Without groups the same tasks still give the columns, and refuse the same mistakes.
                each._passes = Passes(each._sample, each._schemes, each._declaration, (), each._call.where)

    @property
    def is_empty(self) -> bool:
        return bool(self._labels) and self._labels[0].is_empty()

    @property
    def group_columns(self) -> dict[str, GroupColumn]:
        groups, kinds = self._passes.rows.groups, self._sample.source.kinds
        columns = () if groups is None else zip(self._by, groups.table, self._labels, strict=True)
        return {shown.name: GroupColumn(codes, shown, kinds.get(name, PLAIN)) for name, codes, shown in columns}

    def _aligned(self, answer: Answerer) -> Answerer:
        def answer_for_all(requests: Sequence[Request[Any]]) -> Answers:
            wanted = (
                [each for each in requests if isinstance(each, Levels | Tally | Extremes)] if self._peers[1:] else []
            )
            if not wanted:
                return answer(requests)
            for request in wanted:
                if request not in self._levels:
                    # Knots and centres come from the first imputation, so that coefficients mean the same in all.
                    peers = self._peers[:1] if isinstance(request, Tally) else self._peers
                    found = [peer._passes.totaller.answerers[0]([request])[request] for peer in peers]
                    self._levels[request] = _union(found) if isinstance(request, Levels) else np.concatenate(found)
            return self._levels

        return answer_for_all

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

    def estimates(self, *, deff: bool, compared: bool) -> tuple[pl.DataFrame, list[Part]]:
        """Estimate the statistics. The rows are sorted by group, statistic, term and method."""
        call, groups = self._call, self._passes.rows.group_count

        def evaluate() -> list[list[tuple[Part, pl.DataFrame]]]:
            scopes = self._passes.scopes(call.level, deff, call.labels)
            tasks = [[_evaluate(each, scope, compared) for each in call.statistics] for scope in scopes]
            return self._passes.run(tasks, self._aligned)

        done = [each for by_scheme in zip(*self._passes.totaller.retrying(evaluate), strict=True) for each in by_scheme]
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
        ordered = stacked if groups == len(self._schemes) == 1 else stacked[np.hstack(order).ravel()]
        return self._labelled(ordered), [part for part, _ in done]

    def findings(self, hypotheses: Sequence[Hypothesis]) -> list[list[Findings]]:
        """Of each hypothesis, under each variance method."""

        def evaluate() -> list[list[Findings]]:
            scopes = self._passes.scopes(labels=self._call.labels)
            tasks = [[each._findings(scope) for each in hypotheses] for scope in scopes]
            return self._passes.run(tasks, self._aligned)

        return list(map(list, zip(*self._passes.totaller.retrying(evaluate), strict=True)))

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
                for caveat in first_stage_caveat(base.origin, sample.units):
                    warn(caveat)

    def _analyses(self, by: tuple[str, ...]) -> list[Analysis]:
        analyses = [Analysis(sample, schemes, self.declaration, self.call, by) for sample, schemes in self.samples]
        Analysis.align(analyses)
        if analyses[0].is_empty:
            warn("No row meets the condition in where, so there are no groups.")
        return analyses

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

    def _tables(self, analyses: Sequence[Analysis], deff: bool) -> list[tuple[pl.DataFrame, list[Part]]]:
        return [analysis.estimates(deff=deff, compared=self.compared) for analysis in analyses]

    def estimates(self, *, deff: bool, precision: bool, overall: bool) -> Estimates:
        schemes, level, by = self.samples[0][1], self.call.level, self.call.by
        label = "linearization" if schemes[0] is None else schemes[0].label
        title = "Comparison of methods" if self.compared else f"Estimates by {label}"
        caption = self._caption(title, level)
        analyses, methods = self._analyses(by), len(schemes) if self.compared else None
        presentation = Presentation(
            level,
            precision,
            methods,
            self.call.kinds_of_groups,
            analyses[0].group_columns,
            self.call.labels,
            titles=self.call.titles,
        )
        groups = self._tables(analyses, deff or precision)
        wholes = self._tables(self._analyses(()), deff or precision) if overall and by else [None] * len(groups)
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
        analyses, rule = self._analyses(self.call.by), self.declaration.sampling_variance
        findings = [analysis.findings([hypothesis])[0] for analysis in analyses]
        by_method = hypothesis._tests(findings, rule, with_fay="fay" in methods)
        frame, effects = analyses[0].tests(hypothesis, by_method, compared=self.compared)
        return Answer(frame, hypothesis._statement, variance).among(methods, self._caption(title, None), effects)

"""The recommended test of each of several hypotheses, from passes that they share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from replicate.expressions.compiled import Expression
from replicate.hypotheses.base import Findings, Hypothesis
from replicate.hypotheses.means import Means
from replicate.results.tests import Answer
from replicate.statistics.proportion import proportion
from replicate.survey.call import Call
from replicate.survey.runner import Analysis, Runner
from replicate.survey.survey import Survey, verb


def _brief(findings: Findings) -> Findings:
    """Without the count of missing rows and the size of a difference, which a table shows for itself."""
    evidence = [replace(each, subject=None) if isinstance(each, Means) else each for each in findings.evidence]
    return replace(findings, evidence=evidence, missing=[0] * len(evidence))


@verb
def recommended_tests(
    survey: Survey, hypotheses: Sequence[Hypothesis], where: Expression | None, variance: str
) -> list[dict[str, Any]]:
    """For each, the row that `Survey.test` would recommend under that variance method. None may fit a model."""
    # A call takes one hypothesis or many statistics. These only name the columns, and are not computed.
    columns = tuple(proportion(name) for hypothesis in hypotheses for name in hypothesis._columns)
    call = Call(survey._source, survey._declaration, columns, None, where)
    setup = survey._setup.unwound() if survey._replicates is None else survey._setup
    is_linearized = variance == "linearization"
    samples = setup.prepared(call, lambda sample, _: [None] if is_linearized else setup.schemes_for_tests(sample, call))
    imputations, rows = Runner(setup.declaration, call, samples).imputations(()), []
    by_imputation = imputations.run(lambda scope: [each._findings(scope) for each in hypotheses])
    for hypothesis, findings in zip(hypotheses, zip(*by_imputation, strict=True), strict=True):
        brief = [[_brief(each) for each in by_variance] for by_variance in findings]
        by_method = hypothesis._tests(brief, setup.declaration.sampling_variance, with_fay=False)
        frame, _ = Analysis(imputations, 0, call).tests(hypothesis, by_method, compared=False)
        rows.append(Answer(frame, hypothesis._statement, variance).recommended().row(0, named=True))
    return rows

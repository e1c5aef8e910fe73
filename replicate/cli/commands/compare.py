"""The command compare."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import replicate as rp
from replicate.cli import language
from replicate.cli.app import app
from replicate.cli.declaration import Declared
from replicate.cli.options import OUTPUT, Domain, FollowUps, Output, Publication, chosen_tests
from replicate.cli.terminal import showing_progress
from replicate.cli.wording import in_shell_terms
from replicate.display.plots import require_matplotlib
from replicate.io.atomic import replacing, require_free
from replicate.reports.web_page import page
from replicate.results.base import Result

_DECLARED, _DOMAIN, _OUTPUT, _PUBLICATION = Declared(), Domain(), Output(), Publication()
_FOLLOW_UPS = FollowUps()


def _check_report(report: Path, output: Output, tables: int) -> None:
    """Before the work, so that a wrong name wastes none."""
    if report.suffix.lower() not in (".html", ".htm"):
        raise rp.ReplicateError(f"A report is a web page, and {str(report)!r} is not named like one. End it in .html.")
    require_free([report], output.overwrite)
    if output.output is not None and output.output.resolve() == report.resolve():
        raise rp.ReplicateError("--report and --output name the same file. Leave out --output, or name another.")
    if tables > 1 and (output.output is not None or output.check() != "table"):
        raise rp.ReplicateError(
            f"--output and --format take one table, and this report has {tables}. Leave them out, or ask for the "
            "statistics and each hypothesis in commands of their own."
        )
    require_matplotlib("A report")


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """They are shown as ever, and kept for the report, whose reader has not seen them."""
    noted, show = list[str](), warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any, **named: Any) -> None:
        if issubclass(category, rp.ReplicateWarning):
            if (text := in_shell_terms(str(message))) in noted:
                return
            noted.append(text)
        show(message, category, *place, **named)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted


@app.command(sort_key=3, help_epilogue="")
def compare(
    data: str,
    /,
    *statistics: str,
    methods: list[str] | None = None,
    tests: list[str] | None = None,
    domain: Domain = _DOMAIN,
    level: float = 0.95,
    deff: bool = False,
    report: Annotated[Path | None, Parameter(group=OUTPUT)] = None,
    follow_ups: FollowUps = _FOLLOW_UPS,
    declared: Declared = _DECLARED,
    publication: Publication = _PUBLICATION,
    output: Output = _OUTPUT,
) -> None:
    """Set linearization beside replication methods, for statistics or for one hypothesis.

    Here --then takes odds_ratios or exponentiate, and after a hypothesis recommended or design_effects.

    Example:

        replicate compare homes.csv "ratio(income, persons)" \\
            --methods "brr(fay=0.5), jackknife, bootstrap(500, seed=1)" \\
            --weight weight --strata stratum --psu psu

    Parameters
    ----------
    data
        A CSV, Parquet, Stata, SPSS, SAS, Excel, zip or DuckDB file, or a glob in quotes.
    statistics
        As for estimate, or one hypothesis as for test. With --report, any number of both.
    methods
        Generators as for --generate, with commas between; own is the survey's replicates. The default is own if
        there are any, else jackknife, or generalized under --pps.
    tests
        For a hypothesis, the rows to show, as with --methods of the command test.
    level
        The confidence level.
    deff
        Add design effects.
    report
        Also write one web page with the design, the tables and their charts.
    """
    output.check()
    parsed = [language.statistic_or_hypothesis(text) for text in statistics]
    items = [item for text in methods or () for item in language.split_list(text)]
    ways = [item if item == "own" else language.generator(item) for item in items] or None
    tables, follow_up = [parsed], follow_ups.parsed(publication.flagged)
    if report is not None:
        hypotheses = [[each] for each in parsed if isinstance(each, rp.Hypothesis)]
        estimated = [each for each in parsed if not isinstance(each, rp.Hypothesis)]
        tables = [estimated, *hypotheses] if estimated else hypotheses or tables
        _check_report(report, output, len(tables))
    options = {"level": level, "deff": deff, "precision": publication.precision, "overall": publication.overall}
    with _noting_warnings() as caveats, showing_progress(), declared.survey(data) as survey:
        asked: dict[str, Any] = {"methods": ways, **domain.arguments(survey)}
        of_tests = {"tests": chosen_tests(tests)}
        if len(tables) == 1 or isinstance(tables[0][0], rp.Hypothesis):
            options |= of_tests
        # The options are for the statistics, which come first. With none, the first hypothesis refuses them.
        results: list[Result] = [follow_up(survey.compare(*tables[0], **asked | options))]
        results += [survey.compare(*subject, **asked | of_tests) for subject in tables[1:]]
        if report is not None:
            content = page(survey, results, caveats).encode()
            with replacing(report, overwrite=output.overwrite) as (draft,):
                draft.write_bytes(content)
    for place, result in enumerate(results):
        if place:
            print()
        output.deliver(result)

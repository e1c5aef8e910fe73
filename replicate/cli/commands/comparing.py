"""The command compare."""

from replicate.cli import language
from replicate.cli.app import app
from replicate.cli.declaring import Declared
from replicate.cli.options import Domain, Output, Publication
from replicate.cli.terminal import showing_progress

_DECLARED, _DOMAIN, _OUTPUT, _PUBLICATION = Declared(), Domain(), Output(), Publication()


@app.command(sort_key=3, help_epilogue="")
def compare(
    data: str,
    /,
    *statistics: str,
    methods: list[str] | None = None,
    domain: Domain = _DOMAIN,
    level: float = 0.95,
    deff: bool = False,
    declared: Declared = _DECLARED,
    publication: Publication = _PUBLICATION,
    output: Output = _OUTPUT,
) -> None:
    """Set linearization beside replication methods, for statistics or for one hypothesis.

    Example:

        replicate compare homes.csv "ratio(income, persons)" \\
            --methods "brr(fay=0.5), jackknife, bootstrap(500, seed=1)" \\
            --weight weight --strata stratum --psu psu

    Parameters
    ----------
    data
        A CSV, Parquet, Stata, SPSS, SAS, Excel, zip or DuckDB file, or a glob in quotes.
    statistics
        As for estimate, or one hypothesis as for test.
    methods
        Generators as for --generate, with commas between; own is the survey's replicates. The default is own if
        there are any, else jackknife.
    level
        The confidence level.
    deff
        Add design effects.
    """
    output.check()
    parsed = [language.statistic_or_hypothesis(text) for text in statistics]
    items = [item for text in methods or () for item in language.split_list(text)]
    ways = [item if item == "own" else language.generator(item) for item in items] or None
    with showing_progress(), declared.survey(data) as survey:
        result = survey.compare(
            *parsed,
            methods=ways,
            **domain.arguments(survey),
            level=level,
            deff=deff,
            precision=publication.precision,
            overall=publication.overall,
        )
    output.deliver(publication.flagged(result))

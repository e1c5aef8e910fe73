"""The result of testing a hypothesis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

import polars as pl

from replicate.display.text import Caption, Section, TextLayout
from replicate.entry import entry_point
from replicate.errors import ReplicateError, counted, listing
from replicate.options import TestMethod
from replicate.results.base import Result, Sectioned

METHODS: tuple[str, ...] = get_args(TestMethod)  # in the order of a result's rows
_ON_REQUEST = ("rao_scott_corrected", "fay_corrected")
# The first of these that has a p-value is the one to report. Those after the first are for where it cannot be had.
_PREFERRED = ("fay_corrected", "rao_scott_corrected", "rao_scott_1", "dispersion_f", "adjusted_wald_f", "wald_f", "t")
_LEVEL = 0.05


def chosen_methods(given: object, offered: Sequence[str], argument: str = "methods") -> list[str]:
    if given is None:
        return [name for name in offered if name not in _ON_REQUEST]
    names = list(given) if isinstance(given, list | tuple) else [given]
    unknown = [name for name in names if not isinstance(name, str) or name not in (*offered, "all")]
    if unknown or not names:
        way_out = "" if all(isinstance(name, str) for name in unknown) else " For generators, use compare."
        raise ReplicateError(
            f"{argument} takes 'all' or some of this hypothesis's tests, which are {listing(offered, len(offered))}; "
            f"not {unknown[0] if unknown else given!r}.{way_out}"
        )
    return [name for name in offered if name in names or "all" in names]


class TestRow(NamedTuple):
    method: str
    variance: str | None
    statistic: float | None = None
    df: float | None = None
    df_denominator: float | None = None
    p_value: float | None = None
    note: str | None = None


SCHEMA = pl.Schema(
    {name: pl.String() if name in ("method", "variance", "note") else pl.Float64() for name in TestRow._fields}
)


@dataclass(frozen=True)
class Answer:
    """Every test of a hypothesis, and which of them to report."""

    rows: pl.DataFrame  # each group's begin with its unadjusted one
    statement: str  # what the hypothesis claims
    variance: str  # the method whose rows are preferred

    def among(self, methods: Sequence[str], caption: Caption, effects: pl.DataFrame) -> "Tests":
        """The result that shows some of the tests."""
        return Tests(self.rows.filter(pl.col("method").is_in(methods)), caption, effects, self)

    def recommended(self) -> pl.DataFrame:
        ranks = {name: rank for rank, name in enumerate(_PREFERRED)}
        ranked = self.rows.select(
            place=pl.int_range(pl.len()),
            group=(pl.col("method") == "unadjusted").cum_sum(),
            is_other=pl.col("variance") != self.variance,
            is_null=pl.col("p_value").is_null(),
            rank=pl.col("method").replace_strict(ranks, default=None, return_dtype=pl.Int8),
        )
        best = ranked.drop_nulls("rank").sort("group", "is_other", "is_null", "rank", "place")
        return self.rows[best.unique("group", keep="first", maintain_order=True).get_column("place")]

    def sentence(self, rows: pl.DataFrame) -> str:
        """Of the recommended rows."""
        subject, level = f"The hypothesis that {self.statement}", f"at the {_LEVEL:.0%} level"
        tested = rows.drop_nulls("p_value")
        rejected, untested = int((tested.get_column("p_value") <= _LEVEL).sum()), rows.height - tested.height
        how = ", ".join(dict.fromkeys([*tested.get_column("method"), *tested.get_column("variance")]))
        if rows.columns[0] == "method":  # There are no groups.
            p_value, note = rows.item(0, "p_value"), rows.item(0, "note")
            if p_value is None:
                return f"{subject} has no p-value ({note})."
            size = f"p = {p_value:.4g}" if p_value > 1e-300 else "p < 1e-300"
            sentence = f"{subject} is {'rejected' if rejected else 'not rejected'} {level}: {size} ({how})."
            return f"{sentence} Note: {note}." if note else sentence
        if tested.is_empty():
            return f"{subject} has no p-value in any group."
        sentence = f"{subject} is rejected {level} in {rejected:,} of {counted(tested.height, 'group')} ({how})."
        return f"{sentence} There is no test in {untested:,} more." if untested else sentence


class Tests(Sectioned):
    """One row for each group and method of testing. docs/reference/results.md lists the columns.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> tests = survey.test(rp.independence("tenure", "insured")).to_polars()
    >>> tests.filter(method="fay").select("variance", "df").row(0)
    ('replication', 2.0)
    """

    __test__ = False  # for pytest, which would collect a class of this name

    def __init__(
        self, frame: pl.DataFrame, caption: Caption, effects: pl.DataFrame | None = None, answer: Answer | None = None
    ) -> None:
        super().__init__(frame, caption)
        self._effects, self._answer = effects, answer

    @entry_point
    def recommended(self) -> "Tests":
        """The one test to report for each group, whichever `methods` were asked for.

        It is "fay_corrected", by the survey's own replicates if it has any and else by linearization. `compare`
        takes the linearized one. Where that test cannot be had, it is the best that can: "rao_scott_1" for a table
        that was published without its covariance, say. Of the Wald tests of each term, and of a rank test, it is
        "adjusted_wald_f". A t test has "t".

        Returns:
            Tests with the same columns, and one row for each group.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> tests = survey.test(rp.independence("tenure", "insured"))
        >>> tests.recommended().to_polars().select("method", "variance").rows()
        [('fay_corrected', 'linearization')]
        """
        if self._answer is None:  # Each Wald test has an adjusted twin, and any other test stands alone.
            return Tests(self._frame.filter(pl.col("method") != "wald_f"), self._caption)
        return Tests(self._answer.recommended(), self._caption, self._effects, self._answer)

    def _preferring(self, variance: str) -> "Tests":
        answer = self._answer and replace(self._answer, variance=variance)
        return Tests(self._frame, self._caption, self._effects, answer)

    def _opening(self, most: int | None) -> list[Section]:
        """The answer in a sentence, and below it each group's, unless those are all the rows."""
        if self._answer is None or self._answer.rows.is_empty():
            return []
        rows, keys = self._answer.recommended(), self._caption.keys
        sentence = self._answer.sentence(rows)
        if not keys or rows.equals(self._frame):
            return [Section(sentence)]
        return [Section(sentence), Section("Recommended tests", TextLayout.condensed(rows, keys, most))]

    def _sections(self, most: int | None) -> list[Section]:
        return [
            *self._opening(most),
            Section(self._caption.heading, TextLayout.condensed(self._frame, self._caption.keys, most)),
        ]

    @entry_point
    def design_effects(self) -> pl.DataFrame:
        """The generalized design effects of a chi-square hypothesis, largest first, by group and variance method.

        Returns:
            A Polars frame with the groups' columns, `variance` and `design_effect`.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.test(rp.independence("tenure", "insured")).design_effects().columns
        ['variance', 'design_effect']
        """
        if self._effects is None or self._effects.is_empty():
            raise ReplicateError("These tests have no design effects: only those with a Rao-Scott row do.")
        return self._effects.clone()

    def _effects_table(self) -> Result:
        """The same, to print or to save."""
        title = f"Generalized design effects. {self._caption.title}"
        return Result(self.design_effects(), replace(self._caption, title=title))

"""The runs of a study lined up by row, and the tables that sum them up."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Integers
from replicate.errors import ReplicateError
from replicate.io.plan import named
from replicate.statistics.outcome import numbers
from replicate.studies import measures
from replicate.studies.experiment import Run
from replicate.studies.measures import Measure
from replicate.studies.records import INTERVAL, LINEARIZATION, TEST, label_names, stack
from replicate.studies.truth import true_values

_COUNT = re.compile(r"(?<!\S)\d([\d,.]*\d)?")  # a number that stands alone, not in a name or an argument
_REASONS_SHOWN = 3
_TOO_FEW = "too few runs to measure"


def grouped(messages: Iterable[str]) -> list[tuple[str, int]]:
    """Messages and how often each came, commonest first. One stands for all that differ only in their counts."""
    examples, counts = dict[str, str](), Counter[str]()
    for message, count in Counter(messages).most_common():
        counts[examples.setdefault(_COUNT.sub("0", message), message)] += count
    return counts.most_common()


def _failure_note(reasons: Iterable[str]) -> list[str]:
    found = grouped(reasons)
    notes = [f"{count:,} failed: {reason.rstrip('.')}" for reason, count in found[:_REASONS_SHOWN]]
    others = sum(count for _, count in found[_REASONS_SHOWN:])
    return [*notes, f"{others:,} failed for other reasons"] if others else notes


def _columns(found: Sequence[Mapping[str, Measure]], names: Sequence[str]) -> list[pl.Series]:
    values = np.array([[each.get(name, Measure()) for name in names] for each in found]).reshape(-1, len(names), 2)
    return [
        numbers(name + ending, values[:, place, side])
        for place, name in enumerate(names)
        for side, ending in enumerate(("", "_mcse"))
    ]


def _numbered(rows: pl.DataFrame, distinct: pl.DataFrame) -> Integers:
    keys = {f"key{place}": named(name) for place, name in enumerate(distinct.columns)}
    numbered = distinct.select(**keys).with_row_index("row")
    joined = rows.select(**keys).join(numbered, on=list(keys), nulls_equal=True, maintain_order="left")
    return joined.get_column("row").to_numpy().astype(np.intp)


class Tally:
    def __init__(self, runs: Sequence[Run], truth: Any, *, complete: bool = True) -> None:
        records = [(each, run.number) for run in runs for each in run.records]
        self.is_test, self.count = records[0][0].is_test, len(runs)
        self.rows = stack([each for each, _ in records], [number for _, number in records])
        names = [named(name) for name in label_names(self.rows)]
        # The fullest run sets the order, since a run that lacks a level would put it last.
        fullest = self.rows.sort(pl.len().over("run"), descending=True, maintain_order=True)
        self.labels = fullest.select(*names, "nominal").unique(maintain_order=True)
        terms = self.labels.select(names[:-1]).unique(maintain_order=True)
        if not self.is_test:  # as in a comparison, a term's methods follow one another
            self.labels = self.labels[np.argsort(_numbered(self.labels, terms), kind="stable")]
        limits.require_within(
            4 * self.labels.height * self.count,
            limits.NUMBERS,
            f"Numbers to keep for {self.labels.height:,} rows in {self.count:,} runs",
            "Study fewer groups, or make fewer runs.",
        )
        self._place = np.full((self.labels.height, self.count), -1)  # of each row of each run, in `rows`
        run = np.searchsorted([each.number for each in runs], self.rows.get_column("run").to_numpy())
        self._place[_numbered(self.rows, self.labels), run] = np.arange(self.rows.height)
        if (self._place >= 0).sum() < self.rows.height:
            raise ReplicateError(
                "Two rows of one result have the same labels, so they cannot be followed from run to run. Name the "
                "statistics apart with alias, or put a column that does so before a frame's numbers."
            )
        self._values = {name: self._lined_up(name) for name in (TEST[1:] if self.is_test else INTERVAL)}
        self._usable = np.logical_and.reduce([~np.isnan(values) for values in self._values.values()])
        self._refusals = [run.refusals for run in runs]
        self._subjects = {each.analysis: each.subject for each, _ in records}
        self._in_model = np.concatenate([each.in_model for each, _ in records])  # for each of `rows`
        self.stands_in = truth is None
        if truth is not None and not self.is_test:
            self._truth = true_values(truth, terms, complete=complete)[_numbered(self.labels, terms)]
        elif not self.is_test:
            estimates = np.ma.masked_invalid(self._values["estimate"])
            self._truth = estimates.mean(axis=1).filled(np.nan)

    def _lined_up(self, name: str) -> Floats:
        values: Floats = np.append(self.rows.get_column(name).to_numpy(), np.nan)[self._place]
        return values

    def _reason(self, row: int, run: int) -> str:
        if self._place[row, run] >= 0:
            return self.rows.get_column("note")[int(self._place[row, run])] or "a value is null"
        analysis, *_, method, _ = self.labels.row(row)
        for name, label, reason in self._refusals[run]:
            if label == (method or LINEARIZATION) and name in (None, self._subjects[analysis]):
                return reason
        return "the sample has no such group or level"

    def _recoded(self) -> Integers:
        """For each row, the runs that lack a level of its model. Without the reference, a row changes its meaning."""
        counts = np.zeros(self.labels.height, dtype=np.intp)
        if self.is_test or not {"variable", "term"} <= set(self.labels.columns):
            return counts
        in_model = (self._in_model[self._place] & (self._place >= 0)).any(axis=1)
        lacking = (self._place < 0) & in_model[:, None]
        model = _numbered(self.labels, self.labels.drop("term").unique())
        for rows in (np.flatnonzero(model == each) for each in np.unique(model[lacking.any(axis=1)])):
            counts[rows] = (self._usable[rows] & lacking[rows].any(axis=0)).sum(axis=1)
        return counts

    def _misses(self, rows: int | Integers) -> tuple[Floats, Floats]:
        """Whether each interval lies wholly below the truth, and wholly above it, by more than rounding."""
        truth = self._truth[rows, None]
        slack = 1e-12 * np.abs(truth)
        below, above = self._values["ci_high"][rows] < truth - slack, self._values["ci_low"][rows] > truth + slack
        return below.astype(np.float64), above.astype(np.float64)

    def _of_interval(self, row: int, notes: list[str]) -> dict[str, Measure]:
        used = self._usable[row]
        estimates, errors, low, high = (self._values[name][row, used] for name in INTERVAL)
        found = measures.of_variances(estimates, errors)
        if not found:
            notes.append("no relative bias or stability: the estimate is the same in every run")
        found |= {"true_se": Measure(float(estimates.std(ddof=1))), "length": measures.mean_of(high - low)}
        if not np.isfinite(found["length"].value):
            notes.append("no length: an interval is unbounded")
        if np.isnan(self._truth[row]):
            notes.append("no coverage: truth has no value for this row")
            return found
        if not self.stands_in:
            found["bias"] = measures.mean_of(estimates - self._truth[row])
        return found | measures.of_misses(*(side[used] for side in self._misses(row)))

    def _table(self, labels: pl.DataFrame, columns: list[pl.Series], used: Any, notes: list[list[str]]) -> pl.DataFrame:
        counts = pl.Series("runs", used, pl.Int64)
        note = pl.Series("note", ["; ".join(each) or None for each in notes], pl.String)
        return self.tidy(labels).hstack([*columns, counts, (self.count - counts).alias("failures"), note])

    def tidy(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.drop("analysis") if self.labels.get_column("analysis").is_null().all() else frame

    def summary(self) -> pl.DataFrame:
        found, notes, recoded = list[dict[str, Measure]](), [], self._recoded()
        for row, used in enumerate(self._usable):
            notes.append(_failure_note(self._reason(row, run) for run in np.flatnonzero(~used).tolist()))
            if recoded[row]:
                notes[-1].append(f"{recoded[row]:,} lacked a level of the model, and may have had another reference")
            if used.sum() < 2:
                found.append({})
                notes[-1].append(_TOO_FEW)
            elif self.is_test:
                rejected = self._values["p_value"][row, used] <= self.labels.get_column("nominal")[row]
                found.append({"rejection_rate": measures.mean_of(rejected)})
            else:
                with np.errstate(all="ignore"):
                    found.append(self._of_interval(row, notes[-1]))
                if self.stands_in:
                    notes[-1].append("no bias: the mean of the estimates stands in for the truth")
        if self.is_test:
            columns = _columns(found, ["rejection_rate"])
        else:
            columns = [numbers("truth", self._truth), _columns(found, ["true_se"])[0]]
            columns += _columns(found, ["bias", "relative_bias", "stability", "coverage", "below", "above", "length"])
        return self._table(self.labels, columns, self._usable.sum(axis=1), notes)

    def joint(self) -> pl.DataFrame:
        families = self.labels.select("analysis", "method", "nominal").unique(maintain_order=True)
        family, found, notes, counts = _numbered(self.labels, families), [], [], []
        for rows in (np.flatnonzero(family == place) for place in range(families.height)):
            used, first = self._usable[rows].all(axis=0), rows[self._usable[rows].argmin(axis=0)]
            counts.append(int(used.sum()))
            notes.append(_failure_note(self._reason(int(first[run]), run) for run in np.flatnonzero(~used).tolist()))
            obstacles = [_TOO_FEW] if counts[-1] < 2 else []
            if np.isnan(self._truth[rows]).any():
                obstacles.append("no coverage: truth has no value for some row")
            notes[-1] += obstacles
            misses = (side.sum(axis=0)[used] for side in self._misses(rows))
            found.append({} if obstacles else measures.of_misses(*misses))
        return self._table(families, _columns(found, ["coverage", "below", "above"]), counts, notes)

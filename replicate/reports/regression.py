"""Fitted models side by side, as a journal prints them."""

import math
import pickle
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from replicate.display.exhibit import Cell, Exhibit, Row, count_cell, decimals_for, estimate_cell, p_value_cell
from replicate.display.text import Caption, Sentence
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_flag, counted, listing
from replicate.options import Uncertainty
from replicate.results import finished
from replicate.results.estimates import Estimates
from replicate.results.finished import SHOWN_WITH, FinishedTable, Record
from replicate.statistics.meaning import FactorLevel, Meaning
from replicate.statistics.notes import RowNote, in_words
from replicate.statistics.outcome import are_model_terms

_NUMBERS = ("estimate", "se", "ci_low", "ci_high", "p_value")
_SCHEMA = {"model": pl.String, "term": pl.String, "label": pl.String, "reference": pl.Boolean, "measure": pl.String}
_SCHEMA_END = {**dict.fromkeys(_NUMBERS, pl.Float64), "n": pl.Int64, "note": pl.String}
Key = tuple[tuple[str, str | None], ...]  # of a line of the table: each factor, with its level


@dataclass
class _Fit:
    """One model in one group, and for one level of a multinomial response."""

    result: Estimates
    model: int
    qualifiers: list[str]
    response: str | None
    measure: str
    is_ratio: bool
    coefficients: dict[Key, Record] = field(default_factory=dict)
    references: set[Key] = field(default_factory=set)


def _meaning(record: Record) -> Meaning | None:
    found: Meaning | None = None if record.get("_meaning") is None else pickle.loads(record["_meaning"])
    return found


def _exponentiated(record: Record) -> Record:
    """The p-value stays that of the logarithm, and the standard error is by the delta method."""
    values = {name: record[name] for name in SHOWN_WITH["interval"]}
    ratios = {name: None if value is None or value > 700 else math.exp(value) for name, value in values.items()}
    se = ratios["estimate"] and record["se"] and ratios["estimate"] * record["se"]
    too_large = [RowNote("too large to exponentiate")] if any((each or 0) > 700 for each in values.values()) else []
    return {**record, **ratios, "se": se, "note": (*record["note"], *too_large)}


def _fits(results: Sequence[Estimates], exponentiate: bool | None, levels: dict[str, list[str]]) -> list[_Fit]:
    """It also gathers the `levels` of each category, in their order."""
    fits, models = dict[Any, _Fit](), dict[Any, int]()
    for place, result in enumerate(results):
        groups, seen = result._frame.columns[: result._caption.keys], Counter[Any]()
        for record in finished.records(result._rows, result._frame):
            meaning, is_ratio = _meaning(record), record["_interval"] == "log"
            ratio = meaning.ratio if meaning else "Odds ratio" if record.get("_log_odds") else None
            if not is_ratio and (ratio is not None if exponentiate is None else exponentiate):
                record, is_ratio = _exponentiated(record), True
            group = (record.get("overall"), record.get("method"), *(record[name] for name in groups))
            # Two models of one call can have the same formula, and then each term comes twice.
            seen[term := (record["statistic"], record["variable"], group, record["term"])] += 1
            model = models.setdefault((place, record["statistic"], record["variable"], seen[term]), len(models))
            comparison = meaning.comparison if meaning else None
            if (model, group, comparison) not in fits:
                titles = result._presentation.titles
                named = [f"{titles.get(name, name)}: {finished.group_text(record[name])}" for name in groups]
                qualifiers = [*([finished.ALL] if record.get("overall") else named), record.get("method"), comparison]
                response = titles.get(meaning.response, meaning.response) if meaning else None
                measure = (ratio or "exp(Coefficient)") if is_ratio else "Coefficient"
                fit = _Fit(result, model, list(filter(None, qualifiers)), response, measure, is_ratio)
                fits[model, group, comparison] = fit
            fit = fits[model, group, comparison]
            factors = meaning.factors if meaning else (FactorLevel(record["term"] or record["statistic"]),)
            fit.coefficients[tuple((each.name, each.level) for each in factors)] = record
            if len(factors) == 1:
                (factor,) = factors
                levels[factor.name] = list(dict.fromkeys([*levels.get(factor.name, []), *factor.levels]))
                if factor.reference is not None:
                    fit.references.add(((factor.name, factor.reference),))
    return sorted(fits.values(), key=lambda fit: fit.model)


def _lines(fits: Sequence[_Fit], levels: Mapping[str, list[str]], intercept: bool | None) -> list[Key]:
    """Terms come as the models first name them, with the levels of each together."""
    terms: dict[tuple[str, ...], dict[Key, None]] = {}
    for fit in fits:
        for key, record in fit.coefficients.items():
            if not record.get("_intercept") or (not fit.is_ratio if intercept is None else intercept):
                terms.setdefault(tuple(name for name, _ in key), {})[key] = None
        for key in fit.references:
            terms[(key[0][0],)][key] = None

    def place(key: Key) -> int:
        name, level = key[0]
        return -1 if len(key) > 1 or level is None else levels[name].index(level)

    return [key for keys in terms.values() for key in sorted(keys, key=place)]


def _model_names(fits: Sequence[_Fit], given: Sequence[str] | None) -> list[str]:
    responses = list({fit.model: fit.response for fit in fits}.values())
    if given is None:
        if len(responses) > 1 and None not in responses and len(set(responses)) == len(responses):
            return list(map(str, responses))
        return [f"Model {number}" for number in range(1, len(responses) + 1)]
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or len(names) != len(responses) or not all(isinstance(n, str) for n in names):
        raise ReplicateError(
            f"names takes one text for each model, and the table has {counted(len(responses), 'model')}."
        )
    return list(names)


def _caption(fits: Sequence[_Fit], names: Sequence[str], intervals: bool) -> Caption:
    """What holds for every model is said once, and the rest under the names of the models that it holds for."""
    holders: dict[Sentence, dict[int, str]] = {}
    for fit in fits:
        own = finished.method_of(fit.result._caption, fit.result._presentation.titles, intervals=intervals)
        for sentence in own.sentences:
            holders.setdefault(sentence, {})[fit.model] = names[fit.model]
    sentences = [
        sentence if len(models) == len(names) else Sentence(f"({', '.join(models.values())}: {sentence.text})")
        for sentence, models in holders.items()
    ]
    return Caption("", tuple(sentences), 0, is_unweighted=all(fit.result._caption.is_unweighted for fit in fits))


def _require_fits(results: Sequence[object]) -> None:
    way_out = "Give results such as survey.estimate(rp.glm('y ~ x'))."
    if not results:
        raise ReplicateError(f"regression_table needs at least one fit. {way_out}")
    for result in results:
        if not isinstance(result, Estimates):
            way_out = "Unpack a list with *." if isinstance(result, list | tuple) else way_out
            raise ReplicateError(f"regression_table takes fitted models, not a {type(result).__name__}. {way_out}")
        # A model that could not be fitted has one row, with the reason and without an estimate.
        others = result._rows.filter(~are_model_terms(result._rows)).drop_nulls("estimate")
        if others.height or "_term" not in result._rows.columns or not len(result):
            found = f"has rows of {listing(others['statistic'].unique(maintain_order=True).to_list())}"
            raise ReplicateError(
                f"regression_table takes coefficients, and this result {found if others.height else 'has none'}. "
                "Estimate the models alone, or lay out other results with wide()."
            )


def _titles(fits: Sequence[_Fit], lines: Sequence[Key], labels: Mapping[str, str] | None) -> dict[str, str]:
    given, known = {} if labels is None else labels, list(dict.fromkeys(name for key in lines for name, _ in key))
    if not isinstance(given, Mapping) or not all(isinstance(each, str) for each in given.values()):
        raise ReplicateError("labels takes a dict from the names of terms to the texts to show for them.")
    if unknown := [name for name in given if name not in known]:
        raise ReplicateError(f"labels names {listing(unknown)}, but the table's terms are {listing(known, 30)}.")
    return {name: title for fit in reversed(fits) for name, title in fit.result._presentation.titles.items()} | {
        **given
    }


def _decimals(records: Sequence[Record], is_ratio: bool) -> int:
    errors = [record["se"] for record in records]
    return max(2, decimals_for(errors, 1)) if is_ratio else decimals_for(errors, 2)


@entry_point
def regression_table(
    *results: Estimates,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    exponentiate: bool | None = None,
    measure: str | None = None,
    intercept: bool | None = None,
    uncertainty: Uncertainty = "interval",
    p_values: bool = True,
    digits: int | None = None,
    title: str | None = None,
) -> FinishedTable:
    """Fitted models side by side, with plain names and a row for each reference level.

    Each model gets its own columns, and so does each group of `by` and each level of a multinomial response.

    Args:
        *results: What `Survey.estimate` gave for one or more models.
        names: A heading for each model. The default is its response if those differ, and else its number.
        labels: Texts to show for some columns or expressions, in place of their titles or names.
        exponentiate: Whether to show ratios. The default is to do so for models of log odds and with a log link.
        measure: What to call the estimates, such as "Prevalence ratio". The default follows the model.
        intercept: Whether to show intercepts and thresholds. The default is to do so unless they are ratios.
        uncertainty: What follows each estimate: its "interval", its "se", or "none".
        p_values: Whether to show the p-values.
        digits: The decimals to show. The default follows each row's standard errors.
        title: The table's title.

    Returns:
        The table, to print or to `write`. Its frame has a row for each model and line.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> fit = survey.estimate(rp.glm("insured ~ persons + tenure", family="binomial"))
    >>> rp.regression_table(fit).to_polars()["label"].to_list()
    ['persons', 'tenure: other', 'tenure: own', 'tenure: rent']
    """
    _require_fits(results)
    finished.require_layout(digits, title, uncertainty)
    exponentiate = None if exponentiate is None else as_flag("exponentiate", exponentiate)
    intercept = None if intercept is None else as_flag("intercept", intercept)
    p_values, intervals = as_flag("p_values", p_values), uncertainty == "interval"
    levels: dict[str, list[str]] = {}
    fits = _fits(results, exponentiate, levels)
    if measure is not None:
        if not isinstance(measure, str):
            raise ReplicateError(f"measure takes text, such as 'Prevalence ratio', not {measure!r}.")
        fits = [replace(fit, measure=measure) for fit in fits]
    lines, models = _lines(fits, levels, intercept), _model_names(fits, names)
    titles = _titles(fits, lines, labels)
    texts = [
        " \N{MULTIPLICATION SIGN} ".join(
            titles.get(name, name) + ("" if level is None else f": {level}") for name, level in key
        )
        for key in lines
    ]

    header, spanners, numbers = [Cell("Term")], [(Cell(), 1)], []
    body = [[Cell(text)] for text in [*texts, "Observations"]]
    for fit in fits:
        name = ", ".join([models[fit.model], *fit.qualifiers] if names or models[1:] else fit.qualifiers)
        notes = {key: finished.remarks(record, intervals=intervals) for key, record in fit.coefficients.items()}
        # A note on all of a model's coefficients goes on its header.
        common = tuple(note for note in next(iter(notes.values())) if all(note in own for own in notes.values()))
        interval = finished.interval_text(fit.result._caption, fit.result._presentation.level)
        within = {"interval": f" ({interval})", "se": " (SE)", "none": ""}[uncertainty]
        header += [Cell(fit.measure + within, notes=common), Cell("p-value")][: 1 + p_values]
        spanners.append((Cell(name), 1 + p_values))
        size = next(iter(fit.coefficients.values()))["n"]
        for key, text, cells in zip(lines, texts, body, strict=False):
            record, pair = fit.coefficients.get(key), [Cell(), Cell()]
            described = {"model": name or models[0], "label": text, "measure": fit.measure, "n": size}
            if record is not None and not (record.get("_intercept") and intercept is None and fit.is_ratio):
                peers = [
                    each.coefficients[key] for each in fits if key in each.coefficients and each.measure == fit.measure
                ]
                decimals = _decimals(peers, fit.is_ratio) if digits is None else digits
                own = [note for note in notes[key] if note not in common]
                values = [record[each] for each in SHOWN_WITH[uncertainty]]
                pair = [estimate_cell(values, decimals, own), p_value_cell(record["p_value"])]
                found = {each: record[each] for each in ("term", *_NUMBERS)}
                numbers.append({**described, **found, "reference": False, "note": in_words(record["note"])})
            elif key in fit.references:
                pair[0] = Cell("Reference")
                numbers.append({**described, "reference": True, "estimate": float(fit.is_ratio)})
            cells += pair[: 1 + p_values]
        body[-1] += [count_cell(size), Cell()][: 1 + p_values]

    rows = [*map(Row, body[:-1]), Row(body[-1], starts_block=True)]
    responses = list(dict.fromkeys(fit.response for fit in fits))
    subject = f" of {responses[0]}" if len(responses) == 1 and responses[0] else ""
    default = f"Regression{'s' if models[1:] else ''}{subject}"
    by_model = {models[fit.model]: fit.response for fit in fits if fit.response not in (None, models[fit.model])}
    legend = [f"{name} is of {response}." for name, response in by_model.items() if responses[1:]]
    spanners = spanners if any(cell.words for cell, _ in spanners) else []
    exhibit = Exhibit(default if title is None else title, [header], rows, spanners=spanners, legend=legend)
    frame = pl.DataFrame(numbers, schema={**_SCHEMA, **_SCHEMA_END})
    return FinishedTable(frame, _caption(fits, models, intervals), exhibit)

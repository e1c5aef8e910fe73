"""Log-linear models of a table of any dimension, also with empty cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from replicate.arrays import Flags, Floats, Packed, Runs
from replicate.columns.levels import as_named, level_text
from replicate.columns.numbers import as_numbers, is_text
from replicate.columns.spelling import Spelling
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number, listing
from replicate.formulas.formula import parse_formula
from replicate.formulas.model_matrix import FactorColumns, ModelMatrix, code
from replicate.models.base import Model
from replicate.models.data import At, TableData
from replicate.models.equations import Equations, Refits, failure_notes, refit
from replicate.models.features import condition
from replicate.models.fit import Solved
from replicate.models.solver import Evaluation, search, times, whitening
from replicate.models.tables import CellFit, CellModel, one_thread
from replicate.statistics.descriptive import no_result
from replicate.statistics.grid import Grid
from replicate.statistics.levels import (
    ScopeVariables,
    Settings,
    Variables,
    code_of,
    kind_in,
    warn_of_text_order,
)
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.program import Program
from replicate.totals.requests import Task, at_once, both, finished
from replicate.totals.terms import Level, Lookup, Term
from replicate.variances.method import Quantity

if TYPE_CHECKING:
    from replicate.formulas.factors import Factor

Pairs = tuple[tuple[Any, Any], ...]


def unseen_directions(features: Floats, cells: Flags) -> Floats:
    """By column, the changes of the coefficients that move the logarithms of these cells all alike."""
    from scipy import linalg

    lengths = np.linalg.norm(features, axis=0)
    live = np.flatnonzero(lengths > 0)
    scaled = features[cells][:, live] / lengths[live]
    found = linalg.null_space(np.column_stack([np.ones(len(scaled)), scaled]), rcond=1e-10)[1:]
    directions = np.zeros((features.shape[1], found.shape[1]))
    directions[live] = found / lengths[live, None]
    return directions


def supported(features: Floats, filled: Flags) -> Flags:
    """An empty cell vanishes if some change lowers it, raises no other, and leaves the filled cells alone."""
    kept = np.ones(len(filled), dtype=bool)
    if filled.all() or not filled.any() or not (directions := unseen_directions(features, filled)).size:
        return kept
    from scipy import optimize

    moves = (features[~filled] - features[filled][0]) @ directions
    moves[np.abs(moves) < 1e-10] = 0
    cells, free = moves.shape
    # Each cell scores by how far it falls, up to 1. Changes add up and scale, so all that can fall reach 1 together.
    best = optimize.linprog(
        np.append(np.zeros(free), -np.ones(cells)),
        np.hstack([moves, np.eye(cells)]),
        np.zeros(cells),
        bounds=[(None, None)] * free + [(0, 1)] * cells,
    )
    if best.success and best.x is not None:  # else the fit itself shows whether it converges
        kept[~filled] = best.x[free:] < 0.5
    return kept


class _CellEquations(Equations):
    """The likelihood equations for the shares of one table, and of some tables near it."""

    def __init__(self, features: Floats, offset: Floats, table: Floats, tables: Floats) -> None:
        self._features, self._offset, self.size = features, offset, np.ones(1)
        self._observed, self._drawn = (table / table.sum())[None], (tables / tables.sum(axis=0)).T
        self.draws = Runs(np.array([len(self._drawn)]))

    def logarithms(self, point: Floats) -> Floats:
        predictors = point @ self._features.T + self._offset
        predictors -= predictors.max(axis=1, keepdims=True)
        logarithms: Floats = predictors - np.log(np.exp(predictors).sum(axis=1, keepdims=True))
        return logarithms

    def information(self, shares: Floats) -> Floats:
        centered = self._features - shares @ self._features
        return centered.T @ (centered * shares[:, None])

    def totals(self, point: Floats, at: At, complete: bool) -> Task[Evaluation]:
        observed, logarithms = self._observed if at == At.SAMPLE else self._drawn, self.logarithms(point)
        shares, matrix = np.exp(logarithms), None
        if complete:
            matrix = np.zeros((len(point), point.shape[1], point.shape[1]))
            for place in np.flatnonzero(~np.isnan(point).any(axis=1)):
                matrix[place] = self.information(shares[place])
        return at_once(Evaluation((observed * logarithms).sum(axis=1), (observed - shares) @ self._features, matrix))


class LoglinearCells(CellModel):
    def __init__(self, grid: Grid, matrix: ModelMatrix, allowed: Flags, texts: Sequence[str]) -> None:
        self._allowed, self._texts, self.matrix = allowed, texts, matrix
        data = TableData(grid.rows, allowed.astype(np.float64), np.zeros((0, 0)))
        self._conditioned = finished(condition(data, matrix.features(), 0))
        values = Program([matrix.offset(), *self._conditioned.features[1:]]).matrix(grid.rows)
        if not np.isfinite(values := np.where(allowed, values, 0)).all():
            raise ReplicateError(f"A term of {matrix.formula.text!r} is infinite or not a number in some cell.")
        self._offset, self._features = values[0], values[1:].T * ~self._conditioned.collinear[0, 1:]
        self._supports: dict[bytes, Flags] = {}

    def _support(self, table: Floats) -> Flags:
        """The cells that are not fitted as empty. The fit is to these alone, where it is finite."""
        if (key := (table > 0).tobytes()) not in self._supports:
            self._supports[key] = kept = self._allowed.copy()
            kept[self._allowed] = supported(self._features[self._allowed], table[self._allowed] > 0)
        return self._supports[key]

    def _equations(self, table: Floats, tables: Floats | None = None) -> _CellEquations:
        kept, drawn = self._support(table), np.ones((len(table), 0)) if tables is None else tables
        # Less the first cell's, a feature that is the same in all of them is exactly 0.
        return _CellEquations(
            self._features[kept] - self._features[kept][0], self._offset[kept], table[kept], drawn[kept]
        )

    def solve(self, table: Floats) -> Solved:
        if (filled := np.flatnonzero(~self._allowed & (table != 0))).size:
            raise ReplicateError(
                f"The cell {self._texts[filled[0]]!r} is a structural zero, and has rows. Correct them, or leave them "
                "out with where=."
            )
        equations, conditioned, kept = self._equations(table), self._conditioned, self._support(table)
        # The start is least squares on the logarithms of a smoothed table.
        smooth = 0.9 * table[kept] / table.sum() + 0.1 / kept.sum()
        centered = self._features[kept] - smooth @ self._features[kept]
        gradient = centered.T @ (smooth * (np.log(smooth) - self._offset[kept]))
        basis = whitening(equations.information(smooth)[None])
        unseen = unseen_directions(self._features, kept) if (kept != self._allowed).any() else None
        if unseen is not None:
            # The weakest directions come first, and rounding must not make these pass for information.
            basis.right[0, :, : unseen.shape[1] + conditioned.collinear.sum()] = 0
        start = (basis.inverse[0] @ gradient)[None]
        root = finished(search(equations.evaluate, start, finished(equations.evaluate(start)), basis))
        if unseen is not None:
            root = replace(root, lost=np.pad(unseen, ((0, 0), (0, len(unseen) - unseen.shape[1])))[None])
        flags = conditioned.collinear[:, 1:], conditioned.absorbing[:, 1:], conditioned.squares[:, 1:] == 0
        failure = None if root.converged[0] else "it does not converge" if table.sum() > 0 else "all the weights are 0"
        return Solved(root, conditioned.basis[:, 1:, 1:], *flags, [failure])

    def refits(self, solved: Solved, table: Floats, tables: Floats) -> Refits:
        return finished(refit(self._equations(table, tables), solved.root))

    def _shares(self, table: Floats, points: Floats) -> Floats:
        shares = np.zeros((len(table), len(points)))
        shares[self._support(table)] = np.exp(self._equations(table).logarithms(points)).T
        return shares

    def scores(self, solved: Solved, table: Floats) -> Floats:
        centered: Floats = self._features - self._shares(table, solved.root.point)[:, 0] @ self._features
        return centered * self._support(table)[:, None]

    def fit(self, table: Floats) -> CellFit | str:
        solved = self.solve(table)
        if reason := solved.failures[0]:
            return reason
        root = solved.root
        shares, scores = self._shares(table, root.point)[:, 0], self.scores(solved, table) @ root.basis.right[0]

        def refit_shares(tables: Floats) -> Floats:
            return self._shares(table, root.point + self.refits(solved, table, tables).moves)

        return CellFit(len(table), table, shares, scores, self._support(table), refit_shares)


@dataclass(frozen=True)
class _Scored:
    text: str
    level: Level
    scores: Floats
    is_category = False

    def names(self, reduced: bool) -> list[str]:
        return [self.text]

    def terms(self, reduced: bool, settings: Settings) -> list[Term]:
        return [Lookup(self.level, Packed.of(self.scores - self.scores.mean()))]


@dataclass(frozen=True, repr=False)
class Loglinear(Model):
    scores: tuple[tuple[str, Pairs], ...]
    zeros: tuple[Pairs, ...]

    def _cell_columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return (), self.columns

    def _code(self, factor: "Factor", variables: Variables) -> Task[FactorColumns]:
        if factor.wrapper != "score":
            return (yield from code(factor, variables, as_category=True))
        if not factor.holds_column:
            raise ReplicateError(f"{factor.text!r} takes a column. Give its levels' scores with scores=.")
        level = yield from variables.level(name := factor.columns[0])
        values, given, kind = level.levels.table.to_series(), dict(self.scores).get(name), kind_in(variables, name)
        if given is None:
            warn_of_text_order(level, kind, "score")
            are_numbers = values.dtype.is_numeric() or (is_text(values) and Spelling.of([values]).is_padded)
            scores = as_numbers(values).tolist() if are_numbers else []
            if not are_numbers or scores != sorted(scores):  # a declared order overrules the size of the codes
                scores = list(range(1, len(values) + 1))
            return _Scored(factor.text, level, np.array(scores, dtype=np.float64))
        by_text = {level_text(key): score for key, score in given}
        for labels in (None, kind.labels):  # Codes come first, since scores may also be given for absent levels.
            texts = [text or "" for text in as_named(values, labels, by_text)]
            if by_text.keys() >= set(texts):
                return _Scored(factor.text, level, np.array([by_text[text] for text in texts], dtype=np.float64))
        raise ReplicateError(
            f"scores has none for the level {listing([each for each in texts if each not in by_text])} of {name!r}."
        )

    def _on_cells(self, grid: Grid, variables: Variables) -> Task[LoglinearCells]:
        matrix = yield from ModelMatrix.of(self.formula, variables, self._code)
        allowed = np.ones(grid.size, dtype=bool)
        axes = {level.name: (level, codes) for level, codes in zip(grid.levels, grid.codes, strict=True)}
        for zero in self.zeros:
            tests = [axes[name][1] == code_of(axes[name][0], value, kind_in(variables, name)) for name, value in zero]
            allowed &= ~np.all(tests, axis=0)
        if not allowed.any():
            raise ReplicateError("Every cell is a structural zero. Correct zeros=.")
        with one_thread(grid.size):
            return LoglinearCells(grid, matrix, allowed, grid.texts(variables.labels) if self.zeros else ())

    def compute(self, scope: Scope) -> Task[Outcome]:
        grid = Grid((yield from scope.levels(*self.columns)))
        if not grid.size:
            return no_result(scope, "no rows")
        cells, (counts, _) = yield from both(self._on_cells(grid, ScopeVariables(scope)), scope.table(grid.levels))
        if len(cells.matrix.names) < 2:
            return no_result(scope, "no fit: there is no coefficient")
        with one_thread(grid.size):
            return _coefficients(scope, cells, counts)


def _coefficients(scope: Scope, cells: LoglinearCells, counts: Quantity) -> Outcome:
    found = [cells.solve(table) for table in counts.estimate.T]
    solved = Solved.joined(found)
    estimate = times(solved.to_coefficients, solved.root.point).T
    notes = solved.notes(of_table=True)

    def refitted(tables: Floats, groups: Runs) -> Floats:
        """The coefficients of other tables. It adds notes on the tables that have none."""
        refits, moves = [], []
        for group, own in enumerate(found):
            refits.append(cells.refits(own, counts.estimate[:, group], tables[:, groups.span(group)]))
            moves.append(np.where(refits[-1].separated, np.nan, own.to_coefficients[0] @ refits[-1].moves.T))
        joined = Refits(*(np.concatenate([getattr(each, field.name) for each in refits]) for field in fields(Refits)))
        notes.extend(failure_notes(scope, joined, solved.fitted))
        return np.asarray(groups.repeat(estimate) + np.hstack(moves))

    def slopes(group: int) -> Floats:
        own, table = found[group], counts.estimate[:, group]
        return np.asarray(own.to_coefficients[0] @ own.root.basis.inverse[0] @ cells.scores(own, table).T / table.sum())

    value = counts.apply(refitted, slopes, estimate)
    names, terms = cells.matrix.names[1:], cells.matrix.terms[1:]
    return Outcome(value.undefined(solved.undefined.T), names, notes, formula_terms=terms, is_log_odds=True)


@entry_point
def loglinear(
    formula: str, *, scores: Mapping[str, Mapping[Any, float]] | None = None, zeros: Sequence[Mapping[str, Any]] = ()
) -> Model:
    """A log-linear model of the table that the formula's columns form. They are categories, and it has no response.

    Args:
        formula: The terms, such as "a * b + c". `score(a):score(b)` is a linear-by-linear term.
        scores: For some columns, a dict from each level to its score. By default a level's score is its value if that
            is a number, and else its rank.
        zeros: The cells that cannot occur, each as a dict of some columns' levels.

    Returns:
        A model, which `Survey.estimate` fits.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.loglinear("tenure * insured")).to_polars()["term"].to_list()[2:]
    ['insured[T.1]', 'tenure[T.own]:insured[T.1]', 'tenure[T.rent]:insured[T.1]']
    """
    parsed = parse_formula(formula, with_response=False)
    if not (parsed.has_intercept and parsed.terms):
        raise ReplicateError("A log-linear model has an intercept and at least one column. Write it like 'a + b'.")
    if not isinstance(zeros, list | tuple) or not all(isinstance(zero, Mapping) and zero for zero in zeros):
        raise ReplicateError(f"zeros takes a list of cells, such as [{{'sex': 1, 'pregnant': 1}}], not {zeros!r}.")
    scores = {} if scores is None else scores
    scored = [name for factor in parsed.factors if factor.wrapper == "score" for name in factor.columns]
    if not isinstance(scores, Mapping) or not all(
        name in scored
        and isinstance(own, Mapping)
        and all(is_number(each) and np.isfinite(each) for each in own.values())
        for name, own in scores.items()
    ):
        raise ReplicateError(f"scores takes {{column: {{level: number}}}} for columns in score(...), not {scores!r}.")
    if unknown := [name for zero in zeros for name in zero if name not in parsed.columns]:
        raise ReplicateError(f"zeros names {unknown[0]!r}, which is not in the formula {parsed.text!r}.")
    by_column = tuple((name, tuple(own.items())) for name, own in scores.items())
    return Loglinear("loglinear", parsed.columns, parsed, by_column, tuple(tuple(zero.items()) for zero in zeros))

"""Estimating equations from a user's Python function: Binder's (1983) in general, and Kott's for a mean function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, get_args

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats, Numbers, Packed, all_finite
from replicate.display.text import Sentence
from replicate.engines.local.products import frame_of, pieces
from replicate.engines.local.rows import Batch, LocalTerm
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, counted, first_line, is_number, require_choice
from replicate.formulas.blocks import INTERCEPT
from replicate.formulas.formula import Formula, parse_formula
from replicate.models.corrections import NEGLIGIBLE, without_stillness
from replicate.models.data import At
from replicate.models.equations import Equations, vary
from replicate.models.r_squared import LEAST_SQUARES
from replicate.models.regression import specify
from replicate.models.solver import Basis, Evaluation, Root, search
from replicate.options import KottForm
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.grid import rows_of
from replicate.statistics.levels import ScopeVariables
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.program import Program
from replicate.totals.requests import FunctionTotals, Task, ask
from replicate.totals.terms import HasValue, OfColumn, Term
from replicate.variances.given import Given
from replicate.variances.method import Quantity

ScoreFunction = Callable[[pl.DataFrame, Floats], Floats]  # of some rows and the parameters

_CHANGE = 3e-5  # of the scores over a difference, as a share of their spread
_MOST_TRIALS = 12
_MOST_ROUNDS, _MOST_STEPS = 5, 60
_SINGULAR = 1e-8  # of a scaled Jacobian, whose differences have about two more digits
ParameterFunction = Callable[[pl.DataFrame, Floats], Any]
Start = Sequence[float] | Mapping[str, float]


@dataclass(frozen=True, eq=False)
class _AllScores(LocalTerm):
    """Every row's scores at its group's point, as rows x equations."""

    equations: "FunctionEquations"
    point: Floats

    def children(self) -> tuple[Term, ...]:
        return (self.equations.scope.domain, *map(HasValue, self.equations.columns))

    def evaluate(self, batch: Batch) -> Numbers:
        own, scores = self.equations, np.zeros((batch.size, self.point.shape[1]))
        for group, rows in pieces(batch, own.scope.domain, all_finite(self.point), max(1, batch.size)):
            scores[rows] = own.function(frame_of(batch, own.columns, rows), self.point[group])
        return scores


@dataclass(frozen=True, eq=False)
class _Score(LocalTerm):
    scores: _AllScores
    place: int

    def children(self) -> tuple[Term, ...]:
        return self.scores.children()

    def evaluate(self, batch: Batch) -> Numbers:
        return np.asarray(batch.value(self.scores)[:, self.place])


def _unit_basis(matrix: Floats, spread: Floats) -> Basis:
    """Find the basis in which the scores have a spread of 1, and a unit of any parameter moves some score by 1."""
    rows = 1 / np.where(spread > 0, spread, 1)
    reach = np.abs(matrix * rows[:, :, None]).max(axis=1)
    identity = np.eye(spread.shape[1])
    return Basis(identity * rows[:, None], identity / np.where(reach > 0, reach, 1)[:, None])


def _is_singular(matrix: Floats) -> Flags:
    """Whatever the scales of the equations and of the parameters."""
    for axis in (2, 1) * 4:
        matrix = matrix / np.sqrt(np.abs(matrix).max(axis=axis, keepdims=True))
    values = np.linalg.svd(np.nan_to_num(matrix, posinf=0, neginf=0), compute_uv=False)
    singular: Flags = values[:, -1] <= _SINGULAR * values[:, 0]
    return singular


class FunctionEquations(Equations):
    """The engine is given each point followed by its group's steps for differences."""

    def __init__(
        self,
        scope: Scope,
        function: ScoreFunction,
        jacobian: ScoreFunction | None,
        columns: tuple[str, ...],
        count: int,
    ) -> None:
        self.scope, self.function, self.columns = scope, function, columns
        self._jacobian, self._count = jacobian, count
        self.draws, self.size = scope.method.groups, np.ones(len(scope.method.groups))
        self.spread = np.ones((len(self.size), count))  # the root mean square of each score
        self._steps = np.zeros_like(self.spread)

    def _differences(self, frame: pl.DataFrame, point: Floats, steps: Floats) -> Floats:
        """Differentiate the scores numerically, as rows x equations x parameters."""
        slopes = np.empty((frame.height, self._count, self._count))
        for place, step in enumerate(np.diag(np.maximum(steps, 1e-12 * np.abs(point)))):
            above, below = point + step, point - step
            slopes[:, :, place] = (self.function(frame, above) - self.function(frame, below)) / (above - below)[place]
        return slopes

    def _scores(self, frame: pl.DataFrame, given: Floats) -> Floats:
        return self.function(frame, given[: self._count])

    def _with_slopes(self, frame: pl.DataFrame, given: Floats) -> Floats:
        point, steps = np.split(given, 2)
        slopes = self._differences(frame, point, steps) if self._jacobian is None else self._jacobian(frame, point)
        return np.hstack([self.function(frame, point), slopes.reshape(frame.height, -1)])

    def _squares(self, frame: pl.DataFrame, given: Floats) -> Floats:
        return np.hstack([self._with_slopes(frame, given) ** 2, np.ones((frame.height, 1))])

    def _total(self, function: ScoreFunction, width: int, point: Floats, at: At) -> Task[Floats]:
        draws = None if at == At.SAMPLE else self.scope.method.draws
        given = Packed.of(np.hstack([point, self._steps[self.draws.index] if at == At.DRAWS else self._steps]))
        return ask(FunctionTotals(self.scope.domain, given, draws, at == At.START, function, self.columns, width))

    def totals(self, point: Floats, at: At, complete: bool) -> Task[Evaluation]:
        count = self._count
        if not complete:
            return Evaluation(None, (yield from self._total(self._scores, count, point, at)), None)
        found = yield from self._total(self._with_slopes, count * (count + 1), point, at)
        return Evaluation(None, found[:, :count], -found[:, count:].reshape(-1, count, count))

    def scores(self, point: Floats) -> list[Term]:
        whole = _AllScores(self, point)
        return [_Score(whole, place) for place in range(self._count)]

    def _measure(self, point: Floats, at_root: bool) -> Task[Floats]:
        """Find the scores' spread, and steps that are neither lost in rounding nor long enough to show curvature.

        Away from the root the spread says little, and a step need only clear the rounding. Gives the size of the
        terms whose difference each score is.
        """
        count, before = self._count, self._steps
        for _ in range(_MOST_TRIALS):
            squares = yield from self._total(self._squares, count * (count + 1) + 1, point, At.SAMPLE)
            self.size, sizes = squares[:, -1], np.sqrt(np.abs(squares[:, :-1] / squares[:, -1:]))
            self.spread, slopes = sizes[:, :count], sizes[:, count:].reshape(-1, count, count)
            terms: Floats = np.nan_to_num(slopes * np.abs(point)[:, None], posinf=0).max(axis=2)
            # An equation that holds in every row leaves only rounding in its scores.
            spread = np.where(self.spread > 1e-11 * terms, np.maximum(self.spread, 1e-8 * terms), terms)[:, :, None]
            change = (slopes / np.where(spread > 0, spread, 1)).max(axis=1) * self._steps
            wanted = np.clip(change, _CHANGE if at_root else 1e-10, _CHANGE)
            factor = np.where(np.isfinite(change), np.clip(wanted / change, 1e-4, 1e4), 1e-2)
            wrong = all_finite(self.spread)[:, None] & ((factor < 0.1) | (factor > 10))
            if self._jacobian is not None or not wrong.any():
                break
            self._steps = np.where(wrong, self._steps * factor, self._steps)
        # A parameter may have no effect here, as a power has none while its factor is 0.
        self._steps = np.where(change > 0, self._steps, before)
        return terms

    def solve(self, start: Floats) -> Task[tuple[Root, Flags]]:
        """Find the root, and mark where the Jacobian is singular.

        The scores show their scale only near the root, so the search starts anew there.
        """
        point = np.tile(start, (len(self.size), 1))
        self._steps = _CHANGE * np.maximum(np.abs(point), 1)
        for attempt in range(_MOST_ROUNDS):
            terms = yield from self._measure(point, at_root=attempt > 0)
            first = yield from self.evaluate(point)
            assert first.matrix is not None
            basis = _unit_basis(first.matrix, np.maximum(self.spread, 1e-4 * terms))
            root = yield from search(self.evaluate, point, first, basis, _MOST_STEPS)
            moving = (np.abs(root.point - point) > 1e-3 * np.einsum("gii->gi", basis.right)).any(axis=1)
            singular = (root.lost.any(axis=(1, 2)) | _is_singular(first.matrix)) & all_finite(first.score)
            point = root.point
            if attempt and not moving.any():
                break
        return replace(root, converged=root.converged & ~moving & ~singular), singular


def _called(function: ParameterFunction, what: str, frame: pl.DataFrame, point: Floats, *shape: int) -> Floats:
    """Call the user's function. Undefined arithmetic gives NaN, so that the solver takes a shorter Newton step."""
    wanted = (frame.height, *shape)
    try:
        values = function(frame.clone(), point.copy())
        is_columns = isinstance(values, list | tuple) and len(shape) == 1 and np.ndim(values[0])
        values = np.asarray(np.column_stack(values) if is_columns else values, dtype=np.float64)
    except ArithmeticError:
        return np.full(wanted, np.nan)
    except Exception as error:  # whatever a user's function raises
        raise ReplicateError(
            f"The {what} failed ({type(error).__name__}: {first_line(error)}). It is called with a Polars frame of "
            "some rows and a numpy array of the parameters."
        ) from error
    if values.shape != wanted and not (np.prod(shape) == 1 and values.shape == wanted[:1]):
        raise ReplicateError(f"The {what} must give an array of shape {wanted} for these rows, not {values.shape}.")
    return values.reshape(wanted)


@dataclass(frozen=True, repr=False)
class _OfFunction(Descriptive):
    function: ParameterFunction
    start: tuple[tuple[str, float], ...]

    has_value: ClassVar[type[OfColumn]] = HasValue
    refits: ClassVar[bool] = True

    def _solved(self, scope: Scope, equations: FunctionEquations) -> Task[Outcome]:
        root, singular = yield from equations.solve(np.array([value for _, value in self.start]))
        varied, names = (yield from vary(scope, equations, root)), [name for name, _ in self.start]
        value, rows = varied.parameters.undefined(~root.converged), (yield from scope.extent()).size
        independent = ((root.basis.inverse * equations.spread[:, None]) ** 2).sum(axis=2).T / rows
        value, still = without_stillness(scope, value, value.variance < NEGLIGIBLE * independent)
        weightless, failed = rows == 0, ~root.converged & ~singular & (rows > 0)
        exact = root.converged & (rows <= len(names))
        notes = [
            Note(weightless, "no fit: all the weights are 0", True),
            Note(failed, "no fit: no root was found, or a value is missing or infinite", True),
            Note(
                singular, "no fit: the Jacobian is singular, as with collinear terms, separation or a far start", True
            ),
            Note(exact, "no standard error: there are no more rows than parameters", True),
            still,
            *varied.notes,
        ]
        intercepts = [name == INTERCEPT for name in names]  # a user marks one by naming it so
        return Outcome(value.without_variance(exact), names, notes, formula_terms=names, intercepts=intercepts)


@dataclass(frozen=True, repr=False)
class EstimatingEquation(_OfFunction):
    jacobian: ParameterFunction | None

    @property
    def reads_every_column(self) -> bool:
        return not self.columns

    def _scores(self, frame: pl.DataFrame, point: Floats) -> Floats:
        return _called(self.function, "function", frame, point, len(point))

    def _slopes(self, frame: pl.DataFrame, point: Floats) -> Floats:
        assert self.jacobian is not None
        return _called(self.jacobian, "Jacobian", frame, point, len(point), len(point))

    def compute(self, scope: Scope) -> Task[Outcome]:
        assert scope.columns is not None
        slopes, columns = None if self.jacobian is None else self._slopes, self.columns or scope.columns.others()
        return self._solved(scope, FunctionEquations(scope, self._scores, slopes, columns, len(self.start)))


def _unstratified(outcome: Outcome) -> Outcome:
    """Replace the covariance by Kott's (5): the sum of the outer products of the PSUs' totals."""
    value, method, covariances = outcome.value, outcome.value.method, []
    for group in range(len(method.groups)):
        deviations = np.array([method.spread(term, group) for term in value.deviations])
        if (covariance := method.whole().unstratified_covariance(deviations)) is None:
            note = Note(np.array(True), "no standard error: Kott's form (5) needs variance='linearization'", True)
            blank = Quantity(method, value.estimate, np.full_like(value.deviations, np.nan), None)
            return replace(outcome, value=blank, notes=[*outcome.notes, note])
        covariances.append(covariance)
    return replace(outcome, value=Given.replacing(value, np.array(covariances)))


@dataclass(frozen=True, repr=False)
class Nonlinear(_OfFunction):
    """Kott's nonlinear regression, in which the user's function gives the mean."""

    formula: Formula
    stratified: bool

    def __repr__(self) -> str:
        return f"{self.name}({self.formula.text})"

    def _labels(self) -> tuple[str, str | None]:
        return self.name, self.formula.text

    def method_text(self) -> Sentence | None:
        return None if self.stratified else Sentence(f"{self!r} has Kott's variance without strata.")

    def compute(self, scope: Scope) -> Task[Outcome]:
        specification = yield from specify(self.formula, LEAST_SQUARES, ScopeVariables(scope))
        matrix, count = specification.matrix, len(self.start)
        if len(names := matrix.names[matrix.first :]) != count and (yield from scope.extent()).rows.any():
            raise ReplicateError(
                f"{self!r} has {counted(count, 'parameter')} and {counted(len(names), 'regressor')} "
                f"({', '.join(names)}). The residuals are made uncorrelated with each regressor, so give as many of "
                "one as of the other."
            )
        program = Program([specification.response.terms[0] - matrix.offset(), *matrix.features()[matrix.first :]])

        def scores(frame: pl.DataFrame, point: Floats) -> Floats:
            values = program.matrix(rows_of(frame))
            return np.asarray(values[1:] * (values[0] - _called(self.function, "mean function", frame, point))).T

        outcome = yield from self._solved(scope, FunctionEquations(scope, scores, None, self.columns, count))
        return outcome if self.stratified else _unstratified(outcome)


def _start(start: Start) -> tuple[tuple[str, float], ...]:
    if isinstance(start, Mapping):
        named = {str(name): value for name, value in start.items()}
    else:
        named = {f"b{place}": value for place, value in enumerate(np.array(start, dtype=object, ndmin=1))}
    if not named or not all(is_number(value) and np.isfinite(float(value)) for value in named.values()):
        raise ReplicateError(f"start takes a number for each parameter, as a list or a dict by name, not {start!r}.")
    return tuple((name, float(value)) for name, value in named.items())


def _require_function(function: object, what: str) -> None:
    if not callable(function):
        raise ReplicateError(f"{what} must be a function(frame, parameters), not a {type(function).__name__}.")


@entry_point
def estimating_equation(
    function: ParameterFunction,
    start: Start,
    *,
    columns: str | Sequence[str] | None = None,
    jacobian: ParameterFunction | None = None,
) -> Statistic:
    """The parameters at which the weighted totals of `function(frame, parameters)` are 0 (Binder 1983).

    Args:
        function: It is given some rows as a Polars frame and the parameters, and gives an array of rows x parameters,
            or a list of such columns. A row's values must depend on that row alone.
        start: A number for each parameter, in a list or by name.
        columns: If given, only these are read, and rows where one of them is missing are left out.
        jacobian: It is called like `function`, and gives the derivatives as rows x equations x parameters. By default
            they are found by differences.

    Returns:
        A statistic with one term for each parameter.

    >>> import numpy as np
    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> def scores(rows, b):
    ...     return np.log(rows["persons"].to_numpy() / b[0])
    >>> survey.estimate(rp.estimating_equation(scores, {"geometric mean": 2})).to_polars()["term"].to_list()
    ['geometric mean']
    """
    _require_function(function, "An estimating equation")
    if jacobian is not None:
        _require_function(jacobian, "jacobian")
    return EstimatingEquation("estimating_equation", as_names("columns", columns), function, _start(start), jacobian)


@entry_point
def nonlinear(
    formula: str,
    mean: ParameterFunction,
    start: Start,
    *,
    columns: str | Sequence[str] | None = None,
    form: KottForm = "stratified",
) -> Statistic:
    """Kott's nonlinear regression: the residuals from `mean(frame, parameters)` are uncorrelated with the regressors.

    Args:
        formula: The response, and one regressor for each parameter, the intercept included.
        mean: It is given some rows as a Polars frame and the parameters, and gives each row's mean.
        start: A number for each parameter, in a list or by name.
        columns: Any columns that `mean` reads beyond those of the formula.
        form: "stratified" gives the design's variance. "unstratified" sums squared PSU totals, ignoring strata.

    Returns:
        A statistic with one term for each parameter.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> curve = rp.nonlinear("income ~ persons", lambda rows, b: b[0] * rows["persons"].to_numpy() ** b[1], [3e4, 0.5])
    >>> survey.estimate(curve).to_polars()["term"].to_list()
    ['b0', 'b1']
    """
    _require_function(mean, "The mean")
    require_choice("form", form, get_args(KottForm))
    parsed = parse_formula(formula)
    names = tuple(dict.fromkeys([*parsed.columns, *as_names("columns", columns)]))
    return Nonlinear("nonlinear", names, mean, _start(start), parsed, form == "stratified")

"""Estimating equations from a user's function: Binder's (1983) in general, and Kott's for a nonlinear mean."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import polars as pl

from replicate.arrays import Floats, Numbers, Packed, all_finite
from replicate.engines.batch import Batch, LocalTerm
from replicate.engines.products import frame_of, pieces
from replicate.engines.program import Program
from replicate.engines.requests import FunctionTotals
from replicate.engines.terms import HasValue, OfColumn, Term
from replicate.errors import ReplicateError, as_names, first_line, is_number, require_choice
from replicate.models.coding import ScopeVariables
from replicate.models.data import At
from replicate.models.equations import Equations, vary
from replicate.models.formula import Formula, parse_formula
from replicate.models.r_squared import LEAST_SQUARES
from replicate.models.regression import specify
from replicate.models.solver import Basis, Evaluation, Root, search
from replicate.models.tables import rows_of
from replicate.results.notes import Note
from replicate.results.outcome import Outcome
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.scope import Scope
from replicate.statistics.steps import Steps, ask, at_once
from replicate.variances.given import Given

Function = Callable[[pl.DataFrame, Floats], Any]
Start = Sequence[float] | Mapping[str, float]


def _called(function: Function, what: str, frame: pl.DataFrame, point: Floats, *shape: int) -> Floats:
    """Rows x `shape`. Where the arithmetic is undefined, NaN, so that the solver takes a shorter step."""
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


@dataclass(frozen=True, eq=False)
class _Scores(LocalTerm):
    """Rows x equations, at each group's point; or with `of`, one equation."""

    equations: "FunctionEquations"
    point: Floats
    of: tuple["_Scores", int] | None = None

    def children(self) -> tuple[Term, ...]:
        return (self.equations.scope.domain, *map(HasValue, self.equations.columns))

    def evaluate(self, batch: Batch) -> Numbers:
        if self.of is not None:
            return np.asarray(batch.value(self.of[0])[:, self.of[1]])
        own, scores = self.equations, np.zeros((batch.size, self.point.shape[1]))
        for group, rows in pieces(batch, own.scope.domain, all_finite(self.point), max(1, batch.size)):
            scores[rows] = own.function(frame_of(batch, own.columns, rows), self.point[group])
        return scores


class FunctionEquations(Equations):
    def __init__(self, scope: Scope, function: Function, jacobian: Function | None, columns: tuple[str, ...]) -> None:
        self.scope, self.function, self._jacobian, self.columns = scope, function, jacobian, columns
        self.draws, self.size = scope.method.groups, np.ones(len(scope.method.groups))
        self.steps: Floats | None = None  # of each parameter, for differences

    def _slopes(self, frame: pl.DataFrame, point: Floats) -> Floats:
        if self._jacobian is not None:
            return self._jacobian(frame, point)  # type: ignore[no-any-return]
        steps = np.where(point != 0, 1e-5 * np.abs(point), 1e-7) if self.steps is None else self.steps
        slopes = np.empty((frame.height, len(point), len(point)))
        for place, step in enumerate(np.diag(np.maximum(steps, 1e-12 * np.abs(point)))):
            above, below = point + step, point - step
            slopes[:, :, place] = (self.function(frame, above) - self.function(frame, below)) / (above - below)[place]
        return slopes

    def _all(self, frame: pl.DataFrame, point: Floats) -> Floats:
        return np.hstack([self.function(frame, point), self._slopes(frame, point).reshape(frame.height, -1)])

    def _squares(self, frame: pl.DataFrame, point: Floats) -> Floats:
        return np.hstack([self.function(frame, point) ** 2, np.ones((frame.height, 1))])

    def _total(self, function: Function, width: int, point: Floats, at: At) -> Steps[Floats]:
        draws = None if at == At.SAMPLE else self.scope.method.draws
        return ask(
            FunctionTotals(self.scope.domain, Packed.of(point), draws, at == At.START, function, self.columns, width)
        )

    def totals(self, point: Floats, at: At, complete: bool) -> Steps[Evaluation]:
        count = point.shape[1]
        if not complete:
            return Evaluation(None, (yield from self._total(self.function, count, point, at)), None)
        found = yield from self._total(self._all, count * (count + 1), point, at)
        return Evaluation(None, found[:, :count], -found[:, count:].reshape(-1, count, count))

    def scores(self, point: Floats) -> list[Term]:
        whole = _Scores(self, point)
        return [_Scores(self, point, (whole, place)) for place in range(point.shape[1])]

    def solve(self, start: Floats) -> Steps[Root]:
        """Twice, since only near the root do the scores' sizes show what a small step is."""
        point = np.tile(start, (len(self.size), 1))
        for _ in range(2):
            squares = yield from self._total(self._squares, len(start) + 1, point, At.SAMPLE)
            self.size, spread = squares[:, -1], np.sqrt(squares[:, :-1] / squares[:, -1:])
            first = yield from self.evaluate(point)
            assert first.matrix is not None
            # An exact fit leaves only rounding in the scores.
            spread = np.maximum(spread, 1e-4 * np.abs(first.matrix * point[:, None]).max(axis=2))
            rows = 1 / np.where(spread > 0, spread, 1)
            reach = np.abs(first.matrix * rows[:, :, None]).max(axis=1)
            units = np.nan_to_num(1 / np.where(reach > 0, reach, 1), nan=1)
            identity = np.eye(len(start))
            root = yield from search(
                self.evaluate, point, first, Basis(identity * rows[:, None], identity * units[:, None])
            )
            point = np.where(root.converged[:, None], root.point, np.nan)
            if root.converged.any() and self.steps is None:
                self.steps = 1e-5 * np.maximum(
                    np.median(units[root.converged], axis=0), 1e-3 * np.median(np.abs(point[root.converged]), axis=0)
                )
        return root


@dataclass(frozen=True, repr=False)
class Estimating(Descriptive):
    function: Function
    jacobian: Function | None
    start: tuple[tuple[str, float], ...]
    every_column: bool
    formula: Formula | None = None  # Kott's: `function` is then the mean
    stratified: bool = True

    has_value: ClassVar[type[OfColumn]] = HasValue
    refits: ClassVar[bool] = True

    def __repr__(self) -> str:
        return super().__repr__() if self.formula is None else f"{self.name}({self.formula.text})"

    def _labels(self) -> tuple[str, str | None]:
        return super()._labels() if self.formula is None else (self.name, self.formula.text)

    @property
    def reads_every_column(self) -> bool:
        return self.every_column

    def _functions(self, scope: Scope) -> Steps[tuple[Function, Function | None]]:
        count, jacobian = len(self.start), self.jacobian
        if self.formula is None:
            slopes = jacobian and (lambda frame, point: _called(jacobian, "Jacobian", frame, point, count, count))
            return (
                yield from at_once(
                    (lambda frame, point: _called(self.function, "function", frame, point, count), slopes)
                )
            )
        specification = yield from specify(self.formula, LEAST_SQUARES, ScopeVariables(scope))
        matrix = specification.matrix
        if len(names := matrix.names[matrix.first :]) != count and (yield from scope.extent()).rows.any():
            raise ReplicateError(
                f"{self!r} has {count} parameters and {len(names)} regressors ({', '.join(names)}). The residuals are "
                "made uncorrelated with each regressor, so there must be as many of one as of the other."
            )
        program = Program([specification.response.terms[0] - matrix.offset(), *matrix.features()[matrix.first :]])

        def scores(frame: pl.DataFrame, point: Floats) -> Floats:
            values = program.matrix(rows_of(frame))
            return np.asarray(values[1:] * (values[0] - _called(self.function, "mean function", frame, point))).T

        return scores, None

    def compute(self, scope: Scope) -> Steps[Outcome]:
        assert scope.columns is not None
        columns = tuple(dict.fromkeys([*self.columns, *(scope.columns.others() if self.every_column else ())]))
        equations = FunctionEquations(scope, *(yield from self._functions(scope)), columns)
        root = yield from equations.solve(np.array([value for _, value in self.start]))
        singular = root.converged & root.lost.any(axis=(1, 2))
        varied = yield from vary(scope, equations, replace(root, converged=root.converged & ~singular))
        value, method, names = varied.parameters, scope.method, [name for name, _ in self.start]
        notes = [
            Note(~root.converged, "no fit: no root was found from the start, or a value is missing or infinite", True),
            Note(singular, "no fit: the Jacobian is singular, as with collinear terms or separation", True),
            *varied.notes,
        ]
        if not self.stratified:
            spreads = ([method.spread(row, group) for row in value.deviations] for group in range(len(method.groups)))
            found = [method.whole().unstratified_covariance(np.array(each)) for each in spreads]
            if found[0] is None:
                notes.append(Note(np.array(True), "no standard error: Kott's form (5) is a linearization", True))
                value = value.without_variance(np.ones(len(method.groups), dtype=bool))
            else:
                value = Given.quantity(value.estimate, np.array(found), method.name, method.label, method.notes)
        return Outcome(value.undefined(~root.converged | singular), names, notes, formula_terms=names)


def _start(start: Start) -> tuple[tuple[str, float], ...]:
    if isinstance(start, Mapping):
        pairs = [(str(name), value) for name, value in start.items()]
    else:
        values = list(start) if isinstance(start, list | tuple | np.ndarray) else [start]
        pairs = [(f"b{place}", value) for place, value in enumerate(values)]  # type: ignore[misc]
    if not pairs or not all(is_number(value) and np.isfinite(value) for _, value in pairs):
        raise ReplicateError(f"start takes a number for each parameter, as a list or a dict by name, not {start!r}.")
    return tuple((name, float(value)) for name, value in pairs)


def _require_function(function: object, what: str) -> None:
    if not callable(function):
        raise ReplicateError(f"{what} must be a function(frame, parameters), not a {type(function).__name__}.")


def estimating_equation(
    function: Function, start: Start, *, columns: str | Sequence[str] | None = None, jacobian: Function | None = None
) -> Statistic:
    """The parameters at which the weighted totals of `function(frame, parameters)` are 0 (Binder 1983).

    It is given some rows as a Polars frame, and gives an array of rows x parameters, or a list of such columns. A
    row's values must depend on that row alone. `start` has a number for each parameter, in a list or by name.
    `jacobian` gives rows x equations x parameters; by default it is found by differences. Name `columns` to read only
    those, and to leave out the rows where one of them is missing.

    >>> import numpy as np
    >>> def scores(rows, b):
    ...     return np.log(rows["persons"].to_numpy() / b[0])
    >>> survey.estimate(rp.estimating_equation(scores, {"geometric mean": 2})).to_polars()["term"].to_list()
    ['geometric mean']
    """
    _require_function(function, "An estimating equation")
    if jacobian is not None:
        _require_function(jacobian, "jacobian")
    names = as_names("columns", columns)
    return Estimating("estimating_equation", names, function, jacobian, _start(start), not names)


def nonlinear(
    formula: str, mean: Function, start: Start, *, columns: str | Sequence[str] | None = None, form: str = "stratified"
) -> Statistic:
    """Kott's nonlinear regression: the residuals from `mean(frame, parameters)` are uncorrelated with the regressors.

    The formula has one regressor for each parameter, the intercept included. `columns` names any others that the
    mean reads. `form="unstratified"` gives his variance (5), which ignores the strata, in place of (6).

    >>> curve = rp.nonlinear("income ~ persons", lambda rows, b: b[0] * rows["persons"].to_numpy() ** b[1], [3e4, 0.5])
    >>> survey.estimate(curve).to_polars()["term"].to_list()
    ['b0', 'b1']
    """
    _require_function(mean, "The mean")
    require_choice("form", form, ("stratified", "unstratified"))
    parsed = parse_formula(formula)
    names = tuple(dict.fromkeys([*parsed.columns, *as_names("columns", columns)]))
    return Estimating("nonlinear", names, mean, None, _start(start), False, parsed, form == "stratified")

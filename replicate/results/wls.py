"""Weighted least squares on estimates whose covariance may be singular (Rao, Kumar and Roberts 1989, section 2).

Their (2.2) to (2.6) use one generalized inverse among many. All give what is computed here: the residuals are exactly 0
in the directions that have no variance, and as small as can be in the others.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import polars as pl

from replicate.arrays import Floats, Integers
from replicate.columns.kinds import Kind
from replicate.columns.numbers import is_text, values_of
from replicate.errors import ReplicateError, is_number, listing, require_choice, require_flag
from replicate.formulas.formula import parse_formula
from replicate.io.source import FrameSource
from replicate.options import WlsLink
from replicate.results.functions import Differentiable
from replicate.results.wald import blocks_of
from replicate.statistics.outcome import Unscaled, are_shares
from replicate.variances.links import LINKS, Link

Curve = Callable[[Floats], tuple[Floats, Floats]]  # from parameters to the model's values and their slopes


@dataclass(frozen=True)
class DesignMatrix:
    values: Floats
    names: list[str]  # of the coefficients
    terms: list[str]  # what each is tested with
    text: str | None = None


def _of_formula(text: str, source: FrameSource) -> DesignMatrix:
    from replicate.formulas.frame_matrix import FrameMatrix

    if "~" in text.lstrip("~").partition("(")[0].partition("`")[0]:
        raise ReplicateError(
            f"Cannot read the formula {text!r}: the estimates are the response, so it takes none. "
            "Write it like 'a + b'."
        )
    formula, labels = parse_formula(text, with_response=False), source.frame
    if labels.schema.get("overall") == pl.Boolean and labels.get_column("overall").any():
        raise ReplicateError(
            "The overall rows are made of the groups' rows, and would distort a fit to them. Estimate without overall=."
        )
    kinds = {}
    for name in formula.columns:
        if name not in labels.columns:
            raise ReplicateError(f"The rows have no label {name!r}. Theirs are {listing(labels.columns, 20)}.")
        column = labels.get_column(name).alias("label")
        if column.has_nulls():
            raise ReplicateError(
                f"{name!r} is null in {column.null_count():,} of the rows. Leave out missing values with where=."
            )
        if not column.dtype.is_numeric():
            # The rows' own order keeps the first code as the reference level, even where labels are shown.
            kinds[name] = Kind(order=tuple(column.unique(maintain_order=True)), is_category=not is_text(column))
    matrix = FrameMatrix.of(formula, source.described(kinds))
    return DesignMatrix(matrix.values(labels), matrix.names, matrix.terms, text)


def _of_numbers(given: Any) -> DesignMatrix:
    named = given if isinstance(given, Mapping) else None
    if hasattr(given, "columns") and hasattr(given, "shape"):
        named = {name: given[name] for name in given.columns}
    try:
        values = np.array(given, np.float64) if named is None else np.array(list(named.values()), np.float64).T
    except (TypeError, ValueError, OverflowError):
        values = np.zeros((0, 0))
    values = values[:, None] if values.ndim == 1 else values if values.ndim == 2 else np.zeros((0, 0))
    names = [f"b{place + 1}" for place in range(values.shape[1])] if named is None else list(map(str, named))
    return DesignMatrix(values, names, names)


def design_matrix(given: Any, labels: FrameSource, rows: int) -> DesignMatrix:
    if isinstance(given, str) and rows != labels.frame.height:
        raise ReplicateError(
            f"A formula needs one value for each of the {labels.frame.height:,} rows, and the function gives {rows:,}. "
            "Give a matrix."
        )
    found = _of_formula(given.strip(), labels) if isinstance(given, str) else _of_numbers(given)
    if len(found.values) != rows or not found.values.size or not np.isfinite(found.values).all():
        raise ReplicateError(
            f"The design must have a row of finite numbers for each of the {rows:,} values. Give a formula, a matrix, "
            "a dict of columns by name, or a function with start=."
        )
    return found


class NoFitError(Exception):
    """The estimates do not allow the fit. The message is the note of its rows."""


def scale_of(covariance: Floats) -> Floats:
    errors = np.sqrt(np.abs(np.diag(covariance)))
    return np.where(errors > 1e-12 * errors.max(), errors, errors.max() or 1.0)


def split(columns: Floats, tolerance: float = 1e-7) -> tuple[Floats, Floats]:
    """Orthonormal bases of the columns' span and of the rest."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0])
    rank = int((sizes > tolerance).sum())
    return basis[:, :rank], basis[:, rank:]


def constrained(covariance: Floats, constraints: Floats) -> Floats:
    """With no variance at all along the constraints (rows x constraints), where rounding may have left some."""
    scale = scale_of(covariance)
    _, free = split(constraints * (scale * (np.diag(covariance) > 0))[:, None])
    projection = scale[:, None] * (free @ free.T) / scale
    return np.asarray(projection @ covariance @ projection.T)


@dataclass(frozen=True)
class Metric:
    covariance: Floats
    scale: Floats
    whitening: Floats  # rank x rows: combinations with variance 1 and no correlation
    fixed: Floats  # constraints x rows: combinations with no variance

    @classmethod
    def of(cls, covariance: Floats) -> "Metric":
        scale = scale_of(covariance)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        free = values > 1e-10 * max(values[-1], 0)
        return cls(covariance, scale, (vectors[:, free] / np.sqrt(values[free])).T / scale, vectors[:, ~free].T / scale)

    def identifies(self, slopes: Floats) -> bool:
        return bool(split(slopes / self.scale[:, None], 1e-9)[0].shape[1] == slopes.shape[1])

    def solve(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The matrix that takes values to coefficients, and the independent contrasts that the model sets to 0."""
        basis, triangle = np.linalg.qr(slopes / self.scale[:, None])
        basis = basis * self.scale[:, None]
        left, sizes, right = np.linalg.svd(self.fixed @ basis)
        bound = int((sizes > 1e-6).sum())  # how many coefficients the constraints settle
        settled = (right[:bound].T / sizes[:bound]) @ left[:, :bound].T @ self.fixed
        rest, free = self.whitening - self.whitening @ basis @ settled, right[bound:].T
        directions, upper = np.linalg.qr(self.whitening @ basis @ free, mode="complete")
        count = free.shape[1]
        chosen = free @ np.linalg.solve(upper[:count], directions[:, :count].T @ rest)
        return np.linalg.solve(triangle, settled + chosen), directions[:, count:].T @ rest

    def holds(self, values: Floats, fitted: Floats) -> bool:
        """Whether a fit keeps the constraints."""
        slack = 1e-4 + 1e-9 * np.abs(self.fixed) @ np.abs(values)
        return bool((np.abs(self.fixed @ (values - fitted)) <= slack).all())

    def search(self, values: Floats, curve: Curve, start: Floats) -> Floats:
        """By Gauss and Newton. A step is halved until the one that would follow it is shorter."""
        point, (fitted, slopes) = start, curve(start)
        for _ in range(500):
            if not (np.isfinite(fitted).all() and np.isfinite(slopes).all() and self.identifies(slopes)):
                break
            solver = self.solve(slopes)[0]
            step = solver @ (values - fitted)
            to_length = slopes / self.scale[:, None]
            length = np.linalg.norm(to_length @ step)
            if length < 1e-7 + 1e-11 * np.linalg.norm(values / self.scale):
                return np.asarray(point + step)
            for share in 0.5 ** np.arange(30):
                fitted, slopes = curve(point + share * step)
                if np.linalg.norm(to_length @ (solver @ (values - fitted))) < (1 - share / 4) * length:
                    break
            else:
                break
            point = point + share * step
        raise NoFitError("the search does not converge")


@dataclass(frozen=True)
class Solution:
    """Each matrix is a derivative in the estimates, so it takes their covariance to that of its own values."""

    coefficients: Floats
    to_coefficients: Floats
    fitted: Floats
    to_fitted: Floats
    residuals: Floats
    to_residuals: Floats
    contrasts: Floats  # those that the model sets to 0, with variance 1 and no correlation
    covariance: Floats  # of the estimates
    rank: int


def _start(start: Any) -> tuple[list[str], Floats]:
    values = list(start.values() if isinstance(start, Mapping) else start) if np.iterable(start) else []
    if not values or not all(is_number(each) and np.isfinite(each) for each in values):
        raise ReplicateError(f"A function of parameters needs start=, a dict or a list of numbers, not {start!r}.")
    names = list(map(str, start)) if isinstance(start, Mapping) else [f"b{at + 1}" for at in range(len(values))]
    return names, np.array(values, np.float64)


class Problem:
    """link(estimates) = model(coefficients) + error, with its arguments checked."""

    def __init__(
        self, rows: pl.DataFrame, labels: FrameSource, model: Any, link: Any, start: Any, smoothed: bool
    ) -> None:
        self._rows, self._smoothed = rows, smoothed
        self._values, self._errors = values_of(rows, "estimate"), values_of(rows, "se")
        require_flag("smoothed", smoothed)
        self.link: Link | Differentiable
        if callable(link):
            self.link = Differentiable.tried(link, self._values, f"link needs a function of {rows.height:,} estimates")
        else:
            require_choice("link", link, get_args(WlsLink))
            self.link = LINKS[link]
        if smoothed and callable(link):
            raise ReplicateError(
                "The smoothed estimator needs the link's inverse. Name a link, or give the model of the estimates "
                "themselves as a function, with start=, which comes to the same."
            )
        self.size = len(self.link.names) if isinstance(self.link, Differentiable) else rows.height
        self._model: Floats | Differentiable
        if callable(model):
            (self.names, self._start), self.text = _start(start), None
            self.terms = self.names
            self._model = Differentiable.tried(
                model, self._start, f"The model needs an array of {len(self.names)} numbers"
            )
            if len(self._model.names) != self.size:
                raise ReplicateError(f"The model gives {len(self._model.names):,} values. It must give {self.size:,}.")
        elif start is not None:
            raise ReplicateError("start= is for a model that is a function of its parameters. Leave it out.")
        else:
            matrix = design_matrix(model, labels, self.size)
            self._model, self.names, self.terms, self.text = matrix.values, matrix.names, matrix.terms, matrix.text
            self._start = np.zeros(len(self.names))

    def _linked(self, values: Floats) -> tuple[Floats, Floats]:
        if isinstance(self.link, Differentiable):
            return self.link(values), self.link.jacobian(values, self._errors)
        return self.link.forth(values), np.diag(self.link.slope(values))

    def _curve(self, point: Floats) -> tuple[Floats, Floats]:
        if not isinstance(self._model, Differentiable):
            return self._model @ point, self._model
        sizes = np.maximum(np.abs(point), 0.01 * np.where(self._start == 0, 1, np.abs(self._start)))
        return self._model(point), self._model.jacobian(point, 0.01 * sizes)

    def _unlinked(self, point: Floats) -> tuple[Floats, Floats]:
        """The model on the estimates' own scale, if the link has an inverse."""
        fitted, slopes = self._curve(point)
        if isinstance(self.link, Differentiable):
            return fitted, slopes
        return self.link.back(fitted), slopes / self.link.slope(self.link.back(fitted))[:, None]

    def used(self) -> Integers:
        """The rows that the link reads."""
        if not isinstance(self.link, Differentiable):
            return np.arange(self.size)
        return np.flatnonzero(self._linked(self._values)[1].any(axis=0))

    def _constraints(self, given: Any, covariance: Floats) -> Floats:
        """Rows x constraints: those that are given, and the sums of shares."""
        count, is_share = len(self._values), are_shares(self._rows)
        sums = np.array([np.isin(np.arange(count), block) for block in blocks_of(self._rows)], np.float64)
        try:
            own = np.zeros((0, count)) if given is None else np.array(given, np.float64, ndmin=2)
        except (TypeError, ValueError, OverflowError):
            own = np.zeros((0, 0))
        if own.shape[1:] != (count,) or not np.isfinite(own).all():
            raise ReplicateError(f"constraints takes, for each, a list of {count:,} numbers: one for each row.")
        matrix = np.vstack([own, sums[sums @ ~is_share == 0]])
        varies = np.einsum("ki,ij,kj->k", matrix, covariance, matrix) > 0.01 * matrix**2 @ np.diag(covariance)
        if varies[: len(own)].any():
            raise ReplicateError(
                f"Constraint {np.argmax(varies) + 1} has a sampling variance, so the design does not fix it. Correct "
                "it, or test it with wald."
            )
        return np.asarray(matrix[~varies].T)

    def _require_steady(self, metric: Metric, jacobian: Floats, known: Floats, given: bool, df: float) -> None:
        """A covariance is singular too where there is little to estimate it from, and that must constrain nothing."""
        rank, errors = len(metric.whitening), metric.scale[:, None]
        free = split(known * np.nan_to_num(self._errors)[:, None])[1] * np.nan_to_num(self._errors)[:, None]
        expected = int((np.linalg.svd(jacobian @ free / errors, compute_uv=False) > 1e-6).sum())
        is_share = are_shares(self._rows)
        at_edge = is_share & np.isin(Unscaled(self._rows).estimate, (0, 1)) & jacobian.any(axis=0)
        if rank > df or (rank < expected and rank >= df):
            raise NoFitError(f"the covariance of {expected} free values has only {df:g} degrees of freedom")
        if (np.diag(metric.covariance) == 0).any() and (at_edge.any() or not given):
            raise NoFitError("a value shows no sampling variance, as in an empty cell")
        if rank < expected and given:
            raise NoFitError("the covariance is singular beyond the constraints")
        # The rows of a small domain span no more dimensions than it has degrees of freedom.
        own_df, bound = values_of(self._rows, "df"), np.abs(metric.fixed @ jacobian).sum(axis=0) * self._errors > 1e-6
        for block in blocks_of(self._rows) if rank < expected else ():
            if bound[block].any() and own_df[block].max() < len(block) - known[block].any():
                raise NoFitError("a group has too few PSUs for the covariance of its rows")

    def _require_absorbed(self, metric: Metric, jacobian: Floats, covariance: Floats, slopes: Floats) -> None:
        """Under a link the constraints move with the estimates, and would feign precision if the model lacked X0."""
        moved = covariance @ (np.cos(np.arange(len(covariance))) / np.where(self._errors > 0, self._errors, np.inf))
        moved *= 0.1 / np.nanmax(np.abs(moved) / np.where(self._errors > 0, self._errors, np.inf))
        shifted = metric.fixed @ np.nan_to_num(self._linked(self._values + moved)[1])
        if np.trace(shifted @ covariance @ shifted.T) < 1e-12:
            return
        if self.size == len(covariance):
            constraints = split((metric.fixed @ jacobian).T)[0]
            if np.abs(split(slopes)[1].T @ constraints).max(initial=0) < 1e-5:
                return
        raise ReplicateError(
            "The estimates are constrained, as shares are to sum to 1, and under this link the model needs a constant "
            "for each constraint. Add an intercept and the groups' own terms, or use a function that leaves out the "
            "redundant values."
        )

    def solve(self, covariance: Floats, df: float, constraints: Any) -> Solution:
        known = self._constraints(constraints, covariance)
        covariance = constrained(covariance, known) if constraints is not None else covariance
        (target, jacobian), slopes = self._linked(self._values), self._curve(self._start)[1]
        if not np.isfinite(self._errors[jacobian.any(axis=0)]).all():
            raise NoFitError("it uses a row that has no standard error")
        if not (np.isfinite(target).all() and np.isfinite(jacobian).all()):
            raise NoFitError("the link is undefined at an estimate, as the log is in an empty cell")
        metric = Metric.of(jacobian @ covariance @ jacobian.T)
        self._require_steady(metric, jacobian, known, constraints is not None, df)
        if not np.isfinite(slopes).all():
            raise ReplicateError("The model is not finite at start=. Give other values.")
        if not metric.identifies(slopes):
            extra = next(at for at in range(len(self.names)) if not metric.identifies(slopes[:, : at + 1]))
            way_out = "Give other starting values, or take it out" if callable(self._model) else "Take out a term"
            raise ReplicateError(
                f"{listing(self.names[extra : extra + 1])} adds nothing to those before it. {way_out}."
            )
        if len(metric.fixed):
            self._require_absorbed(metric, jacobian, covariance, slopes)
        point = metric.search(target, self._curve, self._start)
        fitted, slopes = self._curve(point)
        if not metric.holds(target, fitted):
            raise ReplicateError(
                "The model cannot keep the constraints, such as that shares sum to 1. Add an intercept."
            )
        solver, contrasts = metric.solve(slopes)
        to_coefficients = solver @ jacobian
        if self._smoothed:
            # The smoothed fit takes Gauss-Newton steps on the estimates' own scale, and has their covariance.
            own = Metric.of(covariance)
            point = own.search(self._values, self._unlinked, point)
            to_coefficients = own.solve(self._unlinked(point)[1])[0]
        values, slopes = self._unlinked(point)
        observed, to_observed = (
            (target, jacobian) if isinstance(self.link, Differentiable) else (self._values, np.eye(self.size))
        )
        # A model with a coefficient for each free value gives the estimates back, but for rounding.
        values, to_fitted = (values, slopes @ to_coefficients) if len(contrasts) else (observed, to_observed)
        return Solution(
            *(point, to_coefficients, values, to_fitted, observed - values, to_observed - to_fitted),
            *(contrasts @ (target - fitted), covariance, len(metric.whitening)),
        )


def labelled(statistic: str, variable: str | None, terms: Sequence[str | None]) -> pl.DataFrame:
    columns = {"statistic": [statistic] * len(terms), "variable": [variable] * len(terms), "term": terms}
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))

"""Post-stratification, raking and calibration: one step, with a choice of distance."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_flag, as_names, is_number, require_name
from replicate.options import DistanceName
from replicate.results.estimates import Estimates
from replicate.weighting.base import Solution, Step, WeightState
from replicate.weighting.capping import CappedRaking
from replicate.weighting.control_tables import ControlTable
from replicate.weighting.controls import Margin, Targets, reconcile
from replicate.weighting.estimated_controls import read_estimates
from replicate.weighting.households import HouseholdCalibrating
from replicate.weighting.solver import Calibrating, Distance


@dataclass(frozen=True, repr=False)
class Calibration(Step):
    name: str
    margins: tuple[Margin, ...]
    totals: tuple[tuple[str, float], ...]  # of numeric columns
    are_shares: bool
    distance: Distance
    # As given, with the argument `shares`, if some margins are tables whose columns the survey has yet to settle.
    unsettled: tuple[tuple[Margin | ControlTable, ...], bool | None] | None = field(default=None, compare=False)
    equal_within: tuple[str, ...] = ()
    cap: float | None = None
    # A root of the covariance of estimated controls, with a row for each level of the margins and then each total.
    errors: tuple[tuple[float, ...], ...] | None = None

    def __repr__(self) -> str:
        parts = [*(margin.name for margin in self.margins), *(name for name, _ in self.totals)]
        if self.name == "calibrate":
            parts.append(f"distance={self.distance.name}")
        if self.distance.is_bounded:
            parts.append("bounds=({:g}, {:g})".format(*self.distance.bounds))
        if self.equal_within:
            parts.append(f"equal_within={' x '.join(self.equal_within)}")
        if self.cap is not None:
            parts.append(f"cap={self.cap:g}")
        if self.errors is not None:
            parts.append("estimated controls")
        return f"{self.name}({', '.join(parts)})"

    @property
    def _columns(self) -> tuple[str, ...]:
        return (*(name for margin in self.margins for name in margin.columns), *dict(self.totals), *self.equal_within)

    def _beside(self, names: Sequence[str]) -> Step:
        if self.unsettled is None:
            return self
        margins, are_shares = _read(*self.unsettled, lambda table: table.beside(names))
        return replace(self, margins=margins, are_shares=are_shares, unsettled=None)

    def _renamed(self, names: Mapping[str, str]) -> Step:
        margins = tuple(replace(each, columns=tuple(names[name] for name in each.columns)) for each in self.margins)
        totals = tuple((names[name], total) for name, total in self.totals)
        return replace(
            self, margins=margins, totals=totals, equal_within=tuple(names[name] for name in self.equal_within)
        )

    def _stored(self) -> dict[str, Any]:
        low, high = self.distance.bounds
        return {
            "step": self.name,
            "margins": [
                {"columns": list(margin.columns), "controls": [[*key, amount] for key, amount in margin.controls]}
                for margin in self.margins
            ],
            "totals": dict(self.totals),
            "shares": self.are_shares,
            "distance": self.distance.name,
            "bounds": [low, high if math.isfinite(high) else "inf"] if self.distance.is_bounded else None,
            **({"equal_within": list(self.equal_within)} if self.equal_within else {}),
            **({} if self.cap is None else {"cap": self.cap}),
            **({} if self.errors is None else {"errors": list(map(list, self.errors))}),
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Step:
        margins = [
            Margin.of(each["columns"], {tuple(row[:-1]): row[-1] for row in each["controls"]})
            for each in stored["margins"]
        ]
        distance = Distance.of(stored["distance"], stored["bounds"] and list(map(float, stored["bounds"])))
        totals = tuple(stored["totals"].items())
        if not all(is_number(total) and math.isfinite(total) for _, total in totals):
            raise ValueError("a control total is not a number")
        step = cls(stored["step"], tuple(margins), totals, as_flag("shares", stored["shares"]), distance)
        if "errors" in stored:
            errors = np.array(stored["errors"], dtype=np.float64)
            count = sum(len(margin.controls) for margin in margins) + len(totals)
            if errors.ndim != 2 or len(errors) != count or not np.isfinite(errors).all():
                raise ValueError("the errors do not fit the controls")
            step = replace(step, errors=tuple(map(tuple, errors.tolist())))
        return step._restricted(stored.get("equal_within"), stored.get("cap"))

    def _restricted(self, equal_within: object, cap: float | None) -> "Calibration":
        columns = as_names("equal_within", equal_within)
        if cap is not None and not (is_number(cap) and 0 < cap < math.inf):
            raise ReplicateError(f"cap is the greatest weight, and takes a positive number, not {cap!r}.")
        if cap is not None and columns:
            raise ReplicateError(
                "cap and equal_within do not work together. To limit the factors of households, use calibrate with "
                "distance='raking' and bounds."
            )
        return replace(self, equal_within=columns, cap=None if cap is None else float(cap))

    def _solve(self, state: WeightState) -> Solution:
        errors = None if self.errors is None else np.array(self.errors)
        targets = Targets(
            repr(self), state, self.margins, dict(self.totals), self.are_shares, errors, self.equal_within
        )
        if self.equal_within:
            return HouseholdCalibrating(repr(self), targets, self.distance, self.equal_within).solve()
        if self.cap is not None:
            return CappedRaking(repr(self), targets, self.cap).solve()
        return Calibrating(repr(self), targets, self.distance).solve()


def _read(
    given: Sequence[Margin | ControlTable], shares: bool | None, reading: Callable[[ControlTable], pl.DataFrame]
) -> tuple[tuple[Margin, ...], bool]:
    return reconcile([each if isinstance(each, Margin) else Margin.of_frame(reading(each)) for each in given], shares)


def _with_tables(given: Sequence[Margin | ControlTable], shares: bool | None) -> tuple[tuple[Margin, ...], bool]:
    """A first reading, so that a fault is told at once. Its warnings wait for the reading that counts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _read(given, shares, ControlTable.rearranged)
        except ReplicateError as error:
            try:
                return _read(given, shares, ControlTable.in_order)
            except ReplicateError:
                raise error from None


def _to_estimates(name: str, estimates: Estimates, shares: bool | None, distance: Distance) -> Calibration:
    found = read_estimates(estimates)
    if shares is not None:
        raise ReplicateError("Estimated proportions are shares, and estimated counts are totals. Leave out shares.")
    if found.totals and name != "calibrate":
        raise ReplicateError(f"{name} takes margins only. For the totals of numeric columns, use calibrate.")
    margins, are_shares = reconcile([Margin.of(*each) for each in found.margins.items()], found.are_shares)
    errors = tuple(map(tuple, found.errors.tolist()))
    return Calibration(name, margins, tuple(found.totals.items()), are_shares, distance, errors=errors)


def _calibration(name: str, controls: Any, shares: bool | None, distance: Distance) -> Calibration:
    if isinstance(controls, Estimates):
        return _to_estimates(name, controls, shares, distance)
    parts = (
        controls.values() if isinstance(controls, Mapping) else controls if isinstance(controls, list | tuple) else ()
    )
    if any(isinstance(each, Estimates) for each in parts):
        raise ReplicateError(
            "Estimated controls need their joint covariance. Estimate them all in one call, and give that result "
            "alone to rake or calibrate."
        )
    margins, totals = list[Margin | ControlTable](), []
    if isinstance(controls, Mapping):
        for names, given in controls.items():
            if name == "calibrate" and is_number(given):
                if math.isinf(given):
                    raise ReplicateError(f"The control total of {names!r} is {given!r}. Give a finite number.")
                totals.append((require_name("A control total", names), float(given)))
            else:
                margins.append(given if isinstance(given, ControlTable) else Margin.of(names, given))
    else:
        margins = [ControlTable.of(each) for each in (controls if isinstance(controls, list | tuple) else [controls])]
    if not margins and not totals:
        raise ReplicateError(f"{name} needs controls, such as {{'sex': {{1: 4900, 2: 5100}}}}.")
    has_tables = any(isinstance(each, ControlTable) for each in margins)
    reconciled, are_shares = (
        _with_tables(margins, shares) if has_tables else _read(margins, shares, ControlTable.in_order)
    )
    unsettled = (tuple(margins), shares) if has_tables else None
    return Calibration(name, reconciled, tuple(totals), are_shares, distance, unsettled)


@entry_point
def poststratify(x: str | Sequence[str], controls: Any, *, shares: bool | None = None) -> Step:
    """Scale the weights in each level of a column, or of several together, to a known total.

    Args:
        x: The column, or several.
        controls: A dict from each level (a tuple, for several columns) to its total, or a frame with those columns and
            one of totals.
        shares: Whether the controls are shares, which leave the sum of the weights as it is. By default they are if
            they sum to 1. True takes any numbers as shares, percentages too.

    Returns:
        A step for `Survey.adjust`.

    >>> import polars as pl
    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> known = rp.poststratify("tenure", {"own": 90_000, "rent": 52_000, "other": 8_000})
    >>> survey.adjust(known).estimate(rp.count()).to_polars().select(pl.col("estimate").round(6), "se").row(0)
    (150000.0, 0.0)
    """
    return _calibration("poststratify", {as_names("x", x): controls}, shares, Distance("raking"))


@entry_point
def rake(
    margins: Any,
    *,
    shares: bool | None = None,
    equal_within: str | Sequence[str] | None = None,
    cap: float | None = None,
) -> Step:
    """Scale the weights until they meet several margins at once.

    Args:
        margins: A dict from each column, or tuple of columns, to its controls as for `poststratify`. Or a list of
            frames, each with a margin's columns and then its totals. Or another survey's `Estimates` of counts or
            proportions, whose sampling error then enters the standard errors.
        shares: Whether the margins are shares, as for `poststratify`. Shares are scaled to the margins that are totals.
        equal_within: The columns that identify a household, all of whose rows get one weight.
        cap: The greatest weight. The margins are met all the same.

    Returns:
        A step for `Survey.adjust`.

    >>> import replicate as rp
    >>> rp.rake({"tenure": {"own": 0.6, "rent": 0.35, "other": 0.05}, "insured": {0: 50_000, 1: 100_000}})
    rake(tenure, insured)
    """
    return _calibration("rake", margins, shares, Distance("raking"))._restricted(equal_within, cap)


@entry_point
def calibrate(
    controls: Any,
    distance: DistanceName = "linear",
    bounds: Sequence[float] | None = None,
    *,
    shares: bool | None = None,
    equal_within: str | Sequence[str] | None = None,
) -> Step:
    """Change the weights as little as possible, so that they meet margins and the totals of numeric columns.

    Args:
        controls: Margins as for `rake`. The dict may also map a numeric column to its total, and `Estimates` may
            also hold totals.
        distance: How the change is measured: "linear", "raking" or "logit".
        bounds: The least and the greatest factor. "logit" needs them, and nears them smoothly.
        shares: Whether the margins are shares, as for `poststratify`.
        equal_within: The columns that identify a household, all of whose rows get one weight.

    Returns:
        A step for `Survey.adjust`.

    >>> import replicate as rp
    >>> known = {"tenure": {"own": 90_000, "rent": 52_000, "other": 8_000}, "persons": 365_000}
    >>> rp.calibrate(known, distance="logit", bounds=(0.5, 2))
    calibrate(tenure, persons, distance=logit, bounds=(0.5, 2))
    """
    return _calibration("calibrate", controls, shares, Distance.of(distance, bounds))._restricted(equal_within, None)

"""The distances of Deville and Särndal (1992), each as its factor F(u), where u is linear in the control variables."""

import math
from dataclasses import dataclass
from typing import Any

from replicate.engines.terms import ONE, Term, apply
from replicate.errors import ReplicateError, is_number, require_choice

_UNBOUNDED = (-math.inf, math.inf)
_LARGEST_EXPONENT = 200.0  # a row without weight may have any u, and 0 times its factor must stay 0


@dataclass(frozen=True)
class Distance:
    name: str
    bounds: tuple[float, float] = _UNBOUNDED

    @classmethod
    def of(cls, name: str, bounds: Any) -> "Distance":
        require_choice("distance", name, ("linear", "raking", "logit"))
        if bounds is None and name != "logit":
            return cls(name)
        pair = tuple(bounds) if isinstance(bounds, list | tuple) else ()
        if not (len(pair) == 2 and all(map(is_number, pair)) and 0 <= pair[0] < 1 < pair[1]):
            raise ReplicateError(
                f"bounds takes the least and the greatest factor, with 0 <= least < 1 < greatest, such as (0.5, 2), "
                f"not {bounds!r}."
            )
        if name == "logit" and math.isinf(pair[1]):
            raise ReplicateError("The logit distance needs a finite upper bound. For none, use distance='raking'.")
        return cls(name, (float(pair[0]), float(pair[1])))

    @property
    def is_bounded(self) -> bool:
        return self.bounds != _UNBOUNDED

    def factor(self, u: Term) -> Term:
        return self.at(u)[1]

    def is_held(self, u: Term) -> Term:
        """Whether the factor is at a bound. Logit factors never quite are, so within 1% of their range counts."""
        (low, high), factor = self.bounds, self.factor(u)
        near = 0.01 * (high - low) if self.name == "logit" else 1e-12
        return factor <= low + near if math.isinf(high) else (factor <= low + near) | (factor > high - near)

    def _logit(self, u: Term) -> tuple[Term, Term, Term]:
        low, high = self.bounds
        steepness = (high - low) / ((1 - low) * (high - 1))
        free = u * steepness + math.log((1 - low) / (high - 1))
        held = free.between(-50, 50)
        odds = apply("exp", held)
        share = odds / (odds + 1)
        integral = low * u + (apply("log", odds + 1) + share * (free - held)) * ((high - low) / steepness)
        return integral, low + share * (high - low), share / (odds + 1) * ((high - low) * steepness)

    def at(self, u: Term) -> tuple[Term, Term, Term]:
        """The integral of F, F itself, and its slope."""
        if self.name == "logit":
            return self._logit(u)
        if self.name == "linear":
            low, high = (bound - 1 for bound in self.bounds)
            held = u.between(low, high)
            integral, factor, slope = held + held * held * 0.5, held + 1, ONE
        else:
            low, high = (math.log(bound) if bound > 0 else -math.inf for bound in self.bounds)
            held = u.between(low, min(high, _LARGEST_EXPONENT))
            integral = factor = slope = apply("exp", held)
        if not self.is_bounded:
            return integral, factor, slope
        return integral + factor * (u - held), factor, slope * apply("equal", u, held)

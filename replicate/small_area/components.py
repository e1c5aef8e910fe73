"""The variances at which the EM algorithm comes to rest.

A step of EM replaces a variance v by the mean of effect^2 + posterior variance. At the mode an effect is v r, with r
the sum of its rows' residuals, and its posterior variance is v - t v^2. So the step adds v^2 mean(r^2 - t): it ends
where sum(r^2) = sum(t), or at 0. Solving that takes a few fits, where the steps can take thousands.
"""

from collections.abc import Callable
from functools import cache

from replicate.errors import ReplicateError
from replicate.small_area.posterior import Observations, Posterior

LARGEST_VARIANCE = 256.0


def fit_components(observations: Observations, given: tuple[float | None, float | None], start: Posterior) -> Posterior:
    """The posterior, with each variance that is None estimated."""
    latest = start

    def at(area: float, unit: float) -> Posterior:
        nonlocal latest
        if latest.variances != (area, unit):
            latest = observations.posterior((area, unit), latest.mode)
        return latest

    def at_area(area: float) -> Posterior:
        return _settle(lambda unit: at(area, unit), 1, given[1])

    return _settle(at_area, 0, given[0])


def _settle(fit: Callable[[float], Posterior], level: int, given: float | None) -> Posterior:
    from scipy import optimize

    @cache
    def excess(variance: float) -> float:
        """Positive where EM would lower the variance, and nearly linear in it."""
        posterior = fit(variance)
        residuals = posterior.residuals[level]
        return float(posterior.information.precisions()[level].sum() / max(residuals @ residuals, 1e-100)) - 1

    if given is not None:
        return fit(given)
    if excess(0.0) >= 0:
        return fit(0.0)
    low, high = 0.0, 1.0
    while excess(high) < 0:
        if high >= LARGEST_VARIANCE:
            groups = ("areas", "nested units")[level]
            raise ReplicateError(
                f"The variance between {groups} is above {LARGEST_VARIANCE:g}: within them, the outcome hardly varies. "
                "Fix it with variance=."
            )
        low, high = high, 4 * high
    return fit(optimize.brentq(excess, low, high, xtol=1e-10, rtol=1e-8))

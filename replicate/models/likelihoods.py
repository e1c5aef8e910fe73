"""One row's log-likelihood, score and expected information, as terms of the linear predictors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from replicate.models.links import MEANS, Mean, expit
from replicate.options import LinkName
from replicate.totals.terms import ONE, UNDEFINED, ZERO, Predictor, Term, apply, as_term, total_of

CANONICAL: dict[str, LinkName] = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "gamma": "inverse"}
# The links that can give a mean that the family does not allow.
_UNBOUNDED = {
    "gaussian": (),
    "binomial": ("identity", "inverse", "log"),
    "poisson": ("identity", "inverse"),
    "gamma": ("identity", "inverse"),
}


@dataclass(frozen=True)
class Likelihood:
    objective: Term
    scores: Sequence[Term]  # for each predictor
    information: Mapping[tuple[int, int], Term]  # for pairs of predictors, the lower first
    means: Sequence[Term]  # the mean, or each category's probability
    slopes: Sequence[Sequence[Term]]  # means x predictors
    # Minus the scores' derivatives, for the same pairs or more, if the sandwich takes them in place of the information.
    observed: Mapping[tuple[int, int], Term] | None = None
    at_edge: Term | None = None  # the rows at the end of the predictor's range, where the scores are infinite


def _log(term: Term) -> Term:
    return apply("log", term)


def _binomial(y: Term, mean: Mean) -> Term:
    return y * _log(mean.value) + (1 - y) * _log(mean.complement)


def generalized_linear(family: str, link: str, y: Term, offset: Term) -> Likelihood:
    predictor = Predictor(0) + offset
    mean = MEANS[link](predictor)
    value = mean.value
    if link in _UNBOUNDED[family]:
        possible = (value > 0) & (value < 1) if family == "binomial" else value > 0
        value = apply("choose", possible, value, UNDEFINED)
    residual = y - value
    if family == "gaussian":
        objective, variance = residual * residual * -0.5, as_term(1)
    elif family == "binomial":
        objective, variance = _binomial(y, mean), value * mean.complement
        residual = y * mean.complement - (1 - y) * value
    elif family == "poisson":
        objective, variance = y * _log(value) - value, value
    else:
        objective, variance = -(y / value) - _log(value), value * value
    ratio = ONE if link == CANONICAL[family] and family != "gamma" else mean.slope / variance
    # The logistic score is what every step of every replicate needs, so it takes the fewest operations.
    score = y - 1 / (apply("exp", -predictor) + 1) if (family, link) == ("binomial", "logit") else residual * ratio
    return Likelihood(objective, [score], {(0, 0): mean.slope * ratio}, [value], [[mean.slope]])


def _largest(terms: Sequence[Term]) -> Term:
    half = len(terms) // 2
    return apply("maximum", _largest(terms[:half]), _largest(terms[half:])) if half else terms[0]


def multinomial(indicators: Sequence[Term]) -> Likelihood:
    """Each category but the first has a predictor: its log odds against the first."""
    count = len(indicators) - 1
    predictors = [ZERO, *map(Predictor, range(count))]
    # Against the likeliest category, since a limit on the predictors themselves would make two large ones equal.
    top = _largest(predictors)
    logs = [(predictor - top).between(-100, math.inf) for predictor in predictors]
    odds = [apply("exp", each) for each in logs]
    whole = total_of(odds)
    shares = [each / whole for each in odds]
    slopes = [[shares[c] * (float(c == j + 1) - shares[j + 1]) for j in range(count)] for c in range(count + 1)]
    return Likelihood(
        total_of([y * log for y, log in zip(indicators, logs, strict=True)]) - _log(whole),
        [y - share for y, share in zip(indicators[1:], shares[1:], strict=True)],
        {(a, b): slopes[a + 1][b] for a in range(count) for b in range(a, count)},
        shares,
        slopes,
    )


def ordinal(indicators: Sequence[Term], offset: Term) -> Likelihood:
    """Each category but the last has a predictor: the log odds of being at or below it."""
    count = len(indicators) - 1
    below = [expit(Predictor(index) - offset, 100) for index in range(count)]
    # Where both predictors are held at a limit, the share between them must not be 0.
    between = [high.value * low.complement - low.value * high.complement + 1e-40 for low, high in pairwise(below)]
    shares, rises = [below[0].value, *between, below[-1].complement], [each.slope for each in below]
    up, down = ([rises[j] / shares[j + shift] for j in range(count)] for shift in (0, 1))
    information = {(j, j): rises[j] * (up[j] + down[j]) for j in range(count)}
    information.update({(j, j + 1): -(down[j] * rises[j + 1]) for j in range(count - 1)})
    bends = [each.complement - each.value for each in below]
    observed = {
        (j, j): indicators[j] * up[j] * (up[j] - bends[j]) + indicators[j + 1] * down[j] * (down[j] + bends[j])
        for j in range(count)
    }
    observed.update({(j, j + 1): -(indicators[j + 1] * down[j] * up[j + 1]) for j in range(count - 1)})
    return Likelihood(
        total_of([y * _log(share) for y, share in zip(indicators, shares, strict=True)]),
        [indicators[j] * up[j] - indicators[j + 1] * down[j] for j in range(count)],
        information,
        shares,
        [[rises[j] if c == j else -rises[j] if c == j + 1 else ZERO for j in range(count)] for c in range(count + 1)],
        observed,
    )


def series(u: Term, coefficients: Sequence[float]) -> Term:
    value = as_term(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value * u + coefficient
    return value


def box_cox(y: Term, offset: Term, power: float | None) -> Likelihood:
    """The log odds are log(1 + power * predictor) / power. A power that is not given is the second predictor."""
    predictor = Predictor(0) + offset
    u = predictor * (Predictor(1) if power is None else power)
    base = apply("choose", u > -1, u + 1, UNDEFINED)
    # h(u) = log(1 + u) / u and its slope lose their digits near 0, where their series have them.
    small, direct = apply("abs", u) < 0.02, _log(base) / u
    ratio = apply("choose", small, series(u, [(-1) ** k / (k + 1) for k in range(10)]), direct)
    rise = apply("choose", small, series(u, [(-1) ** k * k / (k + 1) for k in range(1, 10)]), (1 / base - direct) / u)
    mean, slopes = expit(predictor * ratio), [1 / base, predictor * predictor * rise][: 2 if power is None else 1]
    return Likelihood(
        _binomial(y, mean),
        [(y - mean.value) * slope for slope in slopes],
        {(a, b): mean.slope * slopes[a] * slopes[b] for a in range(len(slopes)) for b in range(a, len(slopes))},
        [mean.value],
        [[mean.slope * slope for slope in slopes]],
        at_edge=None if power == 0 else u < -1 + 1e-7,
    )

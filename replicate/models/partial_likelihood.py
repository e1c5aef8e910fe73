"""Cox's weighted partial likelihood on one group's rows, which are sorted once for all sets of weights.

A slot is an event time of one baseline, and each baseline has one more before its first. A row belongs to the last slot
at or before its time, so every sum over a risk set is a running sum over the slots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from replicate.arrays import LANES, Flags, Floats, Integers, Numbers, Runs, count_by, stable_order
from replicate.engines.local.accumulator import aligned_zeros
from replicate.engines.local.life_table import are_new, just_after

# From each replicate's move of the coefficients, and the replicates that are wanted, their scores.
Scores = Callable[[Floats, Integers], Floats]


class Lives(NamedTuple):
    """Some rows' values. With no delayed entry, `entry` is None."""

    time: Floats
    event: Floats
    baseline: Floats
    offset: Floats
    entry: Floats | None
    features: Floats  # features x rows

    @classmethod
    def of(cls, values: Floats, *, has_entry: bool) -> "Lives":
        return cls(
            values[0], values[1], values[2], values[3], values[4] if has_entry else None, values[4 + has_entry :]
        )


@dataclass(frozen=True)
class _Steps:
    """The steps of the baseline hazard, one for each death. Efron's k-th of m tied deaths finds k/m of them gone."""

    weight: Floats  # the mean weight of the tied deaths
    gone: Floats | float
    risk: Floats

    @property
    def hazard(self) -> Floats:
        return self.weight / self.risk


class _Slots(Runs):
    """Runs that are summed thousands of times, so which of them are empty is found once."""

    @cached_property
    def _filled(self) -> tuple[Integers, Integers]:
        filled = np.flatnonzero(self.lengths)
        return filled, self.starts[filled]

    def sum(self, values: Numbers) -> Floats:
        if values.ndim > 1:
            return super().sum(values)
        filled, starts = self._filled
        sums = np.zeros(len(self.lengths))
        sums[filled] = np.add.reduceat(values, starts)
        return sums


class PartialLikelihood:
    """Its `features` are centred within each baseline, which changes no coefficient. Weights come in its `order`."""

    def __init__(self, lives: Lives, weights: Floats, *, is_efron: bool) -> None:
        self._is_efron, died = is_efron, lives.event == 1
        times = np.unique(lives.time[died])
        self._times = times[are_new(times)]
        self._baselines = np.unique(lives.baseline)
        baseline, count = np.searchsorted(self._baselines, lives.baseline), len(self._baselines)
        keys = self._key(baseline, lives.time)
        self._keys = np.union1d(keys[died], np.arange(count) * (len(self._times) + 1))
        size = len(self._keys)
        runs = Runs(count_by(self._keys // (len(self._times) + 1), count))
        self._spans = [runs.span(each) for each in range(count)]
        # The deaths come first, so that they are one slice.
        codes = np.searchsorted(self._keys, keys, side="right") - 1 + size * ~died
        self.order = stable_order(codes, 2 * size)
        self._rows = _Slots(count_by(codes, 2 * size))
        self._tied = _Slots(self._rows.lengths[:size])
        self.deaths = slice(0, int(died.sum()))
        self._entries = None if lives.entry is None else self._slots(baseline, lives.entry)[self.order]
        self._rank = self._tied.position.astype(np.float64)
        mass = np.abs(weights)
        sums = np.array([np.bincount(baseline, mass * each, count) for each in (*lives.features, lives.offset)])
        self._centres = sums / np.maximum(np.bincount(baseline, mass, count), 1e-300)
        self.features = lives.features.take(self.order, axis=1)
        self.features -= self._centres[:-1] if count == 1 else self._centres[:-1, baseline[self.order]]
        self.offset = (lives.offset - self._centres[-1, baseline])[self.order]
        self.weights = weights[self.order]

    @cached_property
    def places(self) -> Integers:
        """Where each row comes in the `order`."""
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places

    def _key(self, baseline: Integers, times: Floats) -> Integers:
        return baseline * (len(self._times) + 1) + np.searchsorted(self._times, just_after(times), side="right")

    def _slots(self, baseline: Integers, times: Floats) -> Integers:
        return np.searchsorted(self._keys, self._key(baseline, times), side="right") - 1

    def _running(self, values: Floats, direction: int = 1) -> Floats:
        """Each baseline is summed on its own, or a large one would take the digits of the others."""
        sums = np.empty_like(values)
        for span in self._spans:
            np.cumsum(values[..., span][..., ::direction], axis=-1, out=sums[..., span][..., ::direction])
        return sums

    def _by_slot(self, values: Floats) -> tuple[Floats, Floats]:
        """For each slot, the sums of the rows' values over its risk set and over its deaths."""
        dying, censored = self._rows.sum(values).reshape(2, -1)
        leaving = dying + censored
        if self._entries is not None:
            leaving -= np.bincount(self._entries, values, len(leaving))
        return self._running(leaving, -1), dying

    def _at_risk(self, values: Floats, gone: Floats | float) -> Floats:
        """For each step, the sum of the rows' values over its risk set."""
        at_risk, dying = self._by_slot(values)
        sums: Floats = self._tied.repeat(at_risk)
        if self._is_efron:
            lost = self._tied.repeat(dying)
            sums -= np.multiply(lost, gone, out=lost)
        return sums

    def shares(self, weights: Floats) -> tuple[Floats, Floats | float]:
        """Each step's weight, and the share of its tied deaths that is gone. A death of weight 0 is none."""
        own = weights[self.deaths]
        if not self._is_efron:
            return own, 0.0
        counts = np.maximum(self._tied.sum((own != 0).astype(np.float64)), 1)
        gone = self._rank / self._tied.repeat(counts)
        return self._tied.repeat(self._tied.sum(own) / counts) * (gone < 1), gone

    def _steps(self, risks: Floats, shares: tuple[Floats, Floats | float]) -> _Steps:
        weight, gone = shares
        risk = self._at_risk(risks, gone)
        risk[weight == 0] = 1  # These steps add nothing, even if nobody is at risk.
        return _Steps(weight, gone, risk)

    def _exposures(self, steps: _Steps) -> Floats:
        """The baseline hazard that each row lives through."""
        hazard = steps.hazard
        passed = self._running(self._tied.sum(hazard))
        own = passed - self._tied.sum(hazard * steps.gone) if self._is_efron else passed
        exposures: Floats = self._rows.repeat(np.concatenate([own, passed]))
        return exposures if self._entries is None else exposures - passed[self._entries]

    def scores(self, weights: Floats, ratios: Floats) -> Scores:
        """Prepare the scores under weights that are replicates x rows, near the coefficients behind `ratios`."""
        shares = [self.shares(each) for each in weights]

        def at(moves: Floats, active: Integers) -> Floats:
            risks = np.exp(moves[active] @ self.features) * ratios * weights[active]
            for row, draw in zip(risks, active, strict=True):
                row *= self._exposures(self._steps(row, shares[draw]))
            scores: Floats = weights[active, self.deaths] @ self.features[:, self.deaths].T - risks @ self.features.T
            return scores

        return at

    @cached_property
    def _for_compiled(self) -> tuple[Floats, Integers, Integers, Flags]:
        size = len(self._keys)
        entries = np.zeros(0, dtype=np.intp) if self._entries is None else self._entries
        ends, is_last = np.append(0, np.cumsum(self._rows.lengths)), np.zeros(size, dtype=bool)
        is_last[[span.stop - 1 for span in self._spans]] = True
        bounds = np.array([ends[: size + 1], ends[size:], np.append(0, np.cumsum(count_by(entries, size)))])
        features = np.ones((len(self.order), len(self.features) + 1))
        features[:, :-1] = self.features.T
        return features, bounds, stable_order(entries, size), is_last

    def compiled_scores(self, lanes: Floats, ratios: Floats) -> Scores:
        """The same in compiled code, under weights that are rows x eight replicates."""
        from replicate.models.risk_sets import STRIP, expected_features

        (features, bounds, entering, is_last), width = self._for_compiled, len(self.features)
        observed = self.features[:, self.deaths] @ lanes[self.deaths]

        def at(moves: Floats, active: Integers) -> Floats:
            room, by_lane = aligned_zeros(3, width + 1, LANES), np.zeros((width, LANES))
            by_lane[:, active] = moves[active].T
            expected_features(
                features,
                ratios,
                lanes,
                by_lane,
                bounds,
                entering,
                is_last,
                self._is_efron,
                room,
                aligned_zeros(STRIP, LANES),
            )
            scores: Floats = (observed - room[2, :width]).T[active]
            return scores

        return at

    def _means(self, risks: Floats, steps: _Steps) -> Floats:
        return np.array([self._at_risk(risks * each, steps.gone) / steps.risk for each in self.features])

    def _of_means(self, risks: Floats, steps: _Steps) -> Floats:
        """The weighted cross-products of the steps' means of the features, from sums by slot."""
        sums = np.array([self._by_slot(risks * each) for each in self.features])
        at_risk, dying, curvature = sums[:, 0], sums[:, 1], steps.hazard / steps.risk
        products: Floats = (at_risk * self._tied.sum(curvature)) @ at_risk.T
        if not self._is_efron:
            return products
        mixed = (at_risk * self._tied.sum(curvature * steps.gone)) @ dying.T
        products += (dying * self._tied.sum(curvature * steps.gone**2)) @ dying.T - mixed - mixed.T
        return products

    def evaluate(self, weights: Floats, coefficients: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, the score and the information."""
        predictor = coefficients @ self.features + self.offset
        risks, own = weights * np.exp(predictor), weights[self.deaths]
        steps = self._steps(risks, self.shares(weights))
        expected = risks * self._exposures(steps)
        value = own @ predictor[self.deaths] - steps.weight @ np.log(np.abs(steps.risk))
        score = self.features[:, self.deaths] @ own - self.features @ expected
        return float(value), score, (self.features * expected) @ self.features.T - self._of_means(risks, steps)

    def expected(self, coefficients: Floats) -> Floats:
        """Each row's expected deaths, times its main weight."""
        risks: Floats = self.weights * np.exp(coefficients @ self.features + self.offset)
        return risks * self._exposures(self._steps(risks, self.shares(self.weights)))

    def residuals(self, coefficients: Floats) -> "ScoreResiduals":
        risks = self.weights * np.exp(coefficients @ self.features + self.offset)
        steps = self._steps(risks, self.shares(self.weights))
        means, tied = self._means(risks, steps), self._tied
        hazards = np.vstack([steps.hazard, steps.hazard * means])
        deaths = tied.sum(steps.weight)
        centres = tied.sum(means * steps.weight) / np.where(deaths != 0, deaths, 1)
        return ScoreResiduals(
            self, coefficients, self._running(tied.sum(hazards)), tied.sum(hazards * steps.gone), centres
        )

    def located(self, lives: Lives) -> tuple[Floats, Floats, Integers, Integers | None]:
        """Any of the rows' centred features and offsets, and the slots of their times and entries."""
        baseline = np.searchsorted(self._baselines, lives.baseline)
        centres, entries = (
            self._centres[:, baseline],
            None if lives.entry is None else self._slots(baseline, lives.entry),
        )
        return lives.features - centres[:-1], lives.offset - centres[-1], self._slots(baseline, lives.time), entries


@dataclass(frozen=True)
class ScoreResiduals:
    """The slope of the score in each row's weight (Binder 1992). The arrays have a column for each slot."""

    likelihood: PartialLikelihood
    coefficients: Floats
    passed: Floats  # the cumulative hazard, and below it the same with each step times its means of the features
    spared: Floats  # the part of that which a tied death does not live through
    centres: Floats  # the means of the features over the risk set

    def of(self, lives: Lives) -> Floats:
        features, offset, slots, entries = self.likelihood.located(lives)
        lived = self.passed[:, slots] - lives.event * self.spared[:, slots]
        if entries is not None:
            lived -= self.passed[:, entries]
        ratios = np.exp(self.coefficients @ features + offset)
        residuals: Floats = lives.event * (features - self.centres[:, slots]) - ratios * (
            features * lived[0] - lived[1:]
        )
        return residuals


def independent(information: Floats, floors: Floats) -> Integers:
    """The features whose information, beyond that of the earlier ones, is above their floor."""
    rest, kept = information.copy(), []
    for place, floor in enumerate(floors):
        if rest[place, place] > floor:
            kept.append(place)
            rest -= np.outer(rest[place], rest[place] / rest[place, place])
    return np.array(kept, dtype=np.intp)

"""The quantile search: exact, in the full sample and in every replicate, with no sort of all the rows.

A histogram shows the ranges around a quantile, and only the values in those are told apart. A replicate's quantile
lies near the full sample's, so for it all the values below a bracket are one bin, and all those above another. Where
a replicate falls outside, the bracket is widened.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from replicate.arrays import Flags, Floats, Integers, Numbers, Runs
from replicate.columns.keys import require_unchanged
from replicate.engines.local.accumulator import weighted_sums
from replicate.engines.local.bins import BinnedBlock, Bins, binned_weights, require_room_for_replicates
from replicate.engines.local.distribution import Distributed, Distribution, DistributionCollector, Parts
from replicate.engines.local.rows import Batch, LocalRows, LocalTerm
from replicate.engines.local.weights import ReplicateWeights
from replicate.totals.requests import Request
from replicate.totals.terms import Term

_MOST_RANGES = 1024  # in a group
_MOST_BUCKETS = 262_144  # in all groups
_SAMPLE = 16_384
# A share that equals p but for rounding has reached it; otherwise rescaling the weights could move a quantile.
SHARE_TOLERANCE = 1e-10
_MARGIN = 8  # standard errors of a share under simple random sampling
Bracket = tuple[Integers, Integers]  # the first and the last range, for each group


def _mark(probability: Floats | float) -> Floats:
    """The share from which a probability is reached. Reaching 0 takes some weight."""
    return np.maximum(probability - SHARE_TOLERANCE, SHARE_TOLERANCE / 100)


def reaches(shares: Floats, probability: Floats | float) -> Flags:
    return shares >= _mark(probability)


def _step_for(values: Floats) -> int:
    return len(values) // _SAMPLE + 1


def _leading_bits(values: Numbers, center: float) -> Numbers:
    """The sign, exponent and seven more bits of each value's distance from the centre."""
    distances = np.subtract(values, center, out=np.empty(len(values), dtype=np.float32), casting="same_kind")
    return np.right_shift(distances.view(np.uint32), 16, out=np.empty(len(values), dtype=np.intp))


@dataclass(frozen=True, eq=False)
class Bucket(LocalTerm):
    """A row's group and range as one number; one past the last for a row outside the domain.

    Ranges are in the order of their values. That they hold about equal numbers of rows only saves time and memory.
    """

    domain: Term
    value: Term
    center: float
    range_of_bits: Integers
    ranges: int

    @classmethod
    def fitting(cls, domain: Term, value: Term, values: Floats, most: int) -> "Bucket":
        sample = values[:: _step_for(values)]
        sample = sample[np.isfinite(sample)]
        center = float(np.partition(sample, len(sample) // 2)[len(sample) // 2]) if len(sample) else 0.0
        counts = np.bincount(_leading_bits(sample, center), minlength=65_536)
        rising = np.concatenate([counts[:32_767:-1], counts[:32_768]])  # negative floats count downward
        ranges = min(most, len(sample) + 1)
        places = (np.cumsum(rising) - rising) * ranges // (len(sample) + 1)
        places[32_767] = places[32_768]  # -0.0 equals 0.0
        return cls(domain, value, center, np.concatenate([places[32_768:], places[32_767::-1]]), ranges)

    def children(self) -> tuple[Term, ...]:
        return self.domain, self.value

    def range_of(self, values: Floats) -> Integers:
        return self.range_of_bits.take(_leading_bits(values, self.center))

    def evaluate(self, batch: Batch) -> Numbers:
        codes = self.range_of(batch.value(self.value))
        if batch.rows.by:
            codes += batch.group * self.ranges
        return batch.restrict(codes, self.domain, batch.rows.group_count * self.ranges)


@dataclass(frozen=True, eq=False)
class Histogram:
    bucket: Bucket
    weights: Floats  # groups x ranges
    better: Bucket | None = None  # ranges that share the values out far more evenly

    @classmethod
    def empty(cls, bucket: Bucket, group_count: int) -> "Histogram":
        return cls(bucket, np.zeros((group_count, bucket.ranges)))

    def add(self, batch: Batch) -> None:
        weights = self.weights.ravel()
        weights += weighted_sums(batch.value(self.bucket), batch.weight, [None], len(weights))[0]

    def evened(self, rows: LocalRows) -> "Histogram":
        """The histogram on the better ranges, if there are any. That takes a pass."""
        if self.better is None:
            return self
        histogram = Histogram.empty(self.better, len(self.weights))
        for batch in rows.batches([self.better]):
            histogram.add(batch)
        return histogram

    @cached_property
    def cumulative(self) -> Floats:
        return np.cumsum(self.weights, axis=1)

    @property
    def totals(self) -> Floats:
        return self.cumulative[:, -1]

    @cached_property
    def _shares(self) -> Floats:
        return self.cumulative / self.totals[:, None]

    def range_at(self, probabilities: Floats) -> Integers:
        """For each group, the first range in which the cumulative share reaches the probability, else the last."""
        short = np.count_nonzero(~reaches(self._shares, probabilities[:, None]), axis=1)
        return np.asarray(np.minimum(short, self.bucket.ranges - 1), np.intp)


@dataclass(frozen=True)
class Histogrammed(Request[Histogram]):
    """A request for a variable's histogram, from which this engine answers the requests on quantiles."""

    value: Term


class HistogramCollector:
    """The ranges are fitted to the first batch. A sample of all the batches then shows whether they suit the rest."""

    def __init__(self, request: Histogrammed, group_count: int, *, is_signed: bool = False) -> None:
        self.terms: Sequence[Term] = [request.domain, request.value]
        self._request, self._group_count = request, group_count
        self._histogram: Histogram | None = None
        self._samples: list[Floats] = []
        self._step, self._batches = 1, 0
        # With negative weights a range's total does not tell whether a share is reached inside it.
        self._most = 1 if is_signed else _MOST_RANGES

    def _fit(self, values: Floats) -> Bucket:
        most = max(1, min(self._most, _MOST_BUCKETS // self._group_count))
        return Bucket.fitting(self._request.domain, self._request.value, values, most)

    def add(self, batch: Batch) -> None:
        values, flags = batch.value(self._request.value), batch.selected(self._request.domain)
        if self._histogram is None:
            first = values if flags is None else values[flags]
            if not len(first):
                return
            self._histogram, self._step = Histogram.empty(self._fit(first), self._group_count), _step_for(first)
        self._histogram.add(batch)
        self._batches += 1
        sampled = values[:: self._step]
        self._samples.append(sampled.copy() if flags is None else sampled[flags[:: self._step]])
        if sum(map(len, self._samples)) > 2 * _SAMPLE:
            self._samples, self._step = [np.concatenate(self._samples)[::2]], 2 * self._step

    def _better(self, bucket: Bucket) -> Bucket | None:
        """Find better ranges if need be: in a file sorted by the variable, all later values fall in one range."""
        if self._batches < 2:
            return None
        sample = np.concatenate(self._samples)
        distinct, refitted = np.unique(sample), self._fit(sample)
        now, then = (np.bincount(each.range_of(distinct)).max(initial=0) for each in (bucket, refitted))
        return refitted if now > max(4 * then, _SAMPLE // 16) else None

    def answers(self) -> dict[Request[object], Histogram]:
        histogram = self._histogram or Histogram.empty(self._fit(np.zeros(0)), self._group_count)
        return {self._request: replace(histogram, better=self._better(histogram.bucket))}


def _narrowing(weights: ReplicateWeights) -> float:
    """The larger the coefficients, the less a replicate moves."""
    return float(np.clip(np.sqrt(weights.replicates.coefficients.sum()), 1, 4))


class QuantileSearch:
    """The quantiles of one variable in one domain. It keeps the values of the ranges that it has looked into."""

    def __init__(
        self, rows: LocalRows, histogram: Histogram, sizes: Integers, weights: ReplicateWeights | None
    ) -> None:
        """`weights` are the call's replicates, if it has any by row."""
        # In memory a second look costs little, so the first need be no wider than the replicates' brackets.
        self._narrowing = 1.0 if weights is None or rows.source.frame is None else min(_narrowing(weights), 2.0)
        self.rows, self.histogram, self._sizes = rows, histogram.evened(rows), sizes
        self._wanted = np.zeros(self.histogram.weights.shape, dtype=bool)
        self._exact: Distribution | None = None

    def _margin(self, probabilities: Floats | float) -> Floats:
        margin: Floats = _MARGIN * (np.sqrt(probabilities * (1 - probabilities) / self._sizes) + 1 / self._sizes)
        return margin

    def _bracket(self, probabilities: Floats | float, margin: Floats) -> Bracket:
        lower, upper = probabilities - margin, probabilities + margin
        return (
            np.where(lower > 0, self.histogram.range_at(lower), 0),
            np.where(upper < 1, self.histogram.range_at(upper), self.histogram.bucket.ranges - 1),
        )

    def _within(self, bracket: Bracket, groups: Flags) -> Flags:
        ranges = np.arange(self.histogram.bucket.ranges)
        return (ranges >= bracket[0][:, None]) & (ranges <= bracket[1][:, None]) & groups[:, None]

    def _want(self, wanted: Flags) -> None:
        if (wanted & ~self._wanted).any():
            self._wanted, self._exact = self._wanted | wanted, None

    def _defined(self, probabilities: Floats) -> Flags:
        return (self.histogram.totals > 0) & (probabilities >= 0) & (probabilities <= 1 + SHARE_TOLERANCE)

    def expect(self, probabilities: Floats) -> None:
        """Plan to look around these quantiles, widely enough for an interval too."""
        probabilities, groups = np.minimum(probabilities, 1), self._defined(probabilities)
        known = self._wanted[np.arange(len(groups)), self.histogram.range_at(probabilities)]
        if self._exact is None or not known[groups].all():
            self._want(
                self._within(self._bracket(probabilities, self._margin(probabilities) / self._narrowing), groups)
            )

    def _collector(self) -> DistributionCollector:
        bucket, wanted = self.histogram.bucket, np.append(self._wanted, False)

        def of(batch: Batch) -> tuple[Integers, Integers]:
            rows = np.flatnonzero(wanted.take(batch.value(bucket)))
            return rows, batch.value(bucket)[rows]

        return DistributionCollector(Distributed(bucket.domain, bucket.value), Parts(self._wanted.size, [bucket], of))

    @staticmethod
    def look(selections: Sequence["QuantileSearch"]) -> None:
        """Read, in one pass, the values that these selections want and lack."""
        collectors = {selection: selection._collector() for selection in selections if selection._exact is None}
        if collectors:
            for batch in selections[0].rows.batches([term for each in collectors.values() for term in each.terms]):
                for collector in collectors.values():
                    collector.add(batch)
            for selection, collector in collectors.items():
                selection._exact = collector.distribution()

    @property
    def exact(self) -> Distribution:
        self.look([self])
        assert self._exact is not None
        return self._exact

    def quantiles(self, probabilities: Floats) -> Floats:
        self.expect(probabilities)
        histogram, exact, groups = self.histogram, self.exact, np.flatnonzero(self._defined(probabilities))
        ranges = histogram.range_at(np.minimum(probabilities, 1))[groups]
        buckets = groups * histogram.bucket.ranges + ranges
        runs = Runs(exact.runs.lengths[buckets])
        members = runs.repeat(exact.runs.starts[buckets]) + runs.position
        below = np.where(ranges > 0, histogram.cumulative[groups, ranges - 1], 0)
        shares = (runs.repeat(below) + runs.cumulative(exact.weights[members])) / runs.repeat(histogram.totals[groups])
        # Negative weights can take a share back below its mark, so count only the values before it is first reached.
        reached = reaches(shares, runs.repeat(probabilities[groups])).astype(np.float64)
        short = runs.sum(runs.cumulative(reached) < 0.5).astype(np.intp)
        result = np.full(len(probabilities), np.nan)
        result[groups] = exact.values[members[runs.starts + np.minimum(short, runs.lengths - 1)]]
        return result

    def replicate_quantiles(self, probabilities: Sequence[float], weights: ReplicateWeights) -> Floats:
        """Find quantiles as probabilities x groups x replicates, with NaN where a group is left no weight."""
        coefficients = weights.replicates.coefficients
        require_room_for_replicates(self.rows, len(coefficients))
        rising, places = np.unique(probabilities, return_inverse=True)
        result = np.full((len(rising), len(self._sizes), len(coefficients)), np.nan)
        margins = self._margin(rising[:, None]) / _narrowing(weights)
        pending = self.histogram.totals > 0
        while pending.any():
            within = np.zeros_like(self._wanted)
            for probability, margin in zip(rising, margins, strict=True):
                within |= self._within(self._bracket(probability, margin), pending)
            self._want(within)
            groups = np.flatnonzero(pending)
            bins, missed = _BracketBins(self.histogram, self.exact, groups, within), np.zeros(margins.shape, dtype=bool)
            for block, (values, outside) in binned_weights(
                weights, bins.bins, partial(bins.solve, probabilities=rising)
            ):
                result[:, groups, block.start : block.stop] = values.T
                missed[:, groups] |= outside.T
            pending = np.asarray((missed & (margins < 1)).any(axis=0))
            margins = np.where(missed, 4 * margins, margins)
        return result[places]


def _first_reaching(block: BinnedBlock, lifts: Floats | None, runs: Runs, marks: Floats) -> Integers:
    """As the compiled loop of that name, for weights and lifts that are replicates x bins."""
    weights, ends = block.weights, runs.starts + runs.lengths
    first = np.empty((len(weights), len(runs), len(marks)), dtype=np.intp)
    if block.is_large:
        from replicate.engines.local import loops

        loops.first_reaching(
            np.ascontiguousarray(weights.T), None if lifts is None else lifts.T.copy(), ends, marks, first
        )
        return first
    peaks = runs.cumulative(weights) if lifts is None else runs.cumulative(weights) + lifts
    reached = np.searchsorted(marks, np.nan_to_num(peaks / runs.repeat(runs.sum(weights))), side="right")
    reached[:, ends - 1] = len(marks)
    # With each run's counts above those of the runs before it, one search serves them all.
    offsets = np.arange(first[..., 0].size).reshape(first.shape[:2]) * (len(marks) + 1)
    most = np.maximum.accumulate((reached + runs.repeat(offsets)).ravel())
    first[:] = np.searchsorted(most, offsets[..., None] + np.arange(len(marks)), side="right") % weights.shape[1]
    return first


class _BracketBins:
    """For each of some groups, a bin for each value within its brackets, and one for each stretch outside them."""

    def __init__(self, histogram: Histogram, exact: Distribution, groups: Integers, within: Flags) -> None:
        self._bucket, self._exact, self._totals = histogram.bucket, exact, histogram.totals[groups]
        # A range outside the brackets begins a new bin unless it follows another.
        begins = np.zeros_like(within)
        begins[groups] = ~within[groups] & np.pad(within[groups, :-1], ((0, 0), (1, 0)), constant_values=True)
        sizes = np.where(within, exact.runs.lengths.reshape(within.shape), begins)
        self._runs, ends = Runs(sizes[groups].sum(axis=1)), np.cumsum(sizes)
        count, is_used = int(ends[-1]), np.isin(np.arange(len(within)), groups).repeat(within.shape[1])
        self._bin_of_bucket = np.append(np.where(is_used, ends - 1, count), count)
        is_own = exact.runs.repeat(within.ravel())
        own = exact.runs.repeat(ends - sizes.ravel()) + exact.runs.position
        self._bin_of_value = np.where(is_own, own, exact.runs.repeat(self._bin_of_bucket[:-1]))
        self._values = np.full(count, np.nan)  # which stays NaN for a stretch
        self._values[own[is_own]] = exact.values[is_own]
        self.bins = Bins(count, [self._bucket], self._bin_of_rows, ends[begins.ravel()] - 1)

    def _bin_of_rows(self, batch: Batch) -> Integers:
        codes: Integers = self._bin_of_bucket.take(batch.value(self._bucket))
        rows, positions = self._exact.rows_in(batch)
        require_unchanged(positions.max(initial=-1) < len(self._exact.values))
        codes[rows] = self._bin_of_value[positions]
        return codes

    def solve(self, block: BinnedBlock, probabilities: Floats) -> tuple[Floats, Flags]:
        """The quantiles (replicates x groups x probabilities), and which of the last two need wider brackets."""
        lifts = None
        if block.negative is not None:
            # With negative weights the cumulative weight can reach its mark inside a stretch and fall back.
            lifts = np.zeros(block.weights.shape)
            lifts[:, self.bins.watched] = -block.negative
        values = self._values[_first_reaching(block, lifts, self._runs, _mark(probabilities))]
        totals = np.add.reduceat(block.weights.T, self._runs.starts).T
        defined = (totals > 1e-11 * self._totals)[:, :, None]
        return np.where(defined, values, np.nan), (defined & np.isnan(values)).any(axis=0)

"""How far a result's rows move between imputations, sample by sample.

The third plausible value of one country has nothing to do with the third of another. So for a contrast of samples, the
variance between imputations is the sum of the samples' own, with no products between them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Flags, Floats, Integers
from replicate.variances.independent import ACROSS, only_sample


@dataclass(frozen=True)
class SampleMoves:
    # Of some rows: samples x imputations x rows, about the rows' means. The last sample is for rows across samples.
    of: Callable[[Integers], Floats]

    @classmethod
    def of_estimates(cls, estimates: Floats, reached: Sequence[Flags]) -> "SampleMoves":
        """`estimates` are imputations x rows, and `reached` has a table of samples x rows for each imputation."""
        return cls(
            _InOneSample(estimates - estimates.mean(axis=0), only_sample(np.any(reached, axis=0)), len(reached[0]))
        )

    def _lined_up(self, rows: Integers) -> Floats:
        """Beside an estimate across samples, all take the imputations as they are numbered."""
        moves = self.of(rows)
        if np.nan_to_num(moves[ACROSS]).any():
            moves[ACROSS], moves[:ACROSS] = moves.sum(axis=0), 0
        return moves

    def covariance(self, rows: Integers) -> Floats:
        """Give the covariance of some rows between the imputations."""
        moves = self._lined_up(rows)
        flat = moves.reshape(-1, len(rows))
        covariance: Floats = flat.T @ flat / (moves.shape[1] - 1)
        return covariance

    def mapped(self, slopes: Iterable[Floats], estimates: Floats) -> tuple["SampleMoves", Floats]:
        """Give the moves of new rows, from their slopes and estimates, and their variances between imputations."""
        columns = []
        for row, own in zip(slopes, (estimates - estimates.mean(axis=0)).T, strict=True):
            moves = self._lined_up(used := np.flatnonzero(row)) @ row[used]
            if len(samples := np.flatnonzero(moves.any(axis=1))) < 2:
                moves[samples[0] if len(samples) else ACROSS] = own  # which is exact for a function that bends
            columns.append(moves)
        table = np.stack(columns, axis=2)
        return SampleMoves(_Table(table)), (table**2).sum(axis=(0, 1)) / (len(estimates) - 1)


@dataclass(frozen=True)
class _InOneSample:
    deviations: Floats
    sample_of_row: Integers
    samples: int

    def __call__(self, rows: Integers) -> Floats:
        moves = np.zeros((self.samples + 1, len(self.deviations), len(rows)))
        moves[self.sample_of_row[rows], :, np.arange(len(rows))] = self.deviations[:, rows].T
        return moves


@dataclass(frozen=True)
class _Table:
    moves: Floats

    def __call__(self, rows: Integers) -> Floats:
        return self.moves[:, :, rows]

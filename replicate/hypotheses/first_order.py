"""The mean generalized design effect, from the design effects of cells and margins (Rao and Scott 1984, 1987).

Each model has a trace, and a hypothesis's design effects sum to the larger model's less the smaller one's. For a model
whose fit is a product of margins over their overlaps, the trace is the margins' sums of (1 - share) times design
effect, less the overlaps'. Traces grow with the model, so one that has no such form is bounded by those that have.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Flags, Floats
from replicate.models.tables import Grid
from replicate.results.singular import split

Margin = frozenset[str]


def indicators(grid: Grid, margin: Margin) -> Floats:
    """Cells x the cells of a margin."""
    place = np.zeros(grid.size, dtype=np.intp)
    for level, codes in zip(grid.levels, grid.codes, strict=True):
        place = place * len(level.levels) + codes if level.name in margin else place
    return np.asarray(np.eye(place.max() + 1)[place])


@dataclass(frozen=True)
class FirstOrder:
    grid: Grid
    traces: Mapping[Margin, float]  # of the margins that are known, with the whole table and the empty margin
    cells: Flags  # those that the hypothesis covers

    def _direct(self, tangent: Floats | None) -> tuple[float, Floats, bool]:
        """Of the largest such model within one: its trace, its columns, and whether it is all of it."""
        if tangent is None:
            whole = frozenset(level.name for level in self.grid.levels)
            return self.traces[whole], np.eye(self.grid.size), True
        inside, outside = split(tangent[self.cells])
        within = [
            margin
            for margin in sorted(self.traces, key=sorted)
            if np.abs(outside.T @ indicators(self.grid, margin)[self.cells]).max(initial=0) < 1e-6
        ]
        chosen, covered, trace = [Margin()], Margin(), 0.0
        # Taking the margin of most overlap first finds the product form wherever there is one.
        while next_ones := [
            margin
            for margin in within
            if margin - covered and margin & covered in self.traces and any(margin & covered <= each for each in chosen)
        ]:
            best = max(next_ones, key=lambda margin: (len(margin & covered), len(margin)))
            trace += self.traces[best] - self.traces[best & covered]
            chosen, covered = [*chosen, best], covered | best
        columns = np.hstack([indicators(self.grid, margin) for margin in chosen])
        return trace, columns, split(columns[self.cells])[0].shape == inside.shape

    def mean(self, smaller: Floats, larger: Floats | None, filled: Flags, df: int) -> tuple[float, bool]:
        """The mean design effect between two models' tangents, and whether it is that and not an upper bound."""
        (low, inner, is_low), (high, outer, is_high) = self._direct(smaller), self._direct(larger)
        if not is_high:
            high, outer, _ = self._direct(None)
        # Empty cells are passed over, as they are with a covariance.
        count = min(df, split(outer[filled])[0].shape[1] - split(inner[filled])[0].shape[1])
        return (high - low) / count if count > 0 else 0.0, is_low and is_high

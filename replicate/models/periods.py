"""A model of a table that is repeated in several periods: with the same parameters in all, or with their own."""

from dataclasses import dataclass

import numpy as np

from replicate.arrays import Floats
from replicate.models.tables import CellFit, CellModel, block_totals


@dataclass(frozen=True)
class Pooled(CellModel):
    model: CellModel
    periods: int

    def fit(self, table: Floats) -> CellFit | str:
        def pool(tables: Floats) -> Floats:
            pooled: Floats = tables.reshape(self.periods, -1, *tables.shape[1:]).sum(axis=0)
            return pooled

        found = self.model.fit(pool(table))
        if isinstance(found, str):
            return found
        possible = np.tile(found.possible, self.periods) & (block_totals(table, found.block) > 0)
        shares, scores = np.tile(found.shares, self.periods), np.tile(found.scores, (self.periods, 1))
        return CellFit(
            found.block,
            table,
            shares,
            scores,
            possible,
            lambda tables: np.tile(found.refit(pool(tables)), (self.periods, 1)),
        )


@dataclass(frozen=True)
class Separate(CellModel):
    model: CellModel
    periods: int

    def fit(self, table: Floats) -> CellFit | str:
        from scipy import linalg

        parts = np.split(table, self.periods)
        own = {}
        for period, part in enumerate(parts):
            if part.any():
                if isinstance(found := self.model.fit(part), str):
                    return f"in one period, {found}"
                own[period] = found
        if len(own) < 2:
            return "fewer than two periods have rows"
        block, nothing = next(iter(own.values())).block, np.zeros(len(parts[0]))
        absent = CellFit(block, nothing, nothing, np.zeros((len(nothing), 0)), nothing > 0, np.zeros_like)
        fits = [own.get(period, absent) for period in range(self.periods)]

        def refit(tables: Floats) -> Floats:
            return np.vstack([fit.refit(part) for fit, part in zip(fits, np.split(tables, self.periods), strict=True)])

        shares, possible = (np.concatenate([getattr(fit, name) for fit in fits]) for name in ("shares", "possible"))
        return CellFit(block, table, shares, linalg.block_diag(*(fit.scores for fit in fits)), possible, refit)

"""How near the variance estimators of a two-phase sample are to the truth, on synthetic finite populations."""

import argparse

import numpy as np
import polars as pl

import replicate as rp

ROWS, DRAWN = 10, 60
RATES = (0.2, 0.4, 0.8)  # of the second phase, in its strata
# Each first phase: its population's PSUs, how far their sizes vary, its declaration, and its replicates.
DESIGNS = {
    "60 of 4,000 PSUs, no correction": (4000, 0, {"weight": "1 / p"}, rp.jackknife()),
    "60 of 100, fpc": (100, 0, {"fpc": "p"}, rp.jackknife()),
    "60 of 120, PPS": (120, 0.4, {"probability": "p", "pps": "brewer"}, rp.generalized()),
}


class Population:
    def __init__(self, psus: int, spread: float) -> None:
        random = np.random.default_rng(1)
        x = random.normal(size=psus * ROWS) + 0.4 * random.normal(size=psus).repeat(ROWS)
        self.y, self.screen = 10 + x + random.normal(size=len(x)), np.digitize(x, [0, 1])
        sizes = random.uniform(1 - spread, 1 + spread, psus)
        self.probability = DRAWN * sizes / sizes.sum()

    def select(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw PSUs systematically from a shuffled list, and then their rows by a screening question's classes."""
        order = random.permutation(len(self.probability))
        psus = order[np.searchsorted(self.probability[order].cumsum(), random.random() + np.arange(DRAWN))]
        rows = (psus[:, None] * ROWS + np.arange(ROWS)).ravel()
        factors = np.zeros(len(rows))
        for level, rate in enumerate(RATES):
            members = np.flatnonzero(self.screen[rows] == level)
            count = round(rate * len(members))
            factors[random.permutation(members)[:count]] = len(members) / count
        return rows, factors

    def true_variance(self, random: np.random.Generator, runs: int) -> float:
        """The mean squared error. It takes many more runs than the estimators' means, so NumPy does it."""
        samples = (self.select(random) for _ in range(runs))
        means = [
            np.average(self.y[rows], weights=factors / self.probability[rows // ROWS]) for rows, factors in samples
        ]
        return float(np.mean((np.array(means) - self.y.mean()) ** 2))

    def estimated_variances(self, random: np.random.Generator, design: dict, generator: rp.Generator) -> np.ndarray:
        rows, factors = self.select(random)
        columns = {"psu": rows // ROWS, "p": self.probability[rows // ROWS], "in2": factors > 0}
        data = pl.DataFrame(columns | {"screen": self.screen[rows], "y": self.y[rows]})
        survey = rp.Survey(data, psu="psu", **design).second_phase("in2", strata="screen")
        return survey.compare(rp.mean("y"), methods=[generator]).to_polars()["se"].to_numpy() ** 2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    for name, (psus, spread, design, generator) in DESIGNS.items():
        population, random = Population(psus, spread), np.random.default_rng(2)
        found = np.array([population.estimated_variances(random, design, generator) for _ in range(runs)])
        ratios = found / population.true_variance(random, 100 * runs)
        for method, own in zip(("linearization", generator), ratios.T, strict=True):
            error = np.sqrt(own.var(ddof=1) / runs + own.mean() ** 2 * 2 / (100 * runs))
            print(f"{name}, {method}: {own.mean():.3f} of the true variance, with a simulation error of {error:.3f}")

"""Size and power of the chi-square tests in synthetic cluster samples, for docs/evidence/size-and-power.md.

Many samples are stacked in one survey, and tested as its groups. So every p-value comes from the public verbs.
"""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from harness import measured, parser, seed_of, show
from scipy import optimize, special, stats

import replicate as rp

TESTS = ["fay_corrected", "rao_scott_corrected", "fay", "rao_scott_f", "adjusted_wald_f"]
BATCH = 100  # samples in one survey; they share the factors of random replicates
INDEPENDENCE = rp.independence("a", "b")


def table(*margins):
    """Independent columns with these relative sizes of their levels."""
    shares = np.ones(())
    for margin in margins:
        shares = np.multiply.outer(shares, np.array(margin) / np.sum(margin))
    return shares


def square(side):
    return table(np.ones(side), np.ones(side))


@dataclass(frozen=True)
class Setting:
    shares: np.ndarray = field(default_factory=lambda: square(3))  # with an axis for each of the columns a, b and c
    hypothesis: rp.Hypothesis = INDEPENDENCE
    strata: int = 8
    psus: int = 2  # in a stratum
    rows: int = 20  # in a PSU, on average
    deff: float = 2  # of every cell, if the PSUs are of one size
    diagonal_deff: float | None = None  # of the share on the diagonal of a square table
    size_spread: float = 0  # the standard deviation of the logarithm of a PSU's size
    weight_spread: float = 0  # the same of a row's weight
    stratum_weights: float = 1  # the last stratum's weight over the first's
    domain: tuple[float, float] | None = None  # the beta distribution of a PSU's share in the domain that is tested
    replicates: object = None  # a function from a seed to a generator
    hides_design: bool = False  # whether the replicates come as columns, with no design and no df=
    raked: bool = False  # to the true margins of a and b
    imputations: int = 0
    missing: float = 0  # the share of rows whose b is imputed
    continuous: bool = False  # whether the rows have two predictors, x and z, that bear on nothing
    fits: bool = False  # whether a model is fitted to each sample, which is slow; Fay's plain test is then left out
    cost: int = 1  # the number of samples is divided by this

    @property
    def concentration(self):
        return (self.rows - self.deff) / (self.deff - 1)


def dirichlet(rng, shapes):
    draws = rng.gamma(shapes)
    return draws / draws.sum(axis=-1, keepdims=True)


def diagonal_pattern(side):
    return np.eye(side) - 1 / side


def draw(setting, samples, rng):
    """The rows of some samples. Each PSU is Dirichlet-multinomial."""
    shares, psus = setting.shares, (samples, setting.strata, setting.psus)
    centers = np.broadcast_to(shares.ravel(), (*psus, shares.size))
    if setting.diagonal_deff:
        # Each PSU leans toward the diagonal or away from it, by as much as gives that design effect.
        pattern, within = diagonal_pattern(len(shares)), 1 / (1 + setting.concentration)
        lean = np.sqrt((setting.diagonal_deff - setting.deff) / (setting.rows - 1) / (1 - within) / np.mean(pattern**2))
        leans = rng.choice([-lean, lean], (*psus, 1))
        centers = centers + leans * pattern.ravel() / shares.size
    spread = setting.size_spread
    sizes = np.maximum(1, np.rint(setting.rows * rng.lognormal(-(spread**2) / 2, spread, psus))).astype(int)
    counts = rng.multinomial(sizes, dirichlet(rng, setting.concentration * centers))
    places = np.unravel_index(np.repeat(np.arange(counts.size), counts.ravel()), (*psus, *shares.shape))
    rows = dict(zip(("sample", "stratum", "psu", "a", "b", "c"), places, strict=False))
    count, psu = len(places[0]), np.ravel_multi_index(places[:3], psus)
    by_stratum = np.geomspace(1, setting.stratum_weights, setting.strata)
    rows["weight"] = by_stratum[rows["stratum"]] * rng.lognormal(0, setting.weight_spread, count)
    if setting.domain:
        rows["inside"] = rng.random(count) < rng.beta(*setting.domain, sizes.size)[psu]
    if setting.continuous:
        rows |= {name: rng.normal(size=count) + rng.normal(0, 0.5, sizes.size)[psu] for name in ("x", "z")}
    if setting.imputations:
        rows |= imputed(setting, rows, psu, psus, rng)
        del rows["b"]
    return pl.DataFrame(rows)


def imputed(setting, rows, psu, psus, rng):
    """Versions of b, part of which is missing at random. The imputer knows of the clusters, but not that a and b are
    independent: it draws the sample's shares, then each PSU's, and then the missing values."""
    shape, seen = setting.shares.shape, rng.random(len(psu)) >= setting.missing
    cells = np.ravel_multi_index([psu, rows["a"], rows["b"]], (np.prod(psus), *shape))
    counts = np.bincount(cells[seen], minlength=np.prod(psus) * np.prod(shape)).reshape(psus[0], -1, np.prod(shape))
    deff = 1 + (setting.rows * (1 - setting.missing) - 1) / (1 + setting.concentration)
    versions = {}
    for number in range(1, setting.imputations + 1):
        overall = dirichlet(rng, counts.sum(axis=1, keepdims=True) / deff + 0.5)
        chances = dirichlet(rng, setting.concentration * overall + counts).reshape(-1, *shape)[psu, rows["a"]]
        below = chances.cumsum(axis=1)
        drawn = (below[:, :-1] < rng.random((len(psu), 1)) * below[:, -1:]).sum(axis=1)
        versions[f"b{number}"] = np.where(seen, rows["b"], drawn)
    return versions


def survey_of(setting, samples, rng):
    rows = draw(setting, samples, rng)
    plausible = {"b": "b[0-9]+"} if setting.imputations else None
    survey = rp.Survey(rows, weight="weight", strata="stratum", psu="psu", plausible=plausible)
    if setting.replicates:
        survey = survey.with_replicates(setting.replicates(int(rng.integers(2**31))))
    if setting.raked:  # each sample to its own copy of the margins
        survey = survey.with_columns(own_a="sample * 10 + a", own_b="sample * 10 + b")
        margins = {"own_a": setting.shares.sum(axis=1), "own_b": setting.shares.sum(axis=0)}
        controls = {
            name: {10 * sample + level: 1000 * share for sample in range(samples) for level, share in enumerate(own)}
            for name, own in margins.items()
        }
        survey = survey.adjust(rp.rake(controls))
    if setting.hides_design:
        columns = survey.to_polars().drop("stratum", "psu")
        survey = rp.Survey(columns, weight="weight", replicates="repw[0-9]+", method="bootstrap")
    return survey


def p_values(name, *, runs, workers=None, tests=TESTS):
    """Of each sample and test: by the setting's replicates, or else linearized with Fay's on the jackknife."""
    setting, rng, found = (SIZES | POWERS)[name], np.random.default_rng(seed_of(name)), []
    runs, batch = max(2, runs // setting.cost), BATCH // 5 if setting.raked else BATCH
    variance = "replication" if setting.replicates else "linearization"
    for start in range(0, runs, batch):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rp.ReplicateWarning)
            survey = survey_of(setting, min(batch, runs - start), rng)
            groups = {"by": "sample", "where": "inside" if setting.domain else None}
            if setting.replicates or ("fay" in tests and not setting.fits and not setting.imputations):
                rows = survey.test(setting.hypothesis, methods=tests, **groups).to_polars()
            else:  # by linearization alone
                rows = survey.compare(setting.hypothesis, methods=[], tests=tests, **groups).to_polars()
        rows = rows.filter((pl.col("variance") == variance) | (pl.col("method") == "fay"))
        found.append(rows.select(pl.col("sample") + start, "method", "p_value", "note"))
    return pl.concat(found)


def logistic(formula):
    return rp.glm(formula, family="binomial")


def responses(below):
    """From the cumulative chances of c, in equally likely cells of a and b."""
    shares = np.diff(below, axis=2, prepend=0, append=1)
    return shares / shares.sum()


def two_way_terms(*shape):
    a, b, c = (each / each.max() for each in np.indices(shape))
    shares = np.exp(0.6 * a * b - 0.5 * b * c + 0.4 * a * c - 0.5 * a)
    return shares / shares.sum()


def fit_of(*shares, **options):
    return Setting(np.array(shares), rp.goodness_of_fit("a", dict(enumerate(shares))), **options)


A, B = np.indices((3, 2, 1))[:2]
FIVE, FALLING = Setting(square(5)), np.geomspace(7, 1, 5)
UNEQUAL = {"deff": 1.5, "diagonal_deff": 6}
ALL_PAIRS = rp.model_fit(rp.loglinear("(a + b + c)**2"))
ADDITIVE, ONLY_B = responses(special.expit(0.3 - 0.5 * A + 0.6 * B)), responses(special.expit(0 * A + 0.6 * B))
PARTS = {
    "Independence": {
        "2 x 2": Setting(square(2)),
        "3 x 3": Setting(),
        "5 x 5": FIVE,
        "8 x 8": Setting(square(8)),
        "5 x 5, 15 df": replace(FIVE, strata=15),
        "5 x 5, 50 df": replace(FIVE, strata=50),
        "5 x 5, unequal design effects": replace(FIVE, **UNEQUAL),
        "5 x 5, unequal design effects, 50 df": replace(FIVE, strata=50, **UNEQUAL),
        "8 x 8, 4 rows a PSU, 31 df": Setting(square(8), strata=31, rows=4, deff=1.2),
    },
    "Other hypotheses": {
        "goodness of fit, 4 levels": fit_of(0.4, 0.3, 0.2, 0.1),
        "goodness of fit, 10 levels": fit_of(*[0.1] * 10),
        "log-linear fit, 18 cells": Setting(two_way_terms(3, 2, 3), ALL_PAIRS, fits=True, cost=2),
        "logistic fit, 12 cells": Setting(ADDITIVE, rp.model_fit(logistic("c ~ C(a) + b")), fits=True, cost=2),
        "ordinal fit, 18 cells": Setting(
            responses(special.expit(np.array([0, 1.3]) - 0.3 * A - 0.6 * B)),
            rp.model_fit(rp.ordinal("c ~ a + b")),
            fits=True,
            cost=2,
        ),
        "nested log-linear, 18 cells": Setting(
            np.multiply.outer(table([3, 2, 2]), two_way_terms(2, 2, 3).sum(axis=0)),
            rp.nested(rp.loglinear("a + b * c"), rp.loglinear("(a + b + c)**2")),
            fits=True,
            cost=2,
        ),
        "nested logistic, 12 cells": Setting(
            ONLY_B, rp.nested(logistic("c ~ b"), logistic("c ~ C(a) + b")), fits=True, cost=2
        ),
        "nested logistic, continuous": Setting(
            ONLY_B, rp.nested(logistic("c ~ b"), logistic("c ~ b + x + z")), continuous=True, fits=True, cost=2
        ),
        "equal logistic models": Setting(
            responses(special.expit(0.3 - 0.5 * A)), rp.equal_models(logistic("c ~ a"), "b"), fits=True, cost=2
        ),
    },
    "Designs": {
        "unequal weights of rows": Setting(weight_spread=0.7),
        "unequal weights of strata": Setting(stratum_weights=4),
        "unequal sizes of PSUs": Setting(size_spread=0.7),
        "unequal sizes of PSUs, 15 df": Setting(size_spread=0.7, strata=15),
        "all three, 30 df": Setting(strata=30, weight_spread=0.7, stratum_weights=4, size_spread=0.7),
        "all three, 5 x 5, 30 df": replace(FIVE, strata=30, weight_spread=0.7, stratum_weights=4, size_spread=0.7),
        "one stratum of 9 PSUs": Setting(strata=1, psus=9, rows=40),
        "3 strata of 20 PSUs": Setting(strata=3, psus=20),
        "a domain in every PSU": Setting(rows=60, domain=(30, 60)),
        "a domain in some PSUs, up to 15 df": Setting(strata=15, rows=60, domain=(0.3, 0.6)),
    },
    "Rare levels": {
        "5 x 5, margins that fall by 7": Setting(table(FALLING, FALLING)),
        "3 x 3, a level of 3%": Setting(table([57, 40, 3], [1, 1, 1])),
        "3 x 3, two levels of 5%, 30 df": Setting(table([55, 40, 5], [55, 40, 5]), strata=30),
        "2 x 2, a level of 5%": Setting(table([95, 5], [1, 1])),
        "2 x 2, two levels of 10%": Setting(table([9, 1], [9, 1])),
        "2 x 2, two levels of 10%, 50 df": Setting(table([9, 1], [9, 1]), strata=50),
        "goodness of fit, 5% and 95%": fit_of(0.95, 0.05),
        "goodness of fit, 5% and 95%, 50 df": fit_of(0.95, 0.05, strata=50),
        "goodness of fit, 4 levels, one of 2%": fit_of(0.48, 0.3, 0.2, 0.02),
    },
    "Replicates": {
        "jackknife": Setting(replicates=lambda seed: rp.jackknife()),
        "BRR": Setting(replicates=lambda seed: rp.brr()),
        "BRR, a domain in some PSUs, up to 15 df": Setting(
            strata=15, rows=60, domain=(0.3, 0.6), replicates=lambda seed: rp.brr()
        ),
        "paired jackknife": Setting(replicates=lambda seed: rp.paired_jackknife()),
        "50 bootstrap replicates": Setting(replicates=lambda seed: rp.bootstrap(50, seed=seed)),
        "200 bootstrap replicates, 5 x 5": replace(FIVE, replicates=lambda seed: rp.bootstrap(200, seed=seed)),
        "successive differences, 16 PSUs, 15 df": Setting(strata=1, psus=16, replicates=lambda seed: rp.sdr(80)),
        "successive differences, 200 PSUs, 80 df": Setting(
            strata=1, psus=200, rows=5, deff=1.3, replicates=lambda seed: rp.sdr(80)
        ),
        "raked, linearized": Setting(raked=True, cost=2),
        "raked, Fay's BRR": Setting(raked=True, replicates=lambda seed: rp.brr(fay=0.5), cost=2),
        "50 bootstrap columns, 49 df assumed": Setting(
            replicates=lambda seed: rp.bootstrap(50, seed=seed), hides_design=True, cost=2
        ),
    },
    "Imputations": {
        "5 imputations of 10%": Setting(imputations=5, missing=0.1),
        "5 imputations of 30%": Setting(imputations=5, missing=0.3),
        "5 imputations of 30%, 2 x 2": Setting(square(2), imputations=5, missing=0.3),
        "20 imputations of 30%": Setting(imputations=20, missing=0.3, cost=2),
        "2 imputations of 50%, 2 x 2, 30 df": Setting(square(2), imputations=2, missing=0.5, strata=30),
        "3 imputations of 50%, 30 df": Setting(imputations=3, missing=0.5, strata=30),
        "5 imputations of 30%, 5 x 5, 30 df": replace(FIVE, imputations=5, missing=0.3, strata=30),
    },
}
SIZES = {name: setting for part in PARTS.values() for name, setting in part.items()}


def departing(setting, direction):
    """Shares moved `along` the diagonal or `across` it, so far that a test with the true covariance has 70% power."""
    side = len(setting.shares)
    diagonal, df, along = np.eye(side), (side - 1) ** 2, direction == "along"
    pattern = diagonal_pattern(side) if along else np.roll(diagonal, 1, axis=1) - np.roll(diagonal, -1, axis=1)
    noncentrality = optimize.brentq(lambda value: stats.ncx2.sf(stats.chi2.isf(0.05, df), df, value) - 0.7, 1, 100)
    deff = setting.diagonal_deff if along and setting.diagonal_deff else setting.deff
    contingency = noncentrality * deff / (setting.strata * setting.psus * setting.rows)
    return replace(setting, shares=(1 + pattern * np.sqrt(contingency / np.mean(pattern**2))) / side**2, cost=2)


POWERS = {
    f"{name}, {direction}": departing(SIZES[name], direction)
    for name in ("2 x 2", "3 x 3", "5 x 5", "5 x 5, 50 df", *[each for each in SIZES if "design effects" in each])
    for direction in (("along", "across") if SIZES[name].diagonal_deff else ("along",))
}


def rates(found, level):
    """Of the samples that have a p-value."""
    return found.group_by("name", "method", maintain_order=True).agg(rate=(pl.col("p_value") <= level).mean())


def percent(row):
    return "" if row["rate"] is None else f"{100 * row['rate']:.1f}"


def report(title, found):
    """Beside the size of `fay_corrected`: that at the 1% level, and in the hard cases how often it had a caution."""
    own, cells = found.filter(method=TESTS[0]).drop_nulls("p_value"), rates(found, 0.05)
    first, *others = (cells.filter(method=name) for name in TESTS)
    columns = [first]
    if title != "Power":
        columns.append(rates(own, 0.01).with_columns(method=pl.lit("at 1%")))
    if title in ("Designs", "Rare levels"):
        has_caution = pl.col("note").fill_null("").str.contains("may be too small")
        for label, flags in {"cautioned": has_caution, "without": (pl.col("p_value") <= 0.05) & ~has_caution}.items():
            columns.append(own.group_by("name", method=pl.lit(label)).agg(rate=flags.mean()))
    counts = own.group_by("name").agg(samples=pl.len())
    cells = pl.concat([*columns, *others]).join(counts, on="name", maintain_order="left")
    show(title, cells.rename({"name": "setting"}), ["setting", "samples"], "method", percent)


def main(arguments=None):
    options = parser(__doc__, runs=2000).parse_args(arguments)
    found = measured(p_values, pl.DataFrame({"name": [*SIZES, *POWERS]}), options)
    for title, part in (PARTS | {"Power": POWERS}).items():
        report(title, found.filter(pl.col("name").is_in(list(part))))


if __name__ == "__main__":
    main()

"""Sunter's scheme, against his tables and against every path of its steps in exact fractions."""

import math
import pickle
from collections import Counter, defaultdict
from fractions import Fraction
from itertools import combinations, permutations

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import quiet, row

import replicate as rp
from replicate.sampling import Sunter

# Sunter (1989), Tables 1 and 2.
OLD, NEW = [0.15, 0.20, 0.30, 0.35], [0.35, 0.30, 0.20, 0.15]
TABLE_2 = {
    (0, 1): (0.0231, 0.3231, 1.0, 0.9286),
    (0, 2): (0.1154, 0.2154, 1.0, 0.4643),
    (0, 3): (0.1615, 0.1615, 1.0, 0.0),
    (1, 2): (0.1615, 0.1615, 1.0, 0.0),
    (1, 3): (0.2154, 0.1154, 0.5357, 0.0),
    (2, 3): (0.3231, 0.0231, 0.0715, 0.0),
}
# Sizes, n, order, and the units that are certain.
SCHEMES = {
    "unequal": ([9, 4, 7, 5, 12, 6, 5, 8], 3, None, []),
    "ordered": ([9, 4, 7, 5, 12, 6, 6, 7], 4, [1, 4, 0, 3, 7, 6, 2, 5], []),
    "one": ([1, 5, 2, 9], 1, None, []),
    "all_but_one": ([10, 11, 12, 11, 10], 4, None, []),
    "tiny_unit": ([1, 20, 22, 25, 21, 30, 2], 3, None, []),
    "certain_in_turn": ([3, 100, 4, 5, 20, 4, 3], 4, None, [1, 4]),
    "just_certain": ([2, 3, 10, 2, 3], 2, None, [2]),
    "certain_ordered_and_zero": ([5, 0, 60, 4, 6, 5, 7, 0], 3, [0, 1, 6, 7, 3, 2, 5, 4], [2]),
    "sure_step": ([1, 2, 1, 1, 1, 1], 3, [0, 1, 2, 3, 4, 5], []),
    "census": ([1, 0, 2, 3], 3, None, [0, 2, 3]),
}
each_variant = pytest.mark.parametrize("variant", [1, 2])
each_scheme = pytest.mark.parametrize("case", SCHEMES.values(), ids=SCHEMES)


def paths(sizes, units, wanted, variant):
    """Each sample with its probability, by the steps as the paper gives them."""
    if wanted in (0, len(units)):
        yield tuple(units[:wanted]), Fraction(1)
        return
    chances = [Fraction(wanted * sizes[unit], sum(sizes[each] for each in units)) for unit in units]
    if variant == 2 and wanted == len(units) - 1:
        for discarded, chance in zip(units, chances, strict=True):
            yield tuple(unit for unit in units if unit != discarded), 1 - chance
        return
    for taken, chance in [(units[:1], chances[0]), ([], 1 - chances[0])]:
        for rest, probability in paths(sizes, units[1:], wanted - len(taken), variant):
            yield (*taken, *rest), chance * probability


def enumerated(case, variant):
    sizes, n, order, certain = case
    scheme = Sunter(sizes, n, variant, order)
    order = order or scheme.to_polars().sort("step")["unit"].to_list()
    units = [unit for unit in order if sizes[unit] and unit not in certain]
    found = paths(sizes, units, n - len(certain), variant)
    return scheme, {tuple(sorted([*sample, *certain])): float(chance) for sample, chance in found if chance}


def distribution(scheme):
    table = scheme.to_polars()
    samples = combinations(range(table.height), round(table["inclusion_probability"].sum()))
    return {sample: chance for sample in samples if (chance := scheme.probability(sample))}


def assert_drawn_from(samples, expected):
    counts = Counter(tuple(sample.tolist()) for sample in samples)
    assert set(counts) <= set(expected)
    # Some samples are too rare for a chi-square test, so each count is held to its own binomial range.
    low, high = stats.binom.interval(1 - 1e-5, len(samples), list(expected.values()))
    found = np.array([counts[sample] for sample in expected])
    assert ((low <= found) & (found <= high)).all()


@pytest.mark.parametrize("orders", [(None, None), ([3, 0, 1, 2], [0, 3, 2, 1])], ids=["found", "given"])
def test_table_2(orders):
    old, new = Sunter(OLD, 2, order=orders[0]), Sunter(NEW, 2, order=orders[1])
    for sample, printed in TABLE_2.items():
        assert (round(old.probability(sample), 4), round(new.probability(sample), 4)) == printed[:2]
    assert round(sum(old.probability(sample) * new.probability(sample) for sample in TABLE_2), 4) == 0.1168


def test_the_orders_found_are_the_papers():
    assert Sunter(OLD, 2).to_polars().sort("step")["unit"].to_list() == [3, 0, 1, 2]
    assert Sunter(NEW, 2).to_polars().sort("step")["unit"].to_list() == [0, 3, 2, 1]


@each_variant
@each_scheme
def test_every_probability_is_that_of_the_enumeration(case, variant):
    scheme, expected = enumerated(case, variant)
    assert distribution(scheme) == pytest.approx(expected, rel=1e-12)
    joint = np.zeros((len(case[0]),) * 2)
    for sample, chance in expected.items():
        joint[np.ix_(sample, sample)] += chance
    np.testing.assert_allclose(scheme.inclusion_probabilities(), joint.diagonal(), atol=1e-14)
    np.testing.assert_allclose(scheme.joint_inclusion_probabilities(), joint, atol=1e-14)
    some = [3, 0, 2]
    np.testing.assert_allclose(scheme.joint_inclusion_probabilities(some), joint[np.ix_(some, some)], atol=1e-14)


@pytest.mark.sampled
@each_variant
@each_scheme
def test_draws_have_the_enumerated_distribution(case, variant):
    scheme, expected = enumerated(case, variant)
    rng = np.random.default_rng(1)
    assert_drawn_from([scheme.draw(rng) for _ in range(1500)], expected)


@pytest.mark.slow
@each_variant
def test_an_order_is_accepted_just_when_it_works_and_found_whenever_one_does(variant):
    rng, outcomes = np.random.default_rng(2), Counter()
    while outcomes.total() < 8:
        sizes = [int(size) for size in 1000 * rng.lognormal(0, 0.9, 5)]
        if 3 * max(sizes) >= sum(sizes):
            continue
        working = 0
        for order in permutations(range(5)):
            if all(chance >= 0 for _, chance in paths(sizes, list(order), 3, variant)):
                working += Sunter(sizes, 3, variant, order).inclusion_probabilities().sum() == pytest.approx(3)
            else:
                with pytest.raises(rp.ReplicateError, match="probability above 1"):
                    Sunter(sizes, 3, variant, order)
        outcomes[working > 0] += 1
        if working:
            assert min(enumerated((sizes, 3, None, []), variant)[1].values()) > 0
        else:
            with pytest.raises(rp.ReplicateError, match=r"in any order.*variant=1"):
                Sunter(sizes, 3, variant)
    assert set(outcomes) == ({True} if variant == 1 else {True, False})


@each_variant
def test_a_large_scheme_is_proportional_and_has_the_papers_joint_probabilities(variant):
    n, rng = 12, np.random.default_rng(3)
    scheme = Sunter(rng.uniform(1, 3, 300), n, variant)
    table = scheme.to_polars().sort("step")
    z, inclusion = (table["size"] / table["size"].sum()).to_numpy(), table["inclusion_probability"].to_numpy()
    joint = scheme.joint_inclusion_probabilities(table["unit"])
    np.testing.assert_allclose(joint.sum(axis=1), n * inclusion)
    np.testing.assert_allclose(inclusion[:-n], n * z[:-n])
    assert np.allclose(inclusion, n * z, rtol=1e-9) == (variant == 2)
    after = np.cumsum(z[::-1])[::-1][1:]
    tau = np.cumprod([1, *(1 - z[:-2] / after[:-1])]) / after
    printed = n * (n - 1) * np.outer(z[:-1] * tau, z[:-1])
    np.testing.assert_allclose(np.triu(joint[:-n, :-n], 1), np.triu(printed[: 1 - n, : 1 - n], 1))


def test_a_probability_too_small_for_a_float_still_updates():
    rng = np.random.default_rng(4)
    scheme = Sunter(np.ones(5000), 1000)
    sample = scheme.draw(rng)
    assert scheme.probability(sample, log=True) == pytest.approx(-math.log(math.comb(5000, 1000)))
    assert scheme.update(sample, Sunter(np.full(5000, 0.1), 1000), rng).tolist() == sample.tolist()


# Updating ------------------------------------------------------------------------------------------------------------


class Coin(np.random.Generator):
    """Refuses the first offer of `update` and accepts the second, and records the chance that each had."""

    def __init__(self):
        super().__init__(np.random.PCG64(0))
        self.chances = []

    def random(self):
        return self

    def __lt__(self, chance):
        self.chances.append(chance)
        return len(self.chances) == 2


def chances(old, sample, new, offer):
    """The chance that `update` keeps the sample, and that it accepts the offer in its place."""
    coin, rigged = Coin(), pickle.loads(pickle.dumps(new))
    rigged.draw = lambda rng: np.array(offer)
    with quiet():
        assert tuple(old.update(sample, rigged, coin)) == offer
    return coin.chances


SIZES = [5, 4, 7, 5, 9, 6]
UPDATES = {
    "sizes": lambda variant: Sunter([8, 6, 5, 7, 4, 6], 3, variant),
    "order": lambda variant: Sunter(SIZES, 3, variant, [1, 4, 2, 0, 3, 5]),
    "variant": lambda variant: Sunter(SIZES, 3, 3 - variant),
    "added": lambda variant: Sunter([*SIZES, 6], 3, variant),
    "dropped": lambda variant: Sunter([5, 4, 0, 5, 9, 6], 3, variant),
    "dropped_added_certain": lambda variant: Sunter([5, 40, 7, 0, 9, 6, 8], 3, variant),
    "n": lambda variant: Sunter(SIZES, 2, variant),
}


def test_the_chances_of_keeping_and_accepting_are_table_2s():
    for sample, printed in TABLE_2.items():
        # The paper divides rounded probabilities: 0.0231 / 0.3231 is 0.0715, and 1 / 14 is 0.0714.
        assert chances(Sunter(OLD, 2), sample, Sunter(NEW, 2), sample) == pytest.approx(printed[2:], abs=1e-4)


@pytest.mark.sampled
@each_variant
@pytest.mark.parametrize("change", UPDATES)
@pytest.mark.parametrize("backwards", [False, True], ids=["plain", "from_certain"])
def test_an_updated_sample_has_the_new_distribution_and_is_kept_as_often_as_can_be(change, variant, backwards):
    old, new = Sunter([5, 4, 70, 5, 0, 6] if backwards else SIZES, 3, variant), UPDATES[change](variant)
    before, after = distribution(old), distribution(new)
    kept = {sample: chance * chances(old, sample, new, min(after))[0] for sample, chance in before.items()}
    accepted = {offer: chance * chances(old, min(before), new, offer)[1] for offer, chance in after.items()}
    final = defaultdict(float, {sample: chance for sample, chance in kept.items() if chance})
    for offer, chance in accepted.items():
        final[offer] += chance and (1 - sum(kept.values())) * chance / sum(accepted.values())
    assert final == pytest.approx(after)
    assert sum(kept.values()) == pytest.approx(sum(min(chance, after.get(each, 0)) for each, chance in before.items()))


@pytest.mark.slow
def test_updates_keep_the_papers_sample_three_times_in_five():
    old, new, rng = Sunter(OLD, 2), Sunter(NEW, 2), np.random.default_rng(5)
    samples = [old.draw(rng) for _ in range(1500)]
    updated = [old.update(sample, new, rng) for sample in samples]
    assert_drawn_from(updated, distribution(new))
    from_table = sum(first * kept for first, _, kept, _ in TABLE_2.values())  # the text has 0.5465
    assert np.equal(samples, updated).all(axis=1).mean() == pytest.approx(from_table, abs=0.035)


def test_changing_n_warns_that_nothing_is_kept():
    with pytest.warns(rp.ReplicateWarning, match="from 2 to 1"):
        assert len(Sunter(OLD, 2).update({0, 1}, Sunter(NEW, 1), np.random.default_rng(0))) == 1


# Surveys -------------------------------------------------------------------------------------------------------------

TOWNS = pl.DataFrame({"size": [3, 100, 4, 5, 6, 4, 3], "weight": [2.0, 90.0, 7.0, 3.0, 8.0, 1.0, 4.0]})


@each_variant
def test_a_sampler_weights_by_inclusion_and_certain_units_add_no_variance(variant):
    scheme = Sunter(TOWNS["size"], 4, variant)
    draw = pickle.loads(pickle.dumps(scheme.sampler(TOWNS)))
    units = scheme.draw(np.random.default_rng(6))
    terms = TOWNS["weight"].to_numpy()[units] / scheme.inclusion_probabilities()[units]
    found = row(draw(np.random.default_rng(6)).estimate(rp.total("weight")))
    assert found["estimate"] == pytest.approx(terms.sum())
    assert found["se"] == pytest.approx(np.sqrt(3 * terms[units != 1].var(ddof=1)))
    assert found["df"] == 2


@pytest.mark.slow
def test_a_study_finds_the_total_unbiased_and_its_variance_that_of_the_joint_probabilities():
    scheme, runs = Sunter(TOWNS["size"], 4, variant=1), 200
    study = row(rp.simulate(scheme.sampler(TOWNS), rp.total("weight"), methods=[], runs=runs, workers=1))
    inclusion = scheme.inclusion_probabilities()
    terms = TOWNS["weight"].to_numpy() / inclusion
    sd = np.sqrt(terms @ (scheme.joint_inclusion_probabilities() - np.outer(inclusion, inclusion)) @ terms)
    assert study["truth"] == 115
    assert study["bias"] == pytest.approx(0, abs=3 * sd / np.sqrt(runs))
    assert study["true_se"] == pytest.approx(sd, rel=0.12)


def test_a_sampler_can_declare_its_joint_probabilities():
    scheme = Sunter(TOWNS["size"], 4)
    towns = TOWNS.with_row_index("town").reverse()
    draw = pickle.loads(pickle.dumps(scheme.sampler(towns, unit="town", pps="joint")))
    units = scheme.draw(np.random.default_rng(6))
    own, joint = scheme.inclusion_probabilities()[units], scheme.joint_inclusion_probabilities(units)
    terms = TOWNS["weight"].to_numpy()[units] / own
    expected = ((np.outer(own, own) / joint - 1) * np.subtract.outer(terms, terms) ** 2).sum() / 2
    assert row(draw(np.random.default_rng(6)).estimate(rp.total("weight")))["se"] ** 2 == pytest.approx(expected)
    with pytest.raises(rp.ReplicateError, match="joint"):
        scheme.sampler(TOWNS, pps="poisson")


def test_a_sampler_takes_whole_clusters():
    people = pl.DataFrame({"town": np.random.default_rng(7).permutation(np.repeat(np.arange(7), TOWNS["size"]))})
    survey = Sunter(TOWNS["size"], 4).sampler(people, unit="town")(np.random.default_rng(7))
    found = row(survey.estimate(rp.count()))
    assert (found["estimate"], found["se"]) == pytest.approx((125, 0), abs=1e-9)


def test_a_sampler_warns_of_rows_that_it_cannot_reach():
    with pytest.warns(rp.ReplicateWarning, match="leave out 1 row"):
        Sunter([1, 1, 1, 0, 1, 1, 1], 2).sampler(TOWNS)


def test_a_sample_that_cannot_be_drawn_has_probability_0():
    scheme = Sunter([5, 0, 60, 4, 6], 2)
    assert [scheme.probability(sample) for sample in ([], [2], [0, 3], [1, 2], [0, 1], [0, 2, 3])] == [0] * 6


RNG = np.random.default_rng(0)
REFUSALS = {
    "negative for 1 of 3 units .first: unit 1, -2": lambda: Sunter([1, -2, 3], 1),
    "missing, infinite": lambda: Sunter(pl.Series([1, None, 3]), 1),
    "sizes takes a list": lambda: Sunter(TOWNS, 1),
    "column of numbers": lambda: Sunter([[1], [2, 3]], 1),
    "Cannot draw 3 of 2 units": lambda: Sunter([1, 0, 3], 3),
    "Cannot draw 1 of 0 units": lambda: Sunter([], 1),
    "n must be a whole number": lambda: Sunter(OLD, 1.5),
    "variant must be 1 or 2": lambda: Sunter(OLD, 2, True),
    "order has 4, which is no unit": lambda: Sunter(OLD, 2, order=[4, 1, 2, 3]),
    "order has 3 of the 4": lambda: Sunter(OLD, 2, order=[3, 0, 1]),
    "sample has unit 1 more than once": lambda: Sunter(OLD, 2).probability([1, 1]),
    "sample has 0.5": lambda: Sunter(OLD, 2).probability([0.5, 1]),
    "units has -1": lambda: Sunter(OLD, 2).joint_inclusion_probabilities([-1]),
    "rng must be a NumPy generator": lambda: Sunter(OLD, 2).draw(1),
    "new_scheme must be a Sunter": lambda: Sunter(OLD, 2).update([0, 1], NEW, RNG),
    "gone the size 0": lambda: Sunter(OLD, 2).update([0, 1], Sunter(NEW[:3], 2), RNG),
    "cannot have come from": lambda: Sunter([9, 1, 1, 1], 2).update([1, 2], Sunter(NEW, 2), RNG),
    "7 rows, but there are 4 sizes": lambda: Sunter(OLD, 2).sampler(TOWNS),
    "not a unit's number in 5 of 7": lambda: Sunter(OLD, 2).sampler(TOWNS, unit="size"),
    "no rows for 1 unit": lambda: Sunter(OLD, 2).sampler(pl.DataFrame({"u": [0, 1, 3]}), unit="u"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused(message):
    with pytest.raises(rp.ReplicateError, match=message):
        REFUSALS[message]()

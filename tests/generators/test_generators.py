import numpy as np
import polars as pl
import pytest
from support import DESIGN, GENERATORS, column, replicated, row, sample, weight_matrix

import replicate as rp
from replicate.generators.hadamard import can_build, hadamard


def factors_by_psu(frame, generator, **options):
    survey = replicated(rp.Survey(frame, **DESIGN, **options), generator)
    first = frame.with_row_index().unique(["stratum", "psu"], keep="first").sort("stratum", "psu")["index"].to_numpy()
    return (weight_matrix(survey) / frame["w"].to_numpy()[:, None])[first], np.array(survey.coefficients)


@pytest.mark.slow
def test_hadamard_matrices_are_orthogonal_and_normalized():
    # Below 260, these orders need Williamson's or later constructions.
    assert [n for n in range(4, 260, 4) if not can_build(n)] == [92, 116, 156, 172, 184, 188, 232, 236]
    for order in filter(can_build, [*range(1, 260), 344, 500, 1904]):
        matrix = hadamard(order).astype(float)
        assert (np.abs(matrix) == 1).all()
        assert (matrix[0] == 1).all()
        np.testing.assert_array_equal(matrix @ matrix.T, order * np.eye(order))


@pytest.mark.parametrize(
    ("strata", "count"), [(1, 2), (3, 4), (4, 8), (27, 28), (31, 32), (32, 36), (51, 52), (88, 96)]
)
def test_brr_is_fully_balanced_with_the_fewest_replicates(strata, count):
    factors, coefficients = factors_by_psu(sample([2] * strata, rows=(1, 3)), rp.brr(fay=0.25))
    signs = (factors[0::2] - 1) / 0.75
    np.testing.assert_allclose(factors[0::2] + factors[1::2], 2)
    np.testing.assert_allclose(signs @ signs.T, count * np.eye(strata), atol=1e-9)
    np.testing.assert_allclose(signs.sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(coefficients, 1 / (count * 0.75**2))


@pytest.mark.parametrize("generator", [rp.brr(), rp.paired_jackknife()], ids=repr)
def test_larger_strata_are_split_with_a_warning(generator):
    frame = sample((2, 3, 7))
    with pytest.warns(rp.ReplicateWarning, match="2 strata were split"):
        rp.Survey(frame, **DESIGN).with_replicates(generator)
    factors, coefficients = factors_by_psu(frame, generator)
    form = (factors - 1) * coefficients @ (factors - 1).T
    # The variance is y' form y. It must ignore a stratum's level, and average n times the PSUs' variance.
    for span, size in ((slice(0, 2), 2), (slice(2, 5), 3), (slice(5, 12), 7)):
        np.testing.assert_allclose(form[span, span].sum(axis=1), 0, atol=1e-9)
        assert np.trace(form[span, span]) == pytest.approx(size)


@pytest.mark.parametrize("generator", [rp.jackknife(groups=4), rp.sdr(4), rp.sdr(12), rp.sdr(80)], ids=repr)
def test_grouped_and_successive_forms_are_unbiased_for_independent_psus(generator):
    sizes = np.array([2, 3, 4, 8, 12, 16])
    frame = sample(sizes, rows=(1, 3)).with_columns(fraction=pl.col("stratum") / 10)
    factors, coefficients = factors_by_psu(frame, generator, fpc="fraction")
    form, stratum = (factors - 1) * coefficients @ (factors - 1).T, np.repeat(np.arange(6), sizes)
    np.testing.assert_allclose(form @ (stratum[:, None] == np.arange(6)), 0, atol=1e-9)
    np.testing.assert_allclose(np.bincount(stratum, np.diag(form)), sizes * (1 - np.arange(1, 7) / 10))


def test_a_group_for_each_psu_is_the_delete_one_jackknife():
    survey = rp.Survey(sample([9]).with_columns(size=30), **DESIGN, fpc="size")
    errors = column(survey.compare(rp.ratio("y", "x"), methods=[rp.jackknife(), rp.jackknife(groups=9)]), "se")
    assert errors[1] == pytest.approx(errors[2])


def test_successive_differences_give_the_circular_difference_estimator():
    frame = sample([40], rows=(1, 2))
    values = frame.sort("x", "id").select(pl.col("w") * pl.col("y")).to_series().to_numpy()
    survey = rp.Survey(frame, weight="w").with_replicates(rp.sdr(40, order_by=["x", "id"]))
    assert row(survey.estimate(rp.total("y")))["se"] ** 2 == pytest.approx(
        ((values - np.roll(values, 1)) ** 2).sum() / 2
    )
    factors = weight_matrix(survey) / frame["w"].to_numpy()[:, None]
    np.testing.assert_allclose(np.unique(factors.round(9)), [1 - 0.5**0.5, 1, 1 + 0.5**0.5])


def test_bootstrap_draws_one_less_than_the_psus_and_tends_to_linearization():
    frame = sample((2, 3, 7)).with_columns(fraction=0.36)
    factors, _ = factors_by_psu(frame, rp.bootstrap(50), fpc="fraction")
    counts = (factors[5:] - 0.2) / 0.8 * 6 / 7
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    np.testing.assert_allclose(counts.sum(axis=0), 6)
    compared = rp.Survey(frame, **DESIGN, fpc="fraction").compare(rp.total("y"), methods=[rp.bootstrap(20_000)])
    assert column(compared, "se_ratio")[1] == pytest.approx(1, abs=0.02)  # four Monte Carlo errors


@pytest.mark.sampled
@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
@pytest.mark.parametrize("design", [DESIGN, {"weight": "w", "strata": "stratum"}, {}], ids=["psus", "rows", "bare"])
def test_a_seed_gives_the_same_weights_in_any_row_order(generator, design):
    # Rows that differ only in the tenth column, which is consulted last.
    frame = sample((2, 3, 7), rows=(2, 4)).drop("id").with_columns(a=1, b=None, c=0.5)
    frame = pl.concat([frame, frame]).with_row_index("z")
    first, second = (
        replicated(rp.Survey(rows, **design), generator).to_polars().sort("z")
        for rows in (frame, frame.sample(fraction=1, shuffle=True, seed=1))
    )
    assert first.equals(second)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: rp.brr(seed=seed),
        lambda seed: rp.bootstrap(9, seed=seed),
        lambda seed: rp.jackknife(4, seed=seed),
        lambda seed: rp.paired_jackknife(seed=seed),
    ],
)
def test_another_seed_gives_other_weights(make):
    first, second = (factors_by_psu(sample((7, 8)), make(seed))[0] for seed in (1, 2))
    assert not np.allclose(first, second)


def test_generators_warn_that_they_leave_out_later_stages():
    frame = sample().with_columns(psus=10, units=50)
    survey = rp.Survey(frame, weight="w", strata="stratum", psu=["psu", "id"], fpc=["psus", "units"])
    with pytest.warns(rp.ReplicateWarning, match="first stage only"):
        survey.with_replicates(rp.jackknife())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda survey: rp.brr(fay=1), "below 1"),
        (lambda survey: rp.bootstrap(1), "at least 2"),
        (lambda survey: rp.bootstrap(10, seed=-1), "seed"),
        (lambda survey: rp.jackknife(groups=2.5), "whole number"),
        (lambda survey: rp.sdr(90), "Use 96"),
        (lambda survey: survey.with_replicates("brr"), "generator such as"),
        (lambda survey: survey.with_replicates(rp.jackknife(groups=13)), "more than the 12 PSUs"),
        (lambda survey: survey.with_replicates(rp.sdr(8, order_by="absent")), "'absent' is not in the data"),
        (lambda survey: rp.Survey(sample()).with_replicates(rp.sdr(8)), "order_by"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(rp.ReplicateError, match=message):
        make(rp.Survey(sample(), **DESIGN))

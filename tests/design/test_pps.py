"""PPS and later stages, against formulas that are written out in full and against every possible sample."""

import itertools
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import replicate as rp
from replicate import limits

TOTAL = rp.total("y")
STAGES = {"strata": "h", "psu": ["a", "b", "c"]}
PPS = {**STAGES, "probability": ["p1", "p2", "p3"], "pps": "brewer"}
FPC = {**STAGES, "fpc": ["f1", "f2", "f3"]}


def sample():
    """Three stages, shuffled, with certain units at the first two and a stratum that is taken whole."""
    random, rows = np.random.default_rng(3), []
    for h, psus in enumerate([5, 4, 2]):
        for a in range(psus):
            p1 = 1.0 if h == 2 or (h, a) == (0, 2) else random.uniform(0.2, 0.7)
            for b in range(3):
                p2 = 1.0 if (a, b) == (1, 1) else random.uniform(0.3, 0.7)
                for c in range(2):
                    y = random.gamma(2) * p1 * p2
                    rows.append((h, a, b, c, p1, p2, 0.4, [0.5, 0.3, 1.0][h], 0.6, 0.4, y, int(random.integers(3))))
    frame = pl.DataFrame(rows, ["h", "a", "b", "c", "p1", "p2", "p3", "f1", "f2", "f3", "y", "g"], orient="row")
    return frame.sample(fraction=1, shuffle=True, seed=1)


FRAME = sample()


def variances(result):
    return result.to_polars()["se"].to_numpy() ** 2


def one_stage(method, p, z):
    p, z = p[p < 1], z[p < 1]
    n = len(p)
    if method == "poisson" or not n:
        return ((1 - p) * z**2).sum()
    if method == "brewer":
        return n / (n - 1) * ((1 - p) * (z - z.mean()) ** 2).sum()
    form = 1 - (n - p[:, None] - p + p.mean()) / (n - 1)
    np.fill_diagonal(form, 1 - p)
    return z @ form @ z


def by_recursion(rows, method, stages=(("a", "p1"), ("b", "p2"), ("c", "p3"))):
    if not stages:
        return 0
    name, column = stages[0]
    parts = rows.partition_by(name)
    p, z = np.array([(part[column][0], part["z"].sum()) for part in parts]).T
    return one_stage(method, p, z) + sum(part[column][0] * by_recursion(part, method, stages[1:]) for part in parts)


def slowly(value, method):
    rows = FRAME.with_columns(z=value / (pl.col("p1") * pl.col("p2") * pl.col("p3")))
    return sum(by_recursion(stratum, method) for stratum in rows.partition_by("h"))


@pytest.mark.parametrize("method", ["brewer", "hartley-rao", "poisson"])
def test_three_stages_in_groups_and_their_contrast(method):
    result = rp.Survey(FRAME, **PPS | {"pps": method}).estimate(TOTAL, by="g")
    y, g = pl.col("y"), pl.col("g")
    assert variances(result) == pytest.approx([slowly(y * (g == level), method) for level in range(3)])
    difference = slowly(y * (g == 1) - y * (g == 0), method)
    assert variances(result.differences("g"))[0] == pytest.approx(difference)


def test_yates_and_grundy_is_unbiased_over_all_samples():
    scheme, y = rp.sampling.Sunter([15, 20, 30, 35], 2), np.array([3.0, 9, 4, 20])
    p, estimated, true = scheme.inclusion_probabilities(), 0, 0
    for units in map(list, itertools.combinations(range(4), 2)):
        rows = pl.DataFrame({"p": p[units], "y": y[units]})
        result = rp.Survey(rows, probability="p", pps=scheme.joint_inclusion_probabilities(units)).estimate(TOTAL)
        estimated += scheme.probability(units) * variances(result)[0]
        true += scheme.probability(units) * (result.to_polars()["estimate"][0] - y.sum()) ** 2
    assert estimated == pytest.approx(true)


def test_a_matrix_with_tied_probabilities_follows_the_rows(duck):
    joint = np.array([[0.5, 0.2, 0.1, 0.25], [0.2, 0.5, 0.15, 0.25], [0.1, 0.15, 0.5, 0.25], [0.25, 0.25, 0.25, 0.5]])
    rows = pl.DataFrame({"p": [0.5] * 4, "y": [9.0, 1, 4, 2]})
    survey = rp.Survey(rows, probability="p", pps=joint)
    expected = 0.25 * 16**2 + 1.5 * 10**2 + 2 / 3 * 6**2
    assert variances(survey.compare(TOTAL)) == pytest.approx([expected] * 2)
    with pytest.raises(rp.ReplicateError, match="order of the rows"):
        survey.write(rp.table(duck.connection, "tied"))
    with pytest.raises(rp.ReplicateError, match="order of the rows"):
        rp.Survey(duck.connection.from_arrow(rows.to_arrow()), probability="p", pps=joint)


@pytest.mark.parametrize("design", [PPS, PPS | {"pps": "poisson"}, FPC, FPC | {"samples": "h"}])
def test_generalized_is_exact_and_positive(design):
    survey = rp.Survey(FRAME, **design)
    replicated = survey.with_replicates(rp.generalized())
    assert variances(replicated.estimate(TOTAL, by="g")) == pytest.approx(variances(survey.estimate(TOTAL, by="g")))
    assert replicated.to_polars().select("^repw.*$").to_numpy().min() > 0


@pytest.mark.parametrize("lonely", ["certainty", "center", "average", "collapse"])
def test_generalized_has_the_remedies_for_lonely_units(lonely):
    rows = FRAME.filter((pl.col("h") != 1) | (pl.col("a") == 0), (pl.col("a") != 3) | (pl.col("b") == 0))
    linearized, replicated = variances(rp.Survey(rows, **FPC, lonely=lonely).compare(TOTAL, methods=[rp.generalized()]))
    assert replicated == pytest.approx(linearized)


@pytest.mark.slow
def test_generalized_with_any_number_of_replicates(monkeypatch):
    survey = rp.Survey(FRAME, **PPS)
    rank = len(survey.with_replicates(rp.generalized()).coefficients) - 1
    monkeypatch.setattr(limits, "BLOCK", 4_000)  # so that no table of factors is kept
    exact, *enough = variances(survey.compare(TOTAL, methods=[rp.generalized(rank), rp.generalized(rank + 7)]))
    assert enough == pytest.approx([exact] * 2)
    few = variances(survey.compare(TOTAL, methods=[rp.generalized(20, seed=seed) for seed in range(60)]))[1:]
    assert abs(few.mean() - exact) < 3 * few.std() / np.sqrt(60) < 0.15 * exact


def test_generalized_says_when_it_cannot_be_exact():
    with pytest.warns(UserWarning, match="negative part"):
        result = rp.Survey(FRAME, **PPS | {"pps": "hartley-rao"}).compare(TOTAL)
    assert 1 < result.to_polars()["se_ratio"][1] < 1.2


def test_generalized_is_exact_where_a_poisson_stage_makes_up_for_a_negative_part():
    linearized, replicated = variances(
        rp.Survey(FRAME, **PPS | {"pps": ["hartley-rao", "poisson", "poisson"]}).compare(TOTAL)
    )
    assert replicated == pytest.approx(linearized)


def test_generalized_is_exact_for_a_matrix_whose_form_is_never_negative():
    """The first pair's term in Yates and Grundy's sum is negative, and the others outweigh it."""
    joint = np.array([[0.5, 0.26, 0.1], [0.26, 0.5, 0.1], [0.1, 0.1, 0.5]])
    survey = rp.Survey(pl.DataFrame({"p": [0.5] * 3, "y": [9.0, 1, 4]}), probability="p", pps=joint)
    assert variances(survey.compare(TOTAL)) == pytest.approx([(0.25 / 0.26 - 1) * 16**2 + 1.5 * (10**2 + 6**2)] * 2)


def test_written_weights_claim_no_other_method_and_keep_their_caveat(tmp_path):
    rows = pl.DataFrame({"p": [0.5, 0.25], "y": [1.0, 2]})
    survey = rp.Survey(rows, probability="p", pps=[[0.5, 0.1], [0.1, 0.25]])
    survey.with_replicates(rp.generalized()).write(tmp_path / "a.csv")
    assert json.loads((tmp_path / "a.csv.replicate.json").read_text())["replicates"]["method"] is None
    with pytest.warns(UserWarning, match="not the joint ones"):
        written = survey.with_replicates(rp.bootstrap(5)).to_polars()
    with pytest.warns(UserWarning, match="not the joint ones"):
        rp.Survey(written).estimate(TOTAL)


def test_groups_share_a_poverty_line():
    """With equal probabilities, Brewer's form is that of a simple random sample."""
    rate, equal = rp.poverty("y", of_median=0.8), {"probability": FPC["fpc"], "pps": "brewer"}
    found, expected = (rp.Survey(FRAME, **design).estimate(rate, by="g") for design in (STAGES | equal, FPC))
    assert variances(found) == pytest.approx(variances(expected))
    assert found.covariance() == pytest.approx(expected.covariance())


def test_a_study_defaults_to_generalized_replicates():
    study = rp.simulate(lambda _: rp.Survey(FRAME, **PPS), TOTAL, runs=2, workers=1).runs().filter(run=0)
    assert study["method"].to_list() == ["linearization", "generalized()"]
    assert study["se"].to_numpy() ** 2 == pytest.approx([slowly(pl.col("y"), "brewer")] * 2)


def test_a_negative_variance_gives_no_standard_error():
    rows = pl.DataFrame({"p": [0.2, 0.8], "y": [0.2, 0.88]})
    with pytest.warns(UserWarning, match="came out negative"):
        result = rp.Survey(rows, probability="p", pps="hartley-rao").estimate(TOTAL)
    assert result.to_polars()["se"][0] is None


@pytest.mark.sampled
@pytest.mark.parametrize(("design", "near"), [(FPC, 0.04), (PPS | {"pps": "poisson"}, 0.04), (PPS, 0.08)])
def test_the_bootstrap_of_all_stages_is_near_linearization(design, near):
    survey, generator = rp.Survey(FRAME, **design), rp.bootstrap(20_000, stages="all")
    replicated = survey.with_replicates(generator).estimate(TOTAL, by="g")
    assert variances(replicated) == pytest.approx(variances(survey.estimate(TOTAL, by="g")), rel=near)
    assert survey.with_replicates(rp.bootstrap(50, stages="all")).to_polars().select("^repw.*$").to_numpy().min() >= 0


@pytest.mark.parametrize("design", [FPC, PPS])
def test_the_first_stage_bootstrap_notes_what_it_leaves_out(design):
    with pytest.warns(UserWarning, match="first stage only"):
        survey = rp.Survey(FRAME, **design).with_replicates(rp.bootstrap(20))
    for each in (survey, survey.adjust(rp.trim(upper=1e6))):
        assert "later stages" in each.estimate(TOTAL).to_polars()["note"][0]


def test_calibration_is_linearized_by_its_residuals():
    survey = rp.Survey(FRAME, **PPS)
    counts = survey.estimate(rp.count(), by="g").to_polars()
    raked = survey.adjust(rp.rake({"g": dict(zip(counts["g"], counts["estimate"], strict=True))}))
    weight = 1 / (pl.col("p1") * pl.col("p2") * pl.col("p3"))
    residual = pl.col("y") - ((weight * pl.col("y")).sum() / weight.sum()).over("g")
    assert variances(raked.estimate(TOTAL))[0] == pytest.approx(slowly(residual, "brewer"))


def test_estimated_controls_keep_their_own_variance():
    controls = rp.Survey(FRAME, **FPC).estimate(rp.count(), by="g")
    result = rp.Survey(FRAME, **PPS).adjust(rp.calibrate(controls)).compare(rp.count(), by="g")
    assert variances(result) == pytest.approx(variances(controls).repeat(2))


@pytest.mark.slow
@pytest.mark.parametrize("generator", [rp.generalized(30), rp.bootstrap(30, stages="all")])
def test_written_weights_reopen_and_agree_with_generated_ones(generator, tmp_path, duck):
    survey = rp.Survey(FRAME, **PPS).with_replicates(generator)
    asked = (TOTAL, rp.median("y", interval="replicate"), rp.gini("y"))
    for place in (tmp_path / "a.parquet", tmp_path / "a.csv", rp.table(duck.connection, "a")):
        survey.write(place)
        assert variances(rp.Survey(place).estimate(*asked)) == pytest.approx(variances(survey.estimate(*asked)))
        linearized = rp.Survey(place).estimate(TOTAL, variance="linearization")
        assert variances(linearized)[0] == pytest.approx(slowly(pl.col("y"), "brewer"))


def test_the_stored_format():
    survey = rp.Survey(Path(__file__).parents[1] / "formats" / "version_3_pps.parquet")
    assert variances(survey.compare(TOTAL)) == pytest.approx([9, 9])


@pytest.mark.slow
@pytest.mark.parametrize("warehouse", ["duckdb", "postgres"], indirect=True)
@pytest.mark.parametrize("design", [PPS, {"strata": "h", "probability": "p2", "pps": "brewer"}])
def test_in_a_database(design, warehouse):
    table, written = (rp.table(warehouse.connection, name) for name in (warehouse.name(), warehouse.name()))
    warehouse.load(FRAME, table.name)
    methods = [rp.generalized(30), rp.bootstrap(20, stages="all")]
    surveys = local, remote = [rp.Survey(data, **design) for data in (FRAME, table)]
    if warehouse.kind == "postgres" and "psu" not in design:
        with pytest.raises(rp.ReplicateError, match="psu="):
            remote.estimate(TOTAL)
        remote = local
    else:
        assert_frame_equal(*(each.estimate(TOTAL, by="g").to_polars() for each in surveys))
        assert_frame_equal(*(each.compare(TOTAL, by="g", methods=methods).to_polars() for each in surveys))
    remote.with_replicates(methods[0]).write(written)
    expected = local.with_replicates(methods[0]).estimate(TOTAL, by="g").to_polars()
    assert_frame_equal(rp.Survey(written).estimate(TOTAL, by="g").to_polars(), expected)


def test_imputations_pool_the_pps_variance():
    rows = pl.concat([FRAME.with_columns(m=number) for number in (1, 2)])
    result = rp.Survey(rows, **PPS, imputation="m").estimate(TOTAL)
    assert variances(result)[0] == pytest.approx(slowly(pl.col("y"), "brewer"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pps": None}, "probability needs pps"),
        ({"probability": None}, "pps needs"),
        ({"pps": "sampford"}, "brewer"),
        ({"pps": np.ones((2, 3))}, "square matrix"),
        ({"pps": np.eye(3)}, "sample has 11 PSUs"),
        ({"pps": np.ones((11, 11))}, "diagonal"),
        ({"fpc": FPC["fpc"]}, "not both"),
        ({"probability": "p1"}, "3 stages"),
        ({"probability": ["p2", "p1", "p3"]}, "varies within 11 PSUs"),
        ({"probability": ["h", "p2", "p3"]}, "outside"),
        ({"lonely": "center"}, "no form under pps"),
        ({"strata": ["h", "a"]}, "Only one PSU has a probability below 1"),
    ],
)
def test_bad_declarations_are_refused(changes, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(FRAME, **PPS | changes).estimate(TOTAL)


def test_what_would_ignore_the_design_is_refused():
    survey, replicated = rp.Survey(FRAME, **PPS), rp.Survey(FRAME, **FPC).with_replicates(rp.generalized())
    for attempt in (
        lambda: survey.with_replicates(rp.jackknife()),
        lambda: survey.sql(TOTAL, table="rows"),
        lambda: replicated.sql(TOTAL, table="rows"),
        lambda: rp.stack({1: survey, 2: survey}, name="year"),
    ):
        with pytest.raises(rp.ReplicateError, match="pps"):
            attempt()

"""Population estimates, against the figures of Verma and Raby (1989) and Swanson (1989), and against identities."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import ENGINES, as_engine

import replicate as rp
from replicate.population import (
    RatioCorrelation,
    adult_child_ratio,
    closure_summary,
    component_method,
    error_of_closure,
    migration_from_children,
    net_migration,
    ratio_correlation,
    residual_method,
    stability_test,
    swanson_r_squared,
    swanson_se,
)

AREAS = pl.DataFrame(
    {
        "base": [5000, 2_000_000_000],
        "births": [400, 300_000_000],
        "deaths": [250, 100_000_000],
        "immigrants": [60, 7],
        "emigrants": [20, 3],
        "net_migration": [-30, 30],
    }
).cast(pl.Int32)
FLOWS = {name: name for name in AREAS.columns}
NATURAL = {"base": "base", "births": "births", "deaths": "deaths"}


@pytest.mark.parametrize("engine", ENGINES)
def test_components_add_up_past_the_largest_int32(engine, tmp_path):
    found = component_method(as_engine(AREAS, engine, tmp_path), **FLOWS)
    assert found.columns == [*AREAS.columns, "estimate", "note"]
    assert found["estimate"].to_list() == [5160, 2_200_000_034]


@pytest.mark.parametrize("flow", ["emigrants", "net_migration"])
def test_the_residual_recovers_a_flow_from_counts_that_missed_people(flow):
    true = component_method(AREAS, **FLOWS)
    arguments = FLOWS | {flow: None, "end": "estimate"}
    assert residual_method(true, flow, **arguments)["residual"].to_list() == AREAS[flow].to_list()
    counted = true.with_columns(missed=pl.Series([0.03, -0.01])).with_columns(
        pl.col("base") * 0.98, pl.col("estimate") * (1 - pl.col("missed"))
    )
    found = residual_method(counted, flow, **arguments, undercoverage=(0.02, "missed"))
    assert found["residual"].to_list() == pytest.approx(AREAS[flow].to_list(), abs=1e-5)


def test_impossible_results_are_noted():
    areas = pl.DataFrame({"base": [10, 10], "births": [0, 1], "deaths": [11, None], "end": [5, 5]})
    assert component_method(areas, **NATURAL).select("estimate", "note").rows() == [
        (None, "more people left or died than there were"),
        (None, "'deaths' is missing"),
    ]
    residual, note = residual_method(areas, "emigrants", **NATURAL, end="end").row(0)[-2:]
    assert (residual, note[:7]) == (-6, "below 0")


@pytest.mark.parametrize("name", ["^x$", "*", "n", "Âge moyen"])
def test_any_name_serves_for_a_column(name):
    assert component_method(AREAS.rename({"base": name}), **FLOWS | {"base": name})["estimate"][0] == 5160
    errors = pl.DataFrame({name: ["a", "a"], "error_of_closure": [1, -3]})
    assert closure_summary(errors, by=name).row(0)[:3] == ("a", 2, 1)


def test_the_ratio_gives_back_the_flows_that_it_came_from_and_notes_carry_on():
    tax = pl.DataFrame({"a_left": [90, 33, 4], "c_left": [20, 14, 0], "a": [3000, 800, 800], "c": [1000, 350, 350]})
    names = {"child_migrants": "c_left", "adults": "a", "children": "c"}
    ratios = adult_child_ratio(tax, adult_migrants="a_left", **names)
    assert ratios["ratio"][0] == pytest.approx(0.03 / 0.02)
    found = migration_from_children(ratios, **names, ratio="ratio")
    assert found["migrants"].to_list() == pytest.approx([110, 47, None])
    assert found["note"].to_list() == [None, None, "'c_left' is 0; 'ratio' is missing"]
    assert migration_from_children(tax, **names, ratio=2)["migrants"].to_list() == pytest.approx([140, 78, 0])


def test_net_migration_is_arrivals_less_departures():
    flows = pl.DataFrame({"from": list("bbaacd"), "to": list("acbabe"), "migrants": [5, 7, 2, 100, 1, None]})
    assert net_migration(flows, origin="from", destination="to").rows() == [
        ("a", 5, 2, 3, None),
        ("b", 3, 12, -9, None),
        ("c", 7, 1, 6, None),
        ("d", 0, None, None, "a flow is missing"),
        ("e", None, 0, None, "a flow is missing"),
    ]


# Verma and Raby (1989), Table 4: the estimates from tax files, for ten provinces and then two territories.
TABLE_4 = {
    1971: [-2.08, -2.09, -1.68, -1.93, -0.33, 0.11, 0.29, 0.44, -0.14, 0.01, -5.36, -2.12],
    1976: [0.49, 0.17, -0.20, -1.29, -0.05, 0.15, -0.27, 0.45, -1.07, 0.28, -0.87, -12.98],
    1981: [1.63, -0.05, 0.30, 0.13, -0.30, 0.64, 1.07, -0.31, -2.39, 0.03, -1.98, -7.08],
    1986: [1.97, 0.99, 1.24, 1.58, 1.32, 0.72, 0.51, 1.08, 0.73, 0.59, -4.78, -1.44],
}


def test_tables_4_and_5():
    rows = [(year, place, 100 + error, 100) for year in TABLE_4 for place, error in enumerate(TABLE_4[year])]
    areas = pl.DataFrame(rows, schema=["year", "place", "estimate", "census"], orient="row")
    errors = error_of_closure(areas, census="census")
    assert errors["error_of_closure"].to_list() == pytest.approx(np.ravel(list(TABLE_4.values())))
    assert closure_summary(errors, by="year")["mean_absolute_error"].round(2).to_list() == [1.38, 1.52, 1.33, 1.41]
    provinces = closure_summary(errors.filter(pl.col("place") < 10), by="year")
    assert provinces["mean_absolute_error"].to_list() == pytest.approx([0.91, 0.44, 0.69, 1.07], abs=0.00501)
    assert (round(provinces["se"][0], 4), round(provinces["cv"][0], 2)) == (0.2863, 0.31)
    # The later rows of Table 5 do not follow from Table 4 as printed.
    assert provinces["se"].to_list() == pytest.approx([stats.sem(np.abs(row[:10])) for row in TABLE_4.values()])


def test_a_summary_says_what_it_cannot_compute():
    areas = pl.DataFrame({"se": [1, 2, 2, 3], "estimate": [11, 10, 10, 5], "census": [10, 10, 10, 0]})
    found = closure_summary(error_of_closure(areas, census="census"), by="se")
    assert found.columns[0] == "se_by"
    assert found.rows() == [
        (1, 10, None, None, 1, "no se from one area"),
        (2, 0, 0, None, 2, "no cv where all errors are 0"),
        (3, None, None, None, 0, "1 missing value left out"),
    ]


# Ratio-correlation ---------------------------------------------------------------------------------------------------

EARLIER = {"population": ("p0", "p1"), "indicators": {"jobs": ("j0", "j1"), "voters": ("v0", "v1")}}
LATER = {"base": "p1", "indicators": {"voters": ("v1", "v2"), "jobs": ("j1", "j2")}}


def change(frame, letter, date):
    earlier, later = (frame[f"{letter}{each}"].to_numpy() for each in (date - 1, date))
    return (later / later.sum()) / (earlier / earlier.sum())


def counties(seed=0, size=39):
    """Three synthetic censuses, between which the same model holds."""
    rng = np.random.default_rng(seed)
    columns = {f"{letter}0": rng.uniform(2000, 9000, size) for letter in "pjv"}
    for date in (1, 2):
        columns |= {
            f"{letter}{date}": columns[f"{letter}{date - 1}"] * rng.lognormal(0.1, 0.2, size) for letter in "jv"
        }
        frame = pl.DataFrame(columns)
        ratios = 0.1 + 0.3 * change(frame, "j", date) + 0.6 * change(frame, "v", date) + rng.normal(0, 0.05, size)
        columns[f"p{date}"] = 1.2 * columns[f"p{date - 1}"] * ratios
    return pl.DataFrame(columns)


def test_the_fit_is_least_squares_on_changes_in_share():
    frame = counties()
    model = ratio_correlation(frame, **EARLIER)
    y, x = change(frame, "p", 1), np.column_stack([change(frame, letter, 1) for letter in "jv"])
    residuals = y - model.intercept - x @ list(model.coefficients.values())
    assert [residuals.sum(), *(residuals @ x)] == pytest.approx([0, 0, 0], abs=1e-12)
    assert (model.se, model.df) == pytest.approx((np.sqrt(residuals @ residuals / 36), 36))
    standardized = np.array(list(model.coefficients.values())) * x.std(axis=0) / y.std()
    assert swanson_r_squared(standardized, np.corrcoef(y, x.T)[0, 1:]) == pytest.approx(model.r_squared)


def test_with_one_indicator_swansons_se_is_that_of_the_fit():
    frame = counties()
    model = ratio_correlation(frame, population=("p0", "p1"), indicators={"voters": ("v0", "v1")})
    assert swanson_se(model.r_squared, sd=change(frame, "p", 1).std(), n=39) == pytest.approx(model.se)


def test_swansons_r_squared_and_standard_error():
    assert round(swanson_r_squared([0.07533, 0.47085, 0.49481], [0.75290, 0.92146, 0.88082]), 3) == 0.926
    assert round(swanson_se(0.926, sd=0.2145, n=39), 4) == 0.0599


def test_supplied_coefficients_give_swansons_estimates_and_limits():
    frame, total = counties(), 3_032_053
    model = RatioCorrelation(intercept=0.05, coefficients={"jobs": 0.2, "voters": 0.6}, se=0.0599, df=37)
    found = model.estimate(frame, **LATER, total=total, level=0.9)
    shares = frame["p1"].to_numpy() / frame["p1"].sum()
    raw = shares * (0.05 + 0.2 * change(frame, "j", 2) + 0.6 * change(frame, "v", 2))
    np.testing.assert_allclose(found["estimate"], raw * total / raw.sum())
    for margin in (found["ci_high"] - found["estimate"], found["estimate"] - found["ci_low"]):
        np.testing.assert_allclose(margin, shares * total * stats.t.ppf(0.95, 37) * 0.0599)
        # In his Table 1, the lower limits add up to 2,726,008 and the upper ones to 3,338,786.
        assert margin.sum() == pytest.approx((3_338_786 - 2_726_008) / 2, rel=1e-3)


@pytest.mark.slow
def test_intervals_cover_when_the_model_is_stable():
    covered = []
    for seed in range(100):
        frame = counties(seed)
        found = ratio_correlation(frame, **EARLIER).estimate(frame, **LATER, total=frame["p2"].sum(), level=0.9)
        covered.append(found.select(pl.col("p2").is_between("ci_low", "ci_high").mean()).item())
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)


def test_an_interval_below_0_is_kept_and_noted():
    model = RatioCorrelation(intercept=0, coefficients={"jobs": 0.5, "voters": 0.5}, se=2, df=5)
    found = model.estimate(counties(), **LATER, total=1000)
    assert found["ci_low"].max() < 0
    assert set(found["note"]) == {"the interval reaches below 0"}


def wilcoxon(differences):
    frame = pl.DataFrame({"a": np.full(len(differences), 1000.0), "b": 1000.0 + np.array(differences)})
    return stability_test(frame, unmodified="a", modified="b")


def test_swansons_z_is_that_of_39_areas_and_a_rank_sum_of_160():
    negative = {*range(1, 17), 24}
    found = wilcoxon([-rank if rank in negative else rank for rank in range(1, 40)]).row(0)
    assert (found[0], round(found[1], 4), round(found[2], 4), *found[3:]) == (160, -3.2096, 0.0013, 39, None)


@pytest.mark.slow
def test_ties_share_ranks_and_equal_estimates_are_left_out():
    statistic, z, _, n, note = wilcoxon([0, 1e-12, 2, -2, 2, 5, 7]).row(0)
    assert (statistic, z, n) == pytest.approx((2, (2 - 7.5) / np.sqrt(5 * 6 * 11 / 24 - (27 - 3) / 48), 5))
    assert note == "2 areas with equal estimates left out; the normal approximation is rough below 20 areas"
    assert wilcoxon([0, 0]).row(0) == (None, None, None, 0, "2 areas with equal estimates left out")


def test_the_size_of_the_differences_does_not_enter_the_test():
    differences = np.random.default_rng(1).normal(size=39)
    assert_frame_equal(wilcoxon(differences / 1000), wilcoxon(differences * 100))


def fit(**changed):
    return ratio_correlation(counties().with_columns(**changed), **EARLIER)


def supplied(**changed):
    return RatioCorrelation(**{"intercept": 0, "coefficients": {"jobs": 1, "voters": 0}, "se": 1, "df": 5} | changed)


def residual(solve_for="emigrants", **changed):
    return residual_method(AREAS, solve_for, **NATURAL, end="base", **changed)


def children(ratio):
    return migration_from_children(AREAS, child_migrants="births", adults="base", children="base", ratio=ratio)


def one_row(value):
    return pl.when(pl.int_range(pl.len()) == 2).then(value).otherwise(100)


REFUSALS = {
    "Did you mean 'births'": lambda: component_method(AREAS, **NATURAL | {"births": "birth"}),
    "births takes the name of a column": lambda: component_method(AREAS, **NATURAL | {"births": None}),
    "negative in 1 of 2 rows": lambda: component_method(AREAS, **NATURAL, emigrants="net_migration"),
    "is not a number": lambda: component_method(AREAS.with_columns(base=pl.lit("5,000")), **NATURAL),
    "is infinite": lambda: component_method(AREAS.with_columns(base=np.inf), **NATURAL),
    "data has no rows": lambda: component_method(AREAS.clear(), **NATURAL),
    "has a column 'estimate'": lambda: component_method(AREAS.with_columns(estimate=1), **NATURAL),
    "has a column 'note'": lambda: component_method(AREAS.with_columns(note=1), **NATURAL),
    "solve_for must be one of": lambda: residual("births"),
    "leave out emigrants=": lambda: residual(emigrants="emigrants"),
    "a share for each census": lambda: residual(undercoverage=0.02),
    "2.01 is no share": lambda: residual(undercoverage=(2.01, 3.21)),
    "'deaths' is no share": lambda: residual(undercoverage=(0, "deaths")),
    "ratio takes the name": lambda: children(-1),
    "cannot be matched": lambda: net_migration(AREAS.with_columns(to=pl.lit("a")), origin="base", destination="to"),
    "'v1' is missing in 1 of 39 rows .first: row 3": lambda: fit(v1=one_row(None)),
    "'p0' is 0 in 1 of 39": lambda: fit(p0=one_row(0)),
    "'j1' is 0 in 39 of 39": lambda: fit(j1=0),
    "change in 'voters' is the same": lambda: fit(v0=pl.col("j0") * 2, v1=pl.col("j1") * 3),
    "No area's share": lambda: fit(p1=pl.col("p0") * 1.1),
    "at least 4 areas": lambda: ratio_correlation(counties(size=3), **EARLIER),
    "population takes two columns": lambda: ratio_correlation(counties(), **EARLIER | {"population": "p1"}),
    "indicators takes two": lambda: ratio_correlation(counties(), **EARLIER | {"indicators": ["v0", "v1"]}),
    "the model has 'cars'": lambda: supplied(coefficients={"cars": 1}).estimate(counties(), **LATER, total=1),
    "0 or less": lambda: supplied(intercept=-1).estimate(counties(), **LATER, total=1),
    "total must be": lambda: supplied().estimate(counties(), **LATER, total=0),
    "level must be": lambda: supplied().estimate(counties(), **LATER, total=1, level=90),
    "coefficients takes": lambda: supplied(coefficients=[1, 2]),
    "'intercept' must be a finite": lambda: supplied(intercept=None),
    "se must be 0 or more": lambda: supplied(se=-1),
    "df must be": lambda: supplied(df=0),
    "each take one number": lambda: swanson_r_squared([0.5], [0.5, 0.5]),
    "R-squared of 1.8": lambda: swanson_r_squared([2], [0.9]),
    "r_squared must be": lambda: swanson_se(92.6, sd=0.2, n=39),
    "sd must be": lambda: swanson_se(0.9, sd=0, n=39),
    "n must be": lambda: swanson_se(0.9, sd=0.2, n=2),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused(message):
    with pytest.raises(rp.ReplicateError, match=message):
        REFUSALS[message]()

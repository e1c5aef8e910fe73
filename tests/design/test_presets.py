"""Each preset on a synthetic file in its agency's layout, against a formula whose constants are typed here."""

from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from support import as_engine, row, sample

import replicate as rp
from replicate.cli import main
from replicate.design import presets

ROWS = 24
_RANDOM = np.random.default_rng(0)
Y, W = _RANDOM.normal(50, 10, ROWS), _RANDOM.uniform(50, 150, ROWS)
WEIGHTS = W[:, None] * _RANDOM.uniform(0.5, 1.5, (ROWS, 999))
# preset, weight, prefix, replicates, coefficient
SUPPLIED = [
    ("acs", "PWGTP", "PWGTP", 80, 4 / 80),
    ("acs-household", "WGTP", "WGTP", 80, 4 / 80),
    ("ipums-usa", "PERWT", "REPWTP", 80, 4 / 80),
    ("ipums-cps", "ASECWT", "REPWTP", 160, 4 / 160),
    ("cps-asec", "PWWGT0", "PWWGT", 160, 4 / 160),
    ("sipp", "WPFINWGT", "REPWGT", 240, 1 / 60),
    ("recs-2015", "NWEIGHT", "BRRWT", 96, 1 / 24),
    ("recs-2020", "NWEIGHT", "NWEIGHT", 60, 59 / 60),
    ("chis", "RAKEDW0", "RAKEDW", 80, 1),
    ("hints", "PERSON_FINWT0", "PERSON_FINWT", 50, 0.98),
    ("hints", "TG_all_FINWT0", "TG_all_FINWT", 50, 0.98),
    ("pisa", "W_FSTUWT", "W_FSTURWT", 80, 1 / 20),
    ("pisa", "W_FSTUWT", "W_FSTR", 80, 1 / 20),
    ("ipums-usa-household", "HHWT", "REPWT", 80, 4 / 80),
    ("ipums-cps-household", "ASECWTH", "REPWT", 160, 4 / 160),
    ("atus", "TUFINLWGT", "FINLWGT", 160, 4 / 160),
    ("ce", "FINLWT21", "WTREP", 44, 1 / 44),
    ("ahs", "WEIGHT", "REPWEIGHT", 160, 4 / 160),
    ("pulse", "PWEIGHT", "PWEIGHT", 80, 4 / 80),
    ("talis", "TCHWGT", "TRWGT", 100, 1 / 25),
    ("talis", "SCHWGT", "SRWGT", 100, 1 / 25),
    ("naep", "ORIGWT", "SRWT", 62, 1),
    ("iccs", "TOTWGTS", "SRWGT", 75, 1),
]
DESIGNS = [
    ("nhanes-mec", "WTMEC2YR", "SDMVSTRA", "SDMVPSU"),
    ("nhanes-mec", "WTMECPRP", "SDMVSTRA", "SDMVPSU"),
    ("nhanes-interview", "WTINT2YR", "SDMVSTRA", "SDMVPSU"),
    ("nhanes-interview", "WTINTPRP", "SDMVSTRA", "SDMVPSU"),
    ("brfss", "_LLCPWT", "_STSTR", "_PSU"),
    ("brfss", "X_LLCPWT", "X_STSTR", "X_PSU"),
    ("brfss", "_FINALWT", "_STSTR", "_PSU"),
    ("brfss", "X_FINALWT", "X_STSTR", "X_PSU"),
    ("nhis", "WTFA_A", "PSTRAT", "PPSU"),
    ("nhis", "WTFA_C", "PSTRAT", "PPSU"),
    ("meps", "PERWT18F", "VARSTR", "VARPSU"),
    ("meps", "PERWT99F", "VARSTR", "VARPSU"),
    ("dhs", "V005", "V022", "V021"),
    ("dhs", "MV005", "MV022", "MV021"),
    ("dhs", "HV005", "HV022", "HV021"),
    ("gss", "WTSSPS", "VSTRAT", "VPSU"),
    ("ess", "ANWEIGHT", "STRATUM", "PSU"),
    ("nsduh", "ANALWT2_C", "VESTR_C", "VEREP"),
    ("nsduh", "ANALWT_C", "VESTR", "VEREP"),
    ("yrbs", "WEIGHT", "STRATUM", "PSU"),
]
ZONED = {"timss": True, "pirls": True, "timss-2011": False, "pirls-2011": False}  # whether both halves are doubled


def layout(weight, prefix, count, **more):
    replicates = {f"{prefix}{r + 1}": WEIGHTS[:, r] for r in reversed(range(count))}
    return pl.DataFrame({"y": Y, weight: W, **replicates}).with_columns(**{k: pl.lit(v) for k, v in more.items()})


ACS = layout("PWGTP", "PWGTP", 80)


def squares(count, weights=WEIGHTS, y=Y):
    return ((y @ weights[:, :count] - y @ W) ** 2).sum()


def variance(data, variable="y", **arguments):
    return row(rp.Survey(data, **arguments).estimate(rp.total(variable)))["se"] ** 2


def test_every_preset_is_tested_here():
    tested = {*(each[0] for each in SUPPLIED + DESIGNS), *ZONED, "piaac", "scf"}
    assert set(rp.presets()["preset"]) == tested


def case(name):
    return name.lower() if name[-1] in "159" else name.title() if name[-1] in "037PT" else name


@pytest.mark.parametrize(("preset", "weight", "prefix", "count", "coefficient"), SUPPLIED)
def test_supplied_replicates(preset, weight, prefix, count, coefficient):
    # Neither a flag, a number 0 nor an unnumbered column is a replicate.
    others = {name: 1 for name in (prefix, f"{prefix}0", f"{prefix}1_FLAG", f"F{prefix}1") if name != weight}
    survey = rp.Survey(layout(weight, prefix, count, **others).rename(case), preset=preset.upper())
    result = row(survey.estimate(rp.total("y")))
    assert (result["estimate"], result["df"]) == (pytest.approx(Y @ W), count - 1)
    assert result["se"] ** 2 == pytest.approx(coefficient * squares(count))


@pytest.mark.sampled
@pytest.mark.parametrize(("preset", "weight", "strata", "psu"), DESIGNS)
def test_designs(preset, weight, strata, psu):
    frame = sample(sizes=(2, 3, 1) if preset in ("brfss", "meps", "gss") else (2, 3, 2))
    totals = frame.group_by("stratum", "psu").agg(t=pl.col("w").dot("y"))
    expected = sum(
        len(part) * part["t"].var() if len(part) > 1 else (part["t"][0] - totals["t"].mean()) ** 2
        for part in totals.partition_by("stratum")
    )
    frame = frame.with_columns(pl.col("w") * 1e6) if preset == "dhs" else frame
    data = frame.rename({"w": weight.lower(), "stratum": strata, "psu": psu.lower()})
    assert variance(data, preset=preset) == pytest.approx(expected)


def test_ce_has_padded_numbers_and_blanks_for_zeros():
    halves = np.where(WEIGHTS[:, :44] > W[:, None], 2 * W[:, None], 0)
    data = pl.DataFrame({"y": Y, "FINLWT21": W, **{f"WTREP{r + 1:02}": halves[:, r] for r in range(44)}})
    data = data.with_columns(pl.col("^WTREP.*$").replace(0, None))
    assert variance(data, preset="ce") == pytest.approx(squares(44, halves) / 44)
    assert rp.inspect(data).presets == ["ce"]
    with pytest.raises(rp.ReplicateError, match="lacks 1 column: 'WTREP07'"):
        rp.Survey(data.drop("WTREP07"), preset="ce")


def test_iccs_takes_the_files_replicates_or_else_derives_them():
    data = layout("TOTWGTS", "SRWGT", 75).with_columns(JKZONES=np.arange(ROWS) // 2, JKREPS=np.arange(ROWS) % 2)
    assert variance(data, preset="iccs") == pytest.approx(squares(75))
    zoned = data.select("y", "TOTWGTS", "JKZONES", "JKREPS")
    assert variance(zoned, preset="iccs") == pytest.approx((((W * Y)[1::2] - (W * Y)[::2]) ** 2).sum())


def test_the_gss_strata_of_two_years_are_apart():
    years = [sample(seed=year).with_columns(year=year) for year in (2018, 2021)]
    years = [each.rename({"w": "wtssps", "stratum": "vstrat", "psu": "vpsu"}) for each in years]
    assert variance(pl.concat(years), preset="gss") == pytest.approx(sum(variance(y, preset="gss") for y in years))


def test_a_household_preset_warns_of_rows_that_are_persons():
    data = layout("HHWT", "REPWT", 80)
    rp.Survey(data.with_columns(PERNUM=1), preset="ipums-usa-household")
    with pytest.warns(match='where="PERNUM = 1"'):
        rp.Survey(data.with_columns(PERNUM=np.arange(ROWS) % 2 + 1), preset="ipums-usa-household")


def test_common_names_suggest_no_preset():
    assert rp.inspect(sample().rename({"w": "weight"})).presets == []


def test_a_copy_of_a_preset_passes_as_a_users_own(tmp_path):
    (path := tmp_path / "copy.toml").write_bytes(Path(presets.__file__).with_suffix(".toml").read_bytes())
    for name, preset in presets.all_presets().items():
        assert replace(presets.find_preset(f"{path}:{name}"), name=name) == preset


OWN = 'weight = "wt"\nprefix = "r"\ncounts = [20]\nmethod = "brr"\nfay = 0.3\n'


def test_a_users_preset_in_python_in_the_shell_and_in_a_recipe(tmp_path, capsys):
    layout("wt", "r", 20).write_csv(data := tmp_path / "rows.csv")
    (tmp_path / "ours.toml").write_text(OWN, encoding="utf-16")
    (tmp_path / "all.toml").write_text(f'[a]\nlayouts = [{{ weight = "wt" }}]\n[b]\n{OWN}')
    (tmp_path / "recipe.toml").write_text('data = "rows.csv"\n[design]\npreset = "all.toml:b"\n')
    expected = squares(20) / 20 / 0.7**2
    assert variance(data, preset=tmp_path / "ours.toml") == pytest.approx(expected)
    assert variance(data, preset=tmp_path / "ours.toml", fay=0.5) == pytest.approx(squares(20) / 5)
    for arguments in ([data, "--preset", tmp_path / "ours.toml"], [tmp_path / "recipe.toml"]):
        assert not main(["estimate", str(arguments[0]), "total(y)", *map(str, arguments[1:]), "--format", "csv"])
        assert pl.read_csv(capsys.readouterr().out.encode())["se"].item() ** 2 == pytest.approx(expected)
    assert not main(["presets", str(tmp_path / "ours.toml")])
    assert "r1 to r20, method=brr, fay=0.3" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OWN.replace("method", "methd"), "Did you mean 'method'"),
        (OWN.replace("[20]", '"20"'), "'counts' takes a list of whole numbers"),
        (OWN.replace("counts = [20]", ""), "say how many replicates"),
        (OWN.replace('weight = "wt"', ""), "'weight' is missing"),
        (OWN.replace('"brr"', "brr"), "not valid TOML"),
        (OWN + 'recipe = "ours"', "The recipes are"),
        (f"[a]\n{OWN}[b]\n{OWN}", "Name one, as in 'ours.toml:a'"),
    ],
    ids=range(7),
)
def test_a_slip_in_a_users_preset_is_named(text, message, tmp_path):
    (tmp_path / "ours.toml").write_text(text)
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(layout("wt", "r", 20), preset=tmp_path / "ours.toml")


@pytest.mark.parametrize(
    ("data", "preset", "message"),
    [
        (ACS.drop("PWGTP17"), "acs", "lacks 1 column: 'PWGTP17'"),
        (ACS.drop("PWGTP80"), "acs", "lacks 1 column: 'PWGTP80'"),
        (ACS.drop("PWGTP"), "acs", "needs the column 'PWGTP'.*weight="),
        (ACS.select("y", "PWGTP"), "acs", "join_replicates"),
        (ACS.with_columns(pwgtp3=1), "acs", "same replicate"),
        (layout("PERWT", "REPWTP", 160), "ipums-usa", "goes on to 'REPWTP160'"),
        (layout("WPFINWGT", "REPWGT", 160), "sipp", "lacks 80 columns"),
        (ACS, "asc", "no preset 'asc'"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(data, preset, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(data, preset=preset)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"method": "jk1"}, 79 / 80 * squares(80)),
        ({"method": "brr"}, squares(80) / 20),
        ({"fay": 0.3}, squares(80) / 80 / 0.49),
        ({"fay": 0}, squares(80) / 80),
        ({"scale": 0.7}, 0.7 * squares(80)),
        ({"replicates": [f"w_fstr{number}" for number in range(1, 9)]}, squares(8) / 2),
        ({"center": "mean"}, 4 * np.var(Y @ WEIGHTS[:, :80])),
    ],
)
def test_explicit_arguments_win(arguments, expected):
    assert variance(layout("W_FSTUWT", "W_FSTR", 80), preset="pisa", **arguments) == pytest.approx(expected)


def test_explicit_weight_df_and_lonely_win():
    result = row(rp.Survey(ACS.rename({"PWGTP": "mine"}), preset="acs", weight="mine", df=7).estimate(rp.total("y")))
    assert (result["se"] ** 2, result["df"]) == (pytest.approx(squares(80) / 20), 7)
    lonely = sample(sizes=(2, 1)).rename({"w": "_LLCPWT", "stratum": "_STSTR", "psu": "_PSU"})
    with pytest.raises(rp.ReplicateError, match="lonely"):
        variance(lonely, preset="brfss", lonely="error")


def test_a_weight_that_the_replicates_do_not_belong_to_warns():
    with pytest.warns(rp.ReplicateWarning, match="belong to the weight 'PWGTP', not to 'WGTP'"):
        rp.Survey(ACS.with_columns(WGTP=W * 0.9), preset="acs", weight="WGTP")


def test_an_explicit_weight_picks_its_own_replicates():
    other = layout("PERSON_FINWT0", "PERSON_FINWT", 50).drop("y") * 2
    data = layout("TG_all_FINWT0", "TG_all_FINWT", 50).hstack(other)
    assert variance(data, preset="hints", weight="tg_all_finwt0") == pytest.approx(0.98 * squares(50))


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize(
    ("method", "number", "count", "fay", "coefficient"),
    [
        ("JK1", 1, 80, 0, 79 / 80),
        ("JK1", 1, 30, 0, 29 / 30),
        ("JK2", 2, 45, None, 1),
        ("BRR", 3, 80, 0, 1 / 80),
        ("FAY", 4, 44, 0.3, 1 / 44 / 0.49),
    ],
)
def test_piaac_reads_its_method(method, number, count, fay, coefficient, numbered):
    code = {"vemethodn": float(number)} if numbered else {"VEMETHOD": f"{method} "}
    data = layout("SPFWT0", "SPFWT", 80, VENREPS=float(count), VEFAYFAC=fay, **code)
    assert variance(data, preset="piaac") == pytest.approx(coefficient * squares(count))


def test_piaac_refuses_mixed_or_unknown_methods():
    country = layout("SPFWT0", "SPFWT", 80, VEMETHOD="JK1", VENREPS=80, VEFAYFAC=0.0)
    with pytest.raises(rp.ReplicateError, match="differs by country"):
        rp.Survey(pl.concat([country, country.with_columns(VEMETHOD=pl.lit("JK2"))]), preset="piaac")
    for method in ("XYZ", "FAY"):
        with pytest.raises(rp.ReplicateError, match="not a method"):
            rp.Survey(country.with_columns(VEMETHOD=pl.lit(method)), preset="piaac")


ZONE, HALF = np.repeat([1, 2, 4, 7, 125, 9], 4), np.array([0, 1] * 10 + [1] * 4)  # the last zone has one half
VALUES = Y + _RANDOM.normal(0, 4, (5, ROWS))
STUDENTS = pl.DataFrame(
    {"TOTWGT": W, "JKZONE": ZONE, "JKREP": HALF, **{f"ASMMAT0{m + 1}": VALUES[m] for m in range(5)}}
)
MATH = {"math": "ASMMAT0[1-5]"}


def zoned_variance(both):
    def sampling(y):
        def mean(zone, half):
            return np.average(y, weights=np.where(zone == ZONE, 2 * half * W, W)) - np.average(y, weights=W)

        one, other = (sum(mean(zone, half) ** 2 for zone in set(ZONE)) for half in (HALF, 1 - HALF))
        return (one + other) / 2 if both else one

    within = np.mean([sampling(y) for y in VALUES]) if both else sampling(VALUES[0])
    return within + 1.2 * np.var(VALUES @ W / W.sum(), ddof=1)


@pytest.mark.parametrize("names", [{}, {"TOTWGT": "schwgt", "JKZONE": "jkczone", "JKREP": "jkcrep"}])
@pytest.mark.parametrize(("preset", "both"), ZONED.items())
def test_zones(preset, both, names):
    survey = rp.Survey(STUDENTS.rename(names), preset=preset, plausible=MATH)
    assert row(survey.estimate(rp.mean("math")))["se"] ** 2 == pytest.approx(zoned_variance(both))
    assert row(survey.estimate(rp.mean("ASMMAT01")))["df"] == 6


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["csv", "table"])
def test_zones_on_streamed_rows(engine, tmp_path):
    survey = rp.Survey(as_engine(STUDENTS, engine, tmp_path), preset="timss", plausible=MATH)
    assert row(survey.estimate(rp.mean("math")))["se"] ** 2 == pytest.approx(zoned_variance(True))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"JKREP": HALF + 1}, "0 and 1"),
        ({"JKZONE": pl.col("JKZONE").replace(2, None)}, "missing"),
        ({"repw1": 1}, "repw1"),
    ],
)
def test_faulty_zones(change, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(STUDENTS.with_columns(**change), preset="timss")


TIMES = _RANDOM.poisson(1, (ROWS, 999)).astype(float)
FAMILIES = pl.DataFrame(
    {"yy1": np.arange(1, ROWS + 1), "y1": np.arange(1, ROWS + 1) * 10 + 1}
    | {f"wt1b{r + 1}": np.where(TIMES[:, r] > 0, WEIGHTS[:, r], np.nan) for r in range(999)}
    | {f"mm{r + 1}": np.where(TIMES[:, r] > 0, TIMES[:, r], np.nan) for r in range(999)},
    nan_to_null=True,
)
IMPLICATES = pl.concat(
    pl.DataFrame({"YY1": FAMILIES["yy1"], "Y1": FAMILIES["y1"] + m, "X42001": W, "y": VALUES[m]}) for m in range(5)
).sort("Y1")


def scf_variance(weights):
    return np.var(VALUES[0] @ weights, ddof=1) + 1.2 * np.var(VALUES @ W, ddof=1)


@pytest.mark.slow
def test_scf_summary_file_joined_to_its_replicates():
    summary = IMPLICATES.with_columns(wgt=pl.col("X42001") / 5).drop("X42001")
    result = row(rp.Survey(summary).join_replicates(FAMILIES, on="YY1", preset="scf").estimate(rp.total("y")))
    assert result["estimate"] == pytest.approx((VALUES @ W).mean())
    assert result["se"] ** 2 == pytest.approx(scf_variance(WEIGHTS * TIMES))


@pytest.mark.slow
def test_scf_floors_weights_and_multiplicities_at_0():
    families = FAMILIES.drop("y1").with_columns(
        pl.col("wt1b1", "mm1", "mm2").fill_null(-1), pl.col("wt1b2").fill_null(90)
    )
    data = IMPLICATES.join(families, left_on="YY1", right_on="yy1")
    assert variance(data, preset="scf") == pytest.approx(scf_variance(WEIGHTS * TIMES))


def test_scf_with_finished_weights_and_with_only_some():
    finished = pl.DataFrame({"YY1": FAMILIES["yy1"]} | {f"WT1B{r + 1}": WEIGHTS[:, r] for r in range(999)})
    data = IMPLICATES.join(finished, on="YY1")
    assert variance(data, preset="scf") == pytest.approx(scf_variance(WEIGHTS))
    with pytest.warns(rp.ReplicateWarning, match="takes 99 replicates"):
        found = variance(data, preset="scf", replicates="wt1b[0-9]{1,2}")
    assert found == pytest.approx(scf_variance(WEIGHTS[:, :99]))


@pytest.mark.parametrize(
    ("place", "again"), [("out.parquet", {"preset": "timss-2011"}), ("out.csv", {}), ("table", {})]
)
def test_written_and_reopened(place, again, tmp_path):
    data = as_engine(STUDENTS, "table" if place == "table" else "parquet", tmp_path)
    written = rp.table(data.connection, "out") if place == "table" else tmp_path / place
    rp.Survey(data, preset="timss-2011", plausible=MATH).write(written)
    result = rp.Survey(written, **again).estimate(rp.mean("math"))
    assert row(result)["se"] ** 2 == pytest.approx(zoned_variance(False))
    assert "Preset timss-2011" in result.footnote


def test_another_preset_replaces_all_of_the_stored_one():
    written = rp.Survey(STUDENTS, preset="timss-2011", plausible=MATH).to_polars()
    result = rp.Survey(written, preset="timss").estimate(rp.mean("math"))
    assert row(result)["se"] ** 2 == pytest.approx(zoned_variance(True))


@pytest.mark.slow
def test_scf_written_and_reopened():
    written = rp.Survey(IMPLICATES).join_replicates(FAMILIES, on="YY1", preset="scf").to_polars()
    assert variance(written) == pytest.approx(scf_variance(WEIGHTS * TIMES))


@pytest.mark.parametrize("engine", ["polars", "csv", "table"])
def test_inspect_gives_diagnostics(engine, tmp_path):
    weight = np.array([0, 0, *W[2:]])
    data = ACS.with_columns(PWGTP=weight, PWGTP5=np.array([-1, *WEIGHTS[1:, 4]]), weight_class=pl.lit("heavy"))
    data = data.with_columns(PWGTP6=pl.Series([None, *WEIGHTS[1:, 5]]))
    found = rp.inspect(as_engine(data, engine, tmp_path))
    main_weight, replicates = found.to_polars().rows(named=True)
    assert found.presets == ["acs"]
    assert (main_weight["columns"], main_weight["zeros"], main_weight["negatives"]) == ("PWGTP", 2, 0)
    assert main_weight["sum_min"] == pytest.approx(W[2:].sum())
    assert main_weight["kish_deff"] == pytest.approx(1 + W[2:].var() / W[2:].mean() ** 2)
    assert [replicates[name] for name in ("columns", "count", "negatives", "missing")] == [
        "PWGTP1 to PWGTP80",
        80,
        1,
        1,
    ]
    assert replicates["sum_max"] == pytest.approx(max(data.drop("y", "PWGTP", "weight_class").sum().row(0)))


def test_inspect_lists_all_that_fit_and_says_why_another_does_not():
    assert rp.inspect(STUDENTS).presets == ["timss", "timss-2011", "pirls", "pirls-2011"]
    short = rp.inspect(ACS.drop("PWGTP17"))
    assert (short.presets, "PWGTP17" in short.footnote) == ([], True)
    assert rp.inspect(pl.DataFrame({"a": [1]})).to_polars().is_empty()
    assert rp.inspect(pl.DataFrame({"wgt": [1], "Wgt": [2]})).to_polars()["sum_min"].to_list() == [1, 2]


def test_inspect_tells_our_description_from_another_comment():
    assert "opens with no argument" in rp.inspect(rp.Survey(sample(), weight="w", psu="psu").to_polars()).footnote
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t AS SELECT 1 AS repw1, 1 AS repw2; COMMENT ON TABLE t IS 'from the field'")
    assert "No preset fits" in rp.inspect(rp.table(connection, "t")).footnote


def test_the_commands(tmp_path, capsys):
    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return " ".join("".join(capsys.readouterr()).split())

    path = as_engine(ACS, "csv", tmp_path)
    listed = run("presets")
    assert all(name in listed for name in ("acs-household", "piaac", "brfss"))
    assert "Census" in run("presets", "ACS")
    assert "Did you mean 'pisa'" in run("presets", "pissa", status=1)
    assert "Presets that fit the columns: acs" in run("inspect", path)
    run("estimate", path, "total(y)", "--preset", "acs", "-o", tmp_path / "result.csv")
    assert pl.read_csv(tmp_path / "result.csv")["se"].item() ** 2 == pytest.approx(squares(80) / 20)

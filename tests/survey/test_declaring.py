"""Declaring a survey and its domains: what is refused, and what SQL text means on every engine."""

import pickle

import duckdb
import numpy as np
import polars as pl
import pytest
from support import DESIGN, ENGINES, as_engine, column, row, sample

import replicate as rp

DATA = sample().with_columns(
    r1=pl.col("w") * 0.9, r2=pl.col("w") * 1.1, population=10, one=1.5, negative=-1, text=pl.lit("many")
)
SURVEY = rp.Survey(DATA, **DESIGN)
SUPPLIED = {"weight": "w", "replicates": ["r1", "r2"], "method": "brr"}
MEAN = rp.mean("y")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weight": "ww"}, "Weight 'ww' is not in the data. Did you mean 'w'"),
        ({"weight": pl.col("w") > 0}, "gives Boolean values"),
        ({"missing_weights": "drop"}, "missing_weights must be one of"),
        ({"negative_weights": True}, "negative_weights must be one of"),
        ({"weight": ["w"]}, "weight takes the name of a column"),
        ({"strata": "stratm"}, "Did you mean 'stratum'"),
        ({"strata": 1}, "strata takes the name of a column"),
        ({"psu": ["psu", "psu"]}, "psu names 'psu' more than once"),
        ({"psu": ["psu", "id"], "fpc": "population"}, "1 column and the design has 2 stages"),
        ({"fpc": 0.1}, "fpc takes the name of a column"),
        ({"lonely": "adjust"}, "lonely must be one of .*'center'"),
        ({"center": "median"}, "center must be one of 'estimate', 'mean'"),
        *(({"df": df}, "df must be a positive number") for df in (0, -1, np.nan, "9", True)),
        ({"method": "brr"}, "method= describes replicate weights"),
        ({"scale": 0.5}, "scale= describes replicate weights"),
        ({**SUPPLIED, "replicate_factors": ["r1", "r2"]}, "not both"),
        ({**SUPPLIED, "replicates": []}, "replicates is empty"),
        ({**SUPPLIED, "replicates": "r[0-9"}, "no regular expression"),
        ({**SUPPLIED, "replicates": "R"}, "matches 0 columns.*Near misses: .*'r1'"),
        ({**SUPPLIED, "replicates": ["r1", "r1"]}, "'r1' more than once"),
        ({**SUPPLIED, "replicates": ["r1", "r3"]}, "Replicate weight 'r3' is not in the data"),
        ({**SUPPLIED, "replicates": ["w", "r1"]}, "main weight 'w' is among the replicates"),
        ({**SUPPLIED, "method": "fay"}, "method must be one of"),
        *(({**SUPPLIED, "fay": fay}, "at least 0 and below 1") for fay in (1, -0.1, "0.5")),
        ({**SUPPLIED, "method": "sdr", "fay": 0.5}, "fay goes with method='brr'"),
        ({**SUPPLIED, "fay": 0.5, "scale": 1}, "cannot go with scale"),
        ({**SUPPLIED, "scale": [1, 1, 1]}, "3 coefficients for 2 replicates"),
        ({**SUPPLIED, "scale": "half"}, "scale must be a number"),
        *(({**SUPPLIED, "scale": scale}, "finite, not negative") for scale in (0, [1, -1], np.inf, [1, None])),
    ],
)
def test_bad_arguments_are_refused_on_declaring(arguments, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(DATA, **arguments)


@pytest.mark.parametrize(
    ("fpc", "message"),
    [
        ("x", "'x' varies within 6 strata"),
        ("one", "'one' is below the number of sampled units in 6 strata"),
        ("negative", "'negative' is missing or negative"),
        ("text", "'text' is not a number"),
    ],
)
def test_an_impossible_fpc_is_refused(fpc, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(DATA, **DESIGN, fpc=fpc).estimate(MEAN)


def test_what_holds_no_survey_is_refused(tmp_path):
    (tmp_path / "notes.docx").write_text("text")
    (tmp_path / "broken.parquet").write_text("text")
    for data, message in [
        ({"y": [1, 2]}, "from a dict"),
        (tmp_path, "is a folder"),
        (tmp_path / "absent*.parquet", "There is no file"),
        (tmp_path / "notes.docx", "Cannot tell how to read"),
        (tmp_path / "broken.parquet", "Cannot read .*broken.parquet"),
        (rp.table(duckdb.connect(), "absent"), "no table 'absent'"),
        (DATA.clear(), "no rows"),
    ]:
        with pytest.raises(rp.ReplicateError, match=message):
            rp.Survey(data, **DESIGN).estimate(MEAN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SURVEY.estimate(), "at least one statistic"),
        (lambda: SURVEY.estimate("y"), "'y' is not a statistic"),
        (lambda: SURVEY.estimate([MEAN]), "Unpack a list"),
        (lambda: SURVEY.estimate(rp.independence("group", "kind")), "Pass it to test"),
        (lambda: SURVEY.estimate(rp.mean("group")), "'group'"),
        (lambda: SURVEY.estimate(MEAN, by="groups"), "Did you mean 'group'"),
        (lambda: SURVEY.estimate(MEAN, by=["kind", "kind"]), "more than once"),
        (lambda: SURVEY.estimate(MEAN, level=95), "level must be between 0 and 1"),
        (lambda: SURVEY.estimate(MEAN, variance="taylor"), "variance must be one of"),
        (lambda: SURVEY.estimate(MEAN, variance="replication"), "has no replicates"),
        (lambda: SURVEY.estimate(MEAN, where=True), "where takes SQL text"),
        (lambda: SURVEY.test(MEAN), "is not a hypothesis"),
        (lambda: SURVEY.compare(MEAN, methods=rp.brr()), "methods takes a list"),
        (lambda: SURVEY.compare(MEAN, methods=["own"]), "no replicates of its own"),
        (lambda: SURVEY.compare(MEAN, methods=["brr"]), "'brr'"),
        (lambda: SURVEY.compare(rp.independence("group", "kind"), deff=True), "not to a hypothesis"),
        (lambda: SURVEY.with_columns(w="w * 2"), "'w' is part of the design"),
        (lambda: SURVEY.with_columns(two=2), "two takes SQL text"),
        (lambda: SURVEY.write(3), "write takes a path"),
        (lambda: rp.Survey(DATA, **SUPPLIED).estimate(MEAN, variance="linearization"), "Linearization needs"),
        (lambda: rp.Survey(DATA, **SUPPLIED).compare(MEAN), "comparison with linearization needs"),
        (lambda: rp.Survey(DATA, **SUPPLIED).with_replicates(rp.brr()), "Generating replicates needs"),
        (lambda: rp.mean(pl.col("y")), "add it as a column first"),
        (lambda: rp.quantile("y", 50), "probability from 0 to 1"),
        (lambda: rp.proportion("kind", interval="exact"), "interval must be one of"),
        (lambda: rp.table("data.duckdb", "people"), "takes a DuckDB connection"),
        (lambda: rp.table(duckdb.connect(), "a..b"), "not a table's name"),
    ],
)
def test_bad_arguments_to_the_verbs_are_refused(call, message):
    with pytest.raises(rp.ReplicateError, match=message):
        call()


def test_a_survey_is_not_changed_by_what_is_derived_from_it():
    survey = rp.Survey(DATA, **DESIGN)
    survey.with_columns(y="y * 2")
    survey.with_replicates(rp.brr())
    assert survey.coefficients == []
    assert row(survey.estimate(rp.total("y")))["estimate"] == pytest.approx(DATA["w"].dot(DATA["y"]))


def test_a_printed_survey_shows_what_is_in_force():
    def shown(survey):
        return dict(line.split(maxsplit=1) for line in repr(survey).splitlines()[1:])

    supplied = shown(rp.Survey(DATA, **SUPPLIED, fay=0.5, center="mean"))
    assert supplied["columns"] == "'r1' to 'r2' (weights)"
    assert (supplied["coefficients"], supplied["center"], supplied["df"]) == ("2", "mean", "1 (replicates - 1)")
    generated = shown(rp.Survey(sample((2, 4)), **DESIGN, df=9).with_replicates(rp.jackknife()))
    assert (generated["weight"], generated["strata"], generated["psu"]) == (
        "'w'",
        "'stratum' (2 strata)",
        "'psu' (6 PSUs)",
    )
    assert (generated["coefficients"], generated["df"]) == ("0.5 to 0.75", "9 (declared)")


PEOPLE = sample().with_columns(
    pl.when(pl.col("id") % 7 > 0).then("x"),
    name=pl.col("group").replace_strict({"a": "O'Neil", "b": "Smith", "c": None}),
    small=(pl.col("id") % 100).cast(pl.Int8),
    adult=pl.col("id") % 3 > 0,
    **{"net pay": pl.col("y")},
)
x, y, kind, name, identifier = map(pl.col, ["x", "y", "kind", "name", "id"])
CONDITIONS = {
    "x >= 8 AND kind = 1 OR y < 24": (x >= 8) & (kind == 1) | (y < 24),
    "NOT (x > 8)": x <= 8,
    "X > 8 and KIND <> 1": (x > 8) & (kind != 1),
    "x IS NULL": x.is_null(),
    "x BETWEEN 5 AND 9": (x >= 5) & (x <= 9),
    "stratum IN (1, 4)": (pl.col("stratum") == 1) | (pl.col("stratum") == 4),
    "name NOT IN ('Smith')": name == "O'Neil",
    "name = 'O''Neil'": name == "O'Neil",
    "name LIKE 'S_i%'": name == "Smith",
    "name NOT LIKE 'S%'": name == "O'Neil",
    "name ILIKE 'smith'": name == "Smith",
    "lower(name) = 'smith'": name == "Smith",
    "name IS DISTINCT FROM 'Smith'": name.is_null() | (name == "O'Neil"),
    "coalesce(x, 0) < 5": x.is_null() | (x < 5),
    "CASE WHEN kind = 1 THEN x ELSE y / 3 END > 9": (kind == 1) & (x > 9) | (kind == 2) & (y / 3 > 9),
    '"net pay" > 28': y > 28,
    "adult": identifier % 3 > 0,
    "NOT adult": identifier % 3 == 0,
    "id % 4 = 1": identifier % 4 == 1,
    "kind / 2 = 0.5": kind == 1,
    "small * small > 900": identifier % 100 > 30,
    "abs(y - 28) < 2.05": (y - 28).abs() < 2.05,
    "x > 8 -- a comment": x > 8,
}


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_sql_conditions_pick_the_rows_that_polars_picks(engine, tmp_path):
    survey = rp.Survey(as_engine(PEOPLE, engine, tmp_path), **DESIGN)
    for text, expression in CONDITIONS.items():
        chosen, found = PEOPLE.filter(expression), row(survey.estimate(rp.total("y"), where=text))
        assert 0 < chosen.height < PEOPLE.height, text
        assert (found["n"], found["estimate"]) == pytest.approx((chosen.height, chosen["w"].dot(chosen["y"]))), text


@pytest.mark.parametrize("engine", ENGINES)
def test_conditions_of_a_call_a_statistic_and_a_derived_column_combine(engine, tmp_path):
    survey = rp.Survey(as_engine(PEOPLE, engine, tmp_path), **DESIGN).with_columns(half="x / 2")
    result = survey.with_columns(large="half > 4").estimate(rp.count().where("large"), rp.count(), where="kind = 1")
    expected = [PEOPLE.filter(kind == 1, x > 8)["w"].sum(), PEOPLE.filter(kind == 1)["w"].sum()]
    assert column(result, "estimate") == pytest.approx(expected)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("", "SQL expression"),
        ("x >", "not a SQL expression"),
        ("x > 1; DROP TABLE people", "SQL expression"),
        ("x > (SELECT avg(x) FROM people)", "not a single expression on one row"),
        ('name = "Smith"', "text goes in single quotes"),
        ("x + 1", "not true or false"),
        ("unheard_of(x) > 1", "Cannot evaluate"),
        ("name > 3", "Cannot"),
        (pl.col("absent") > 1, "'absent' is not in the data"),
        (pl.col("x", "y") > 1, "gives 2 columns"),
    ],
)
def test_a_bad_condition_is_refused_and_the_table_is_untouched(where, message):
    connection = duckdb.connect()
    connection.from_arrow(PEOPLE.to_arrow()).create("people")
    for data in (PEOPLE, rp.table(connection, "people")):
        with pytest.raises(rp.ReplicateError, match=message):
            rp.Survey(data, **DESIGN).estimate(MEAN, where=where)
    assert connection.sql("SELECT count(*) FROM people").fetchall() == [(PEOPLE.height,)]


@pytest.mark.sampled
@pytest.mark.parametrize("in_transaction", [False, True])
@pytest.mark.parametrize("options", [DESIGN, SUPPLIED], ids=["design", "supplied"])
def test_the_connection_is_usable_after_a_refused_read(options, in_transaction, tmp_path):
    connection = duckdb.connect(tmp_path / "data.duckdb")
    connection.from_arrow(DATA.to_arrow()).create("people")
    if in_transaction:
        connection.begin()
    connection.execute("UPDATE people SET w = NULL WHERE id = 3")
    survey = rp.Survey(rp.table(connection, "people"), **options)
    # Held, as a notebook holds its last error, so that nothing is released by the collection of its frames.
    with pytest.raises(rp.ReplicateError, match="'w' is missing in 1 of") as held:
        survey.estimate(MEAN)
    connection.execute("UPDATE people SET w = ? WHERE id = 3", [DATA["w"][3]])
    if in_transaction:
        connection.commit()
    connection.execute("CHECKPOINT")
    assert row(survey.estimate(rp.total("y")))["estimate"] == pytest.approx(DATA["w"].dot(DATA["y"]))
    del held
    connection.close()


# PSU totals of 1, 3 | 10 | 2, 4, 9, from populations of 4, 5 and 6 PSUs. The strata of several PSUs add
# (1 - 2/4) * 2 * 2 = 2 and (1 - 3/6) * 3 * 13 = 19.5 to the variance of the total.
LONELY = pl.DataFrame({"stratum": [1, 1, 2, 3, 3, 3], "y": [1, 3, 10, 2, 4, 9], "population": [4, 4, 5, 6, 6, 6]})
LONELY_VARIANCES = {
    "certainty": 21.5,
    "center": 21.5 + (1 - 1 / 5) * (10 - 29 / 6) ** 2,
    "average": 21.5 * 3 / 2,
    # With the next stratum: 10, 2, 4 and 9 have a sum of squares of 44.75.
    "collapse": 2 + (1 - 4 / 11) * 4 * 44.75 / 3,
}


@pytest.mark.parametrize("variance", ["linearization", "replication"])
@pytest.mark.parametrize("remedy", LONELY_VARIANCES)
def test_lonely_remedies_with_an_fpc_under_both_variance_methods(remedy, variance):
    survey = rp.Survey(LONELY.with_columns(w=1), weight="w", strata="stratum", fpc="population", lonely=remedy)
    survey = survey.with_replicates(rp.jackknife())
    found = row(survey.estimate(rp.total("y"), variance=variance))
    assert (found["estimate"], found["se"] ** 2) == pytest.approx((29, LONELY_VARIANCES[remedy]))


def test_a_lonely_unit_of_the_second_stage():
    # Two of four PSUs, with totals of 4 and 10: (1 - 2/4) * 2 * 18 = 18. Within the first, (2/4) * (1 - 2/8) * 2 * 2.
    frame = pl.DataFrame({"psu": [1, 1, 2], "unit": [1, 2, 1], "y": [1, 3, 10], "psus": 4, "units": 8, "w": 1})
    design, within = {"weight": "w", "psu": ["psu", "unit"], "fpc": ["psus", "units"]}, 1.5
    with pytest.raises(rp.ReplicateError, match=r"only one unit in 1 PSU \(2\)"):
        rp.Survey(frame, **design).estimate(rp.total("y"))
    for remedy, expected in {"certainty": 18 + within, "average": 18 + 2 * within}.items():
        assert row(rp.Survey(frame, **design, lonely=remedy).estimate(rp.total("y")))["se"] ** 2 == pytest.approx(
            expected
        )


@pytest.mark.parametrize(
    ("strata", "remedy", "message"), [(3, "average", "no variance to average"), (1, "collapse", "no neighbour")]
)
def test_a_remedy_with_nothing_to_draw_on_is_refused(strata, remedy, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(sample((1,) * strata), **DESIGN, lonely=remedy).estimate(MEAN)


def test_a_survey_in_memory_can_go_to_another_process():
    survey = SURVEY.with_replicates(rp.brr())
    assert pickle.loads(pickle.dumps(survey)).estimate(MEAN).to_polars().equals(survey.estimate(MEAN).to_polars())

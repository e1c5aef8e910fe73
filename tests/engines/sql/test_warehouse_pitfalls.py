"""Inputs on which databases go wrong, or differ from each other."""

import datetime
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from databases import SINGLE, also_unusual, cases, on
from support import DESIGN, assert_same, column, row, sample, with_columns_of
from warehouse_surveys import DATA, ROWS, SUPPLIED, SURVEYS, spoiled

import replicate as rp

BOTH = {**DESIGN, **SUPPLIED}
TEXT = ROWS.cast({"r3": pl.String, "y": pl.String})
FAULTS = {
    "null weight": (spoiled(ROWS, "w", None), DESIGN, "Weight 'w' is missing in 2 of"),
    "NaN weight": (spoiled(ROWS, "w", np.nan), SUPPLIED, "Weight 'w' is missing in 2 of"),
    "infinite weight": (spoiled(ROWS, "w", np.inf), {"weight": "w"}, "Weight 'w' is infinite in 2 of"),
    "negative weight": (spoiled(ROWS, "w", -1.0), DESIGN, "Weight 'w' is negative in 2 of"),
    "null replicate": (spoiled(spoiled(ROWS, "r5", None), "y", None), SUPPLIED, "'r5' is missing in 2 of"),
    "NaN replicate": (spoiled(ROWS, "r5", np.nan), BOTH, "'r5' is missing in 2 of"),
    "infinite replicate": (spoiled(ROWS, "r6", -np.inf), SUPPLIED, "'r6' is infinite in 2 of"),
    "text replicate": (spoiled(TEXT, "r3", "1_0"), SUPPLIED, r"'r3' is not a number in 2 of \d+ rows .*'1_0'"),
    "text variable": (spoiled(TEXT, "y", "1d"), DESIGN, r"'y' is not a number in 2 of \d+ rows .*'1d'"),
    "null stratum": (spoiled(ROWS, "stratum", None), DESIGN, "'stratum' is missing in 2 of"),
    "NaN PSU": (spoiled(ROWS.cast({"psu": pl.Float64}), "psu", np.nan), DESIGN, "'psu' is missing in 2 of"),
    "negative fpc": (spoiled(ROWS, "size", -1), {**DESIGN, "fpc": "size"}, "'size' is missing or negative in 2 of"),
    "small fpc": (ROWS, {"strata": "stratum", "fpc": "members"}, "below the number of sampled units"),
    "factors": (ROWS, {**SUPPLIED, "replicates": "f[0-9]"}, "as replicate_factors="),
    "weights": (ROWS, {"weight": "w", "replicate_factors": "r[0-9]", "scale": 1}, "as replicates="),
    "no weight": (ROWS, {"replicates": "r[0-9]", "scale": 1}, "Name the main weight"),
    "lonely": (sample((3, 2, 1)), DESIGN, r"one PSU in 1 stratum \(3\)"),
    "lonely row": (DATA, {"strata": "id"}, "one PSU in"),
    "no rows": (DATA.clear(), {}, "no rows"),
    "dates": (DATA.with_columns(y=datetime.date(2020, 1, 1)), DESIGN, "holds Date values"),
}


@pytest.mark.sampled
@cases("fault", FAULTS, spark=["NaN replicate", "text replicate"])
def test_faults_are_refused_with_their_counts(warehouse, fault):
    frame, options, message = fault
    for data in (frame, warehouse.load(frame)):
        with pytest.raises(rp.ReplicateError, match=message):
            rp.Survey(data, **options).estimate(rp.mean("y"), by="kind")


@on(SINGLE)
@pytest.mark.parametrize("statistic", [rp.median("y", "replicate"), rp.glm("yes ~ x", "binomial")], ids=repr)
def test_a_faulty_replicate_is_noticed_where_rows_are_repeated(warehouse, statistic):
    with pytest.raises(rp.ReplicateError, match="'r5' is missing in 2 of"):
        rp.Survey(warehouse.load(spoiled(ROWS, "r5", None)), **SUPPLIED).estimate(statistic)


@also_unusual()
def test_text_that_is_all_numbers_is_read(warehouse):
    frame = spoiled(spoiled(TEXT, "y", "NA"), "y", " 2.5E1\t", rows=[3])
    warehouse.assert_alike(frame, lambda data: rp.Survey(data, **SUPPLIED).estimate(rp.mean("y")))


def test_narrow_integers_are_widened_and_never_divided_as_integers(warehouse):
    columns = {"y": [2_000_000_001, 7], "w": [60_000, 1], "r1": [90_000, 1], "r2": [30_000, 2]}
    survey = rp.Survey(warehouse.load(pl.DataFrame(columns).cast(pl.Int32)), weight="w", replicates="r[12]", scale=1)
    result = survey.with_columns(twice="y + y", half="y / 2").estimate(*map(rp.total, ["y", "twice", "half"]))
    exact = 2_000_000_001 * 60_000 + 7
    assert column(result, "estimate").tolist() == [exact, 2 * exact, exact / 2]
    assert result.replicates()[:, 0].tolist() == [2_000_000_001 * 90_000 + 7, 2_000_000_001 * 30_000 + 14]


@cases(
    "options",
    {"design": DESIGN, "rows": {"weight": "w"}, "equal": {}, "supplied": SUPPLIED},
    spark=["rows"],
    in_turn=True,
)
def test_a_large_offset_costs_no_accuracy(warehouse, options):
    small = ROWS.with_columns((pl.col("x", "y") * 16).round() / 64)  # so that adding the offset is itself exact
    large = small.with_columns(pl.col("x", "y") + 1e9 * (pl.col("kind") == 1))
    statistics = rp.mean("y"), rp.variance("y"), rp.correlation("x", "y")
    found, expected = (
        rp.Survey(data, **options).estimate(*statistics, by="kind") for data in (warehouse.load(large), small)
    )
    np.testing.assert_allclose(column(found, "se"), column(expected, "se"), rtol=1e-9)


@pytest.mark.slow
@cases(
    "declare",
    {name: SURVEYS[name] for name in ("linearized", "rows as PSUs", "supplied")},
    spark=["supplied"],
    in_turn=True,
)
def test_empty_single_null_and_infinite_groups(warehouse, declare):
    frame = spoiled(spoiled(ROWS, "group", "nulls"), "y", np.nan)
    frame = spoiled(spoiled(frame, "group", "infinite", rows=[30, 31, 90]), "y", np.inf, rows=[30])
    frame = spoiled(spoiled(frame, "group", "single", rows=[3]), "group", "weightless", rows=[29, 58])
    frame = spoiled(spoiled(frame, "group", "two", rows=[1, 2]), "r2", 0.0, rows=[1, 2])
    frame = frame.with_columns(r4=pl.when(pl.col("id") > 150).then(-pl.col("r4")).otherwise("r4"), zero=0)
    statistics = rp.mean("y"), rp.total("y"), rp.median("y"), rp.proportion("yes"), rp.ratio("x", "zero")
    warehouse.assert_alike(frame, lambda data: declare(data).estimate(*statistics, by="group"))


@on(SINGLE)
@pytest.mark.filterwarnings("ignore:No row meets")
@pytest.mark.parametrize("by", [None, "group"])
@pytest.mark.parametrize("name", ["linearized", "rows as PSUs", "supplied", "jackknife"])
def test_a_domain_with_no_rows(warehouse, name, by):
    statistics = rp.total("y"), rp.median("y"), rp.proportion("kind"), rp.gini("y")
    if warehouse.kind == "duckdb" and name in ("supplied", "jackknife"):
        statistics = statistics[:-1]  # for gini, it would stream its rows
    warehouse.assert_alike(ROWS, lambda data: SURVEYS[name](data).estimate(*statistics, by=by, where="id < 0"))


@also_unusual()
def test_keys_of_every_type_may_be_null(warehouse):
    def key(values, dtype=None):
        return pl.Series(values, dtype=dtype).gather(np.arange(len(DATA)) % len(values))

    keys = {
        "letters": key(["a", "A", None, "é", "a ", ""]),
        "floats": key([0.1, None, np.nan], pl.Float32),
        "cents": key([Decimal("1.10"), None], pl.Decimal(5, 2)),
        "day": key([datetime.date(2020, 2, 29), None]),
        "time": key([datetime.datetime(2020, 1, 1, 1, 1, 1, 5), None, None]),
        "flag": key([True, None, False]),
    }
    frame = DATA.with_columns(**keys).with_columns(pl.col("y", "w").cast(pl.Decimal(8, 1)))
    warehouse.assert_alike(frame, lambda data: rp.Survey(data, **DESIGN).estimate(rp.variance("y"), by=list(keys)))


NAMES = ["n", "se", "order", "a.b", "^x$", "*", "Âge moyen", 'x"; drop table t; --', "a`b%s", "data", "key0", "c1"]


@pytest.mark.slow
def test_any_name_works_in_any_role(warehouse):
    frame = DATA.select("y", *(pl.col("kind").alias(name) for name in NAMES[3:]), n="w", se="stratum", order="psu")
    where = " + ".join('"' + name.replace('"', '""') + '"' for name in NAMES) + " > 60"

    def call(data):
        survey = rp.Survey(data, weight="n", strata=["se", "a.b"], psu="order", lonely="certainty")
        return survey.estimate(*map(rp.mean, NAMES), rp.variance("y"), by=NAMES[3:], where=where)

    warehouse.assert_alike(frame, call)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("x > 1; DROP TABLE t", "not a"),
        ("x IN (SELECT 1)", "not a single expression"),
        ("x > 1) OR (1 = 1", "not a SQL expression"),
        ("x + 1", "not true or false"),
        ("md5(\"group\") < 'a'", "MD5.* has no counterpart.*in a view"),
        ('to_regclass("group") IS NULL', "Cannot evaluate"),
    ],
)
def test_a_condition_is_one_expression_with_a_known_meaning(postgres, where, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(postgres.load(DATA), **DESIGN).estimate(rp.mean("y"), where=where)


@on(["duckdb", "postgres"])
@also_unusual()
def test_a_collation_does_not_merge_groups(warehouse):
    kind = "TEXT COLLATE NOCASE" if warehouse.kind == "duckdb" else "CHAR(3)"
    warehouse.run(f"CREATE TABLE {(name := warehouse.name())} (letter {kind}, y INT)")
    warehouse.run(f"INSERT INTO {name} VALUES ('a', 1), ('A', 2), ('a', 4), ('B', 8)")
    result = rp.Survey(rp.table(warehouse.connection, name)).estimate(rp.total("y"), by="letter").to_polars()
    assert result.select("letter", "estimate").rows() == [("A", 2), ("B", 8), ("a", 5)]


def test_postgres_types_that_polars_lacks(postgres):
    postgres.run(
        f"""CREATE TYPE {(name := postgres.name())}_side AS ENUM ('s', 'n');
        CREATE TABLE {name} AS SELECT (ARRAY['n', 's'])[i % 2 + 1]::{name}_side AS stratum,
        md5((i % 8)::text)::uuid AS psu, i + 0.5 AS w,
        CASE WHEN i = 3 THEN 'NaN' ELSE i / 4.0 END::numeric(6, 2) AS "Y" FROM generate_series(1, 40) AS i"""
    )
    survey = rp.Survey(rp.table(postgres.connection, f"PUBLIC.{name.upper()}"), **DESIGN).with_replicates(
        rp.jackknife()
    )
    expected = rp.Survey(survey.to_polars()).estimate(rp.gini("y"), by="stratum")
    assert_same(survey.estimate(rp.gini("y"), by="stratum"), expected)
    assert expected.to_polars()["n"].sum() == 39
    survey.write(written := rp.table(postgres.connection, f"{name}_out"))
    assert_same(rp.Survey(written).estimate(rp.gini("y"), by="stratum"), expected)
    assert postgres.query(f"SELECT pg_typeof(psu)::text FROM {name}_out LIMIT 1").item() == "uuid"


def test_a_fit_that_runs_away_does_not_overflow_postgres(postgres):
    model = rp.glm("yes ~ y", "binomial")
    found, _ = postgres.assert_alike(DATA, lambda data: rp.Survey(data, **DESIGN).estimate(model))
    assert "separat" in row(found)["note"]


def test_more_sums_than_postgres_has_columns(postgres):
    weights = np.random.default_rng(0).poisson(50, (30, 900))
    frame = with_columns_of(DATA.head(30).select("y", "kind", w=50), weights).cast({pl.Int64: pl.Int32})
    statistics = rp.mean("y"), rp.median("y", "replicate")
    postgres.assert_alike(
        frame,
        lambda data: rp.Survey(data, weight="w", replicates="r[0-9]+", method="bootstrap").estimate(
            *statistics, by="kind"
        ),
    )


def test_thousands_of_groups_with_a_null_among_them(postgres):
    frame = sample(rows=(1000, 1001)).with_columns(group=pl.when(pl.col("id") > 9).then(pl.col("id") % 3000))
    postgres.assert_alike(frame, lambda data: rp.Survey(data, **DESIGN).estimate(rp.variance("y"), by="group"))


def test_estimating_needs_only_read_access_and_leaves_the_connection_as_it_was(postgres, postgres_url):
    import psycopg
    from psycopg.rows import dict_row

    name = postgres.load(DATA).name
    postgres.run(f"CREATE ROLE {name}_reader; GRANT SELECT ON {name} TO {name}_reader")
    with psycopg.connect(postgres_url, row_factory=dict_row, options=f"-c role={name}_reader") as connection:
        connection.read_only = True
        survey = rp.Survey(rp.table(connection, name), **DESIGN).with_replicates(rp.bootstrap(5))
        expected = rp.Survey(DATA, **DESIGN).with_replicates(rp.bootstrap(5)).estimate(rp.gini("y"), by="group")
        assert_same(survey.estimate(rp.gini("y"), by="group"), expected)
        assert connection.info.transaction_status.name == "IDLE"
        connection.execute("SET LOCAL jit = on")
        with pytest.raises(rp.ReplicateError, match="division by zero"):
            survey.estimate(rp.mean("y"), where="1 // (id - 4) > 0")
        assert connection.execute("SHOW jit").fetchone() == {"jit": "on"}


def test_a_dropped_connection_is_a_clear_error(postgres, postgres_url):
    import psycopg

    with psycopg.connect(postgres_url) as connection:
        survey = rp.Survey(rp.table(connection, postgres.load(DATA).name), **DESIGN)
        postgres.run(f"SELECT pg_terminate_backend({connection.info.backend_pid}, 5000)")
        for _ in range(2):
            with pytest.raises(rp.ReplicateError, match="connection to PostgreSQL is gone"):
                survey.estimate(rp.mean("y"))


def test_a_table_that_is_not_there(warehouse):
    with pytest.raises(rp.ReplicateError, match="no table 'absent'"):
        rp.Survey(rp.table(warehouse.connection, "absent"))

"""The DuckDB macros in sql/, held to the library, to identities and to scipy."""

import hashlib
import re
from collections import Counter

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special
from support import DESIGN, IS_DUCKDB_1, ROOT, quiet, sample

import replicate as rp
from replicate.hypotheses.corrected import fay_tail

FOLDER = ROOT / "sql"
MACROS = ["design", "weights", "linearization", "replication", "fay"]
COLUMNS = "w, stratum, psu"
STATISTICS = {
    "'total', y": rp.total("y"),
    "'mean', y": rp.mean("y"),
    "'ratio', y": rp.ratio("y", "x"),
}
# For each table of factors: its sample, its generator, and how its weights are declared.
SCHEMES = {
    "brr": ("pairs", "brr_factors('pairs', stratum, psu)", {"method": "brr"}),
    "fay": ("pairs", "brr_factors('pairs', stratum, psu, fay := 0.3)", {"method": "brr", "fay": 0.3}),
    "jackknife": (
        "mixed",
        "jackknife_factors('mixed', stratum, psu)",
        {"method": "jkn", "scale": [1 / 2] * 2 + [2 / 3] * 3 + [6 / 7] * 7},
    ),
    "bootstrap": ("mixed", "bootstrap_factors('mixed', stratum, psu, 20, seed := 3)", {"method": "bootstrap"}),
}


def awkward(sizes):
    """A sample with missing values, zero weights, a null group, and groups that are tiny or lie in one PSU."""
    row, stratum, psu = pl.col("id"), pl.col("stratum"), pl.col("psu")
    return sample(sizes, rows=(14, 22)).with_columns(
        group=pl.when(row == 1)
        .then(pl.lit("one row"))
        .when(row.is_in([2, 3, 4]))
        .then(pl.lit("one PSU"))
        .when(row.is_in([5, 50]))
        .then(pl.lit("two rows"))
        .when(row.is_in([13, 26]))
        .then(pl.lit("no values"))
        .when(pl.col("group") != "c")
        .then("group"),
        y=pl.when(row % 17 == 0).then(np.nan).when((row % 13 > 0) & ((stratum != 3) | (psu != 2))).then("y"),
        x=pl.when(row % 19 != 18).then("x"),
        w=pl.when(row % 23 == 22).then(0).otherwise("w"),
        level=pl.when(row % 29 > 0).then(pl.col("x").floor() % 3),
    )


def connect():
    connection = duckdb.connect(config={"autoinstall_known_extensions": False, "autoload_known_extensions": False})
    if not IS_DUCKDB_1:
        connection.execute("SET table_function_identifier_conversion = 'DISABLE_IMPLICIT_STRING'")  # it is deprecated
    for name in MACROS:
        connection.execute((FOLDER / f"{name}.sql").read_text())
    return connection


@pytest.fixture(scope="module")
def database():
    with connect() as connection:
        connection.execute("SET threads = 1")
        connection.from_arrow(awkward([2] * 6).to_arrow()).create("pairs")
        connection.from_arrow(awkward([2, 3, 7]).to_arrow()).create("mixed")
        for name, (source, generator, _) in SCHEMES.items():
            connection.execute(f"CREATE TABLE {name} AS FROM {generator}")
            (count,) = connection.execute(f"SELECT max(replicate) FROM {name}").fetchone()
            connection.execute(
                f"CREATE TABLE {name}_wide AS FROM replicate_weights('{source}', {COLUMNS}, '{name}', {count})"
            )
        yield connection


@pytest.fixture
def run(database):
    def fetch(query):
        # A relation would bind the macros twice, which is most of a query's time here.
        rows = database.execute(query).fetchall()
        return pl.DataFrame(rows, [name for name, *_ in database.description], orient="row", infer_schema_length=None)

    return fetch


def named(options):
    return "".join(f", {name} := {value!r}" for name, value in options.items())


def denominator(statistic):
    return ", x := x" * ("ratio" in statistic)


def assert_agree(found, expected, columns=("estimate", "se", "df", "n"), by="group", tolerance=1e-9):
    if by:
        assert found["subgroup"].to_list() == expected[by].to_list()
    assert_frame_equal(
        found.select(columns), expected.select(columns), rel_tol=tolerance, abs_tol=1e-11, check_dtypes=False
    )
    assert found.filter(pl.col(columns[1]).is_null())["note"].null_count() == 0


def estimates(survey, statistic, **options):
    with quiet():
        return survey.estimate(statistic, **options).to_polars()


def fay_rows(survey, hypothesis, **options):
    with quiet():
        return survey.test(hypothesis, **options).to_polars().filter(method="fay")


def test_the_example_runs_and_the_readme_shows_its_true_result(monkeypatch):
    assert sorted(path.stem for path in FOLDER.glob("*.sql")) == sorted([*MACROS, "example"])
    monkeypatch.chdir(ROOT)
    survey = rp.Survey("examples/households.csv", weight="weight", strata="stratum", psu="psu")
    with connect() as connection:
        statements = connection.extract_statements((FOLDER / "example.sql").read_text())
        results = []
        for statement in statements:
            if statement.type == duckdb.StatementType.SELECT:
                results.append(connection.sql(statement.query).pl())
            else:
                connection.execute(statement)
        means, ratio, totals, corrected, test, shares, supplied_test, plain = results
        published = connection.sql("FROM published").pl()
        script, shown = re.search(
            r"```sql\n(.*?)```\s*```text\n(.*?)```", (FOLDER / "README.md").read_text(), re.S
        ).groups()
        printed = connection.execute(re.sub(r"(?m)^\.read .*", "", script)).fetchall()
    assert [" ".join(map(str, row)).split() for row in printed] == [line.split() for line in shown.splitlines()[1:]]
    assert_agree(means, estimates(survey, rp.mean("income"), by="region"), by="region")
    assert_agree(ratio, estimates(survey, rp.ratio("income", "persons"), where="tenure = 'rent'"), by=None)
    assert totals["se"][:3].to_list() == pytest.approx([estimates(survey, rp.total("persons"))["se"][0]] * 3)
    agency = rp.Survey(published, weight="weight", replicates="repw[0-9]+", method="brr", fay=0.5)
    expected = estimates(agency.with_columns(owns="tenure = 'own'"), rp.mean("owns"), by="region")
    assert_agree(shares, expected, by="region")
    assert plain["se"].to_list() == pytest.approx(expected["se"].to_list(), rel=1e-9)
    recommended = survey.test(rp.independence("tenure", "insured")).recommended().to_polars()
    assert corrected["p_value"].item() == pytest.approx(recommended["p_value"].item(), rel=0.02)  # BRR is not linear
    for found in (test, supplied_test):
        assert_agree(found, fay_rows(agency, rp.independence("tenure", "insured")), ("statistic", "p_value"), by=None)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_linearization_is_the_librarys(run, statistic):
    domain = "(x > 4 OR id < 60) AND NOT (stratum = 2 AND psu = 1)"
    found = run(
        f"FROM linearized_se('mixed', {statistic}, {COLUMNS}{denominator(statistic)}, "
        f'by := "group", domain := {domain})'
    )
    survey = rp.Survey(run("FROM mixed"), **DESIGN)
    assert_agree(found, estimates(survey, STATISTICS[statistic], by="group", where=domain))


@pytest.mark.parametrize(
    ("scheme", "statistic", "center"),
    [
        ("brr", "'mean', y", "estimate"),
        ("fay", "'ratio', y", "mean"),
        ("jackknife", "'ratio', y", "estimate"),
        ("bootstrap", "'total', y", "mean"),
    ],
)
def test_replication_is_the_librarys_on_the_same_weights(run, scheme, statistic, center):
    source, _, declared = SCHEMES[scheme]
    rest = f"{denominator(statistic)}, by := \"group\", domain := id <> 7, center := '{center}'"
    generated = run(f"FROM replicate_se('{source}', {statistic}, {COLUMNS}, '{scheme}'{rest})")
    supplied = run(f"FROM supplied_se('{scheme}_wide', {statistic}, w, 'repw[0-9]+'{named(declared)}{rest})")
    for found, design in ((generated, DESIGN), (supplied, {"weight": "w"})):
        survey = rp.Survey(run(f"FROM {scheme}_wide"), replicates="repw[0-9]+", center=center, **design, **declared)
        assert_agree(found, estimates(survey, STATISTICS[statistic], by="group", where="id <> 7"))


@pytest.mark.parametrize(
    "declared", [{"method": "jk1"}, {"method": "jk2"}, {"method": "sdr"}, {"scale": 0.25}], ids=str
)
def test_an_agencys_columns_with_negative_weights_and_the_main_weight_in_the_pattern(database, run, declared):
    frame = run("FROM brr_wide").rename(lambda name: re.sub("^(rep)?w", "WGTP", name))
    frame = frame.with_columns(WGTP3=pl.col("WGTP3") - 20, PWGTP1=1, WGTP1_FLAG=0).cast({"WGTP2": pl.String})
    database.register("agency", frame)
    found = run(f"FROM supplied_se('agency', 'mean', y, wgtp, 'wgtp[0-9]*'{named(declared)}, by := kind)")
    survey = rp.Survey(frame, weight="WGTP", replicates="WGTP[0-9]*", **declared)
    assert_agree(found, estimates(survey, rp.mean("y"), by="kind"), by="kind")


@pytest.mark.parametrize("scheme", ["brr", "fay", "jackknife"])
def test_a_total_gets_exactly_its_linearized_variance(run, scheme):
    source = SCHEMES[scheme][0]
    found = run(f"FROM replicate_se('{source}', 'total', y, {COLUMNS}, '{scheme}', by := \"group\")")
    expected = estimates(rp.Survey(run(f"FROM {source}"), **DESIGN), rp.total("y"), by="group")
    assert_agree(found, expected, ("estimate", "se"))


@pytest.mark.parametrize(
    ("strata", "order"), [(1, 2), (3, 4), (4, 8), (11, 12), (20, 24), (39, 40), (79, 80), (95, 96)]
)
def test_brr_is_fully_balanced(run, strata, order):
    factors = run(f"WITH t AS (FROM range({2 * strata})) FROM brr_factors('t', range // 2, range % 2)")
    signs = factors["factor"].to_numpy().reshape(order, strata, 2) - 1
    assert (signs.sum(axis=2) == 0).all()
    matrix = np.column_stack([np.ones(order), signs[:, :, 0]])
    assert (matrix.T @ matrix == order * np.eye(strata + 1)).all()


def test_the_bootstrap_follows_its_seed_alone(run):
    with connect() as other:
        other.execute("SET threads = 4")
        other.register("rows", run("FROM mixed"))
        other.execute("CREATE TABLE mixed AS SELECT rows.* FROM rows, range(700) ORDER BY hash(id, range)")
        assert_frame_equal(other.sql(f"FROM {SCHEMES['bootstrap'][1]}").pl(), run("FROM bootstrap"))
    sizes = {1: 2, 2: 3, 3: 7}
    drawn = Counter(
        (replicate, stratum, 1 + int.from_bytes(digest[8:], "little") % size)
        for replicate in range(1, 21)
        for stratum, size in sizes.items()
        for draw in range(1, size)
        for digest in [hashlib.md5(f"3:{replicate}:{stratum}:{draw}".encode()).digest()]
    )
    for stratum, psu, replicate, factor, *_ in run("FROM bootstrap").rows():
        assert factor == pytest.approx(drawn[replicate, stratum, psu] * sizes[stratum] / (sizes[stratum] - 1))


def test_the_bootstrap_has_the_moments_of_rao_and_wu(run):
    factors = run("FROM bootstrap_factors('mixed', stratum, psu, 4000)")["factor"].to_numpy().reshape(4000, 12) - 1
    sizes = np.repeat([2, 3, 7], [2, 3, 7])
    expected = (np.eye(12) * sizes - (sizes[:, None] == sizes)) / (sizes - 1)
    assert np.abs(factors.T @ factors / 4000 - expected).max() < 0.1  # about four Monte Carlo errors


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("brr", {}),
        ("brr", {"shrink": 1, "mirror": False}),
        ("jackknife", {"statistic": "likelihood_ratio"}),
        ("bootstrap", {"shrink": 0.9}),
    ],
    ids=str,
)
def test_fays_test_is_the_librarys(run, scheme, options):
    source, _, declared = SCHEMES[scheme]
    rest = f'{named(options)}, by := "group", domain := level <> 1 OR kind = 1 OR "group" <> \'a\''
    generated = run(f"FROM fay_test('{source}', level, kind, {COLUMNS}, '{scheme}'{rest})")
    supplied = run(f"FROM supplied_fay_test('{scheme}_wide', level, kind, w, 'repw[0-9]+'{named(declared)}{rest})")
    for found, design in ((generated, DESIGN), (supplied, {"weight": "w"})):
        survey = rp.Survey(run(f"FROM {scheme}_wide"), replicates="repw[0-9]+", **design, **declared)
        hypothesis = rp.independence("level", "kind", **options)
        expected = fay_rows(survey, hypothesis, by="group", where=rest.partition("domain := ")[2])
        assert_agree(found, expected, ("statistic", "p_value"), tolerance=1e-7)
        assert found["p_value"].count() >= 3


@pytest.mark.parametrize("scheme", ["brr", "bootstrap"])
def test_the_corrected_test_is_the_librarys(run, scheme):
    source, _, declared = SCHEMES[scheme]
    domain = "level <> 1 OR kind = 1 OR \"group\" <> 'a'"
    rest, wide = (
        f', by := "group", domain := {domain}',
        f"'{scheme}_wide', level, kind, w, 'repw[0-9]+'{named(declared)}",
    )
    for call, design in (
        (f"fay_corrected_test('{source}', level, kind, {COLUMNS}, '{scheme}'{rest})", DESIGN),
        (f"supplied_fay_corrected_test({wide}{rest})", {"weight": "w"}),
        (f"supplied_fay_corrected_test({wide}{rest}, design_df := 4.5)", {"weight": "w", "df": 4.5}),
    ):
        found = run(f"FROM {call}")
        survey = rp.Survey(run(f"FROM {scheme}_wide"), replicates="repw[0-9]+", **design, **declared)
        with quiet():
            expected = survey.test(rp.independence("level", "kind"), by="group", where=domain).recommended()
        assert_agree(found, expected.to_polars(), ("statistic", "p_value"), tolerance=1e-4)
        assert found["p_value"].count() >= 3


def test_the_corrected_tail_keeps_its_digits(run):
    found = run(
        "WITH t AS (SELECT row_number() OVER () AS part, x::DOUBLE AS x, k, v::DOUBLE AS v "
        "FROM unnest([0, 2, 25]) AS a(x), unnest([1, 2, 49]) AS b(k), unnest([1, 8, 3000]) AS c(v)) "
        "SELECT x, k, v, p_value FROM (FROM _corrected_tail('t')) JOIN t USING (part)"
    )
    assert found.height == 27
    assert found["p_value"].to_list() == pytest.approx([fay_tail(*row[:3]) for row in found.rows()], rel=1e-6, abs=0)


def test_a_table_that_fits_exactly_has_a_p_value_of_1(run):
    found = run(f"WITH t AS (FROM pairs, range(2)) FROM fay_test('t', range, kind, {COLUMNS}, 'brr')")
    assert found.select("statistic", "p_value", "note").row(0) == (None, 1, "the table fits exactly")


def test_the_chi_square_tail_is_scipys(run):
    found = run(
        "SELECT value, df, _chi_square_tail(value, df) AS tail "
        "FROM unnest([0, 1e-9, 0.3, 1, 3.99, 4, 4.01, 12, 90, 400, 1200, 2500]::DOUBLE[]) AS v(value), "
        "unnest([1, 2, 3, 4, 9, 50, 361, 2401]) AS d(df)"
    )
    np.testing.assert_allclose(found["tail"], special.chdtrc(found["df"], found["value"]), rtol=1e-10, atol=1e-300)


def test_large_integers_neither_overflow_nor_lose_their_spread(database, run):
    database.execute(
        "CREATE TEMP TABLE large AS SELECT * REPLACE ((w * 1000)::INTEGER AS w), "
        "2000000000 + (id % 3)::INTEGER AS big, id % 3 AS small FROM pairs;"
        f"CREATE TEMP TABLE large_wide AS FROM replicate_weights('large', {COLUMNS}, 'brr', 8)"
    )
    for call in (
        f"linearized_se('large', 'mean', {{}}, {COLUMNS})",
        f"replicate_se('large', 'mean', {{}}, {COLUMNS}, 'brr')",
        "supplied_se('large_wide', 'mean', {}, w, 'repw.*', method := 'brr')",
    ):
        big, small = (run(f"FROM {call.format(name)}") for name in ("big", "small"))
        assert big["estimate"][0] == pytest.approx(2e9 + small["estimate"][0], rel=1e-14)
        assert big["se"][0] == pytest.approx(small["se"][0], rel=1e-9)


def test_any_names_and_keys_of_several_columns(database, run):
    database.execute(
        'CREATE SCHEMA "my data"; CREATE TABLE "my data"."a table" AS SELECT w AS y, y AS weight, x AS "x""; --", '
        "stratum % 2 AS psu, stratum // 2 AS n, 'unit ' || psu AS stratum, kind AS \"Âge moyen\", "
        "CASE id % 3 WHEN 0 THEN 'NaN'::DOUBLE WHEN 1 THEN 1 END AS subgroup FROM pairs"
    )
    table, design = '\'"my data"."a table"\'', "{psu: psu, n: n}, stratum" if IS_DUCKDB_1 else "(psu, n), stratum"
    database.execute(f"CREATE TEMP TABLE totals AS FROM jackknife_factors({table}, {design})")
    survey = rp.Survey(run("SELECT *, if(id % 3 = 1, 1, NULL) AS third FROM pairs"), **DESIGN)
    rest = 'x := "x""; --", by := {"Âge moyen": "Âge moyen"}'
    found = run(f"FROM linearized_se({table}, 'ratio', weight, y, {design}, {rest})")
    assert found["subgroup"].to_list() == [{"Âge moyen": 1}, {"Âge moyen": 2}]
    assert_agree(found, estimates(survey, rp.ratio("y", "x"), by="kind"), by=None)
    found = run(f"FROM replicate_se({table}, 'mean', weight, y, {design}, 'totals', by := subgroup)")
    assert_agree(found, estimates(survey.with_replicates(rp.jackknife()), rp.mean("y"), by="third"), by="third")


def spoiled(column, value, table="pairs"):
    return f"WITH t AS (SELECT * REPLACE (if(id = 9, {value}, {column}) AS {column}) FROM {table}) SELECT count(*) "


LINEARIZED = f"FROM linearized_se('t', 'mean', y, {COLUMNS}, domain := id <> 9)"
SUPPLIED = "FROM supplied_se('t', 'mean', y, w, 'repw.*', method := 'brr', domain := id <> 9)"
WIDE = "FROM supplied_se('brr_wide', 'mean', y, w, "
REFUSALS = [
    (spoiled("w", "NULL") + LINEARIZED, "weight is null, NaN, infinite or negative in 1 row"),
    (spoiled("w", "'NaN'::DOUBLE") + f"FROM replicate_se('t', 'total', y, {COLUMNS}, 'brr')", "weight is null"),
    (spoiled("w", "-1", "brr_wide") + SUPPLIED, "weight is null"),
    (spoiled("w", "NULL") + f"FROM replicate_weights('t', {COLUMNS}, 'brr', 8)", "weight is null"),
    (spoiled("w", "NULL") + f"FROM fay_test('t', level, kind, {COLUMNS}, 'brr')", "weight is null"),
    (spoiled("repw7", "NULL", "brr_wide") + SUPPLIED, "repw7 is null"),
    (spoiled("y", "'inf'::DOUBLE") + f"FROM linearized_se('t', 'mean', y, {COLUMNS})", "infinite in 1 row"),
    (spoiled("psu", "NULL") + LINEARIZED, "PSU is null or NaN in 1 row"),
    (spoiled("psu", "NULL") + f"FROM replicate_se('t', 'total', y, {COLUMNS}, 'brr')", "PSU is null"),
    (spoiled("stratum", "'NaN'::DOUBLE") + "FROM jackknife_factors('t', stratum, psu)", "PSU is null"),
    (spoiled("kind", "NULL") + "FROM jackknife_factors('t', (stratum, kind), psu)", "PSU is null"),
    (spoiled("stratum", "99") + LINEARIZED, r"Lonely strata: 1 \(first: 99\)"),
    (spoiled("stratum", "99") + "FROM bootstrap_factors('t', stratum, psu, 5)", "Lonely strata"),
    (spoiled("stratum", "99") + "FROM brr_factors('t', stratum, psu)", "Lonely strata"),
    ("FROM brr_factors('mixed', stratum, psu)", r"Strata with more: 2 \(first: 2\)"),
    ("FROM brr_factors('pairs', stratum, psu, fay := 1)", "fay must be"),
    ("FROM jackknife_factors('pairs', 'stratum', psu)", "'stratum' is text, not a column"),
    ("WITH t AS (FROM pairs LIMIT 0) FROM jackknife_factors('t', stratum, psu)", "no rows"),
    ("FROM bootstrap_factors('pairs', stratum, psu, 0)", "replicates must be"),
    ("FROM bootstrap_factors('pairs', stratum, psu, 5, seed := NULL)", "seed must be"),
    (f"FROM replicate_weights('pairs', {COLUMNS}, 'brr', 7)", "Pass replicates := 8"),
    (f"FROM replicate_weights('brr_wide', {COLUMNS}, 'brr', 8)", "already has repw"),
    (f"FROM linearized_se('pairs', 'median', y, {COLUMNS})", "statistic must be"),
    (f"FROM linearized_se('pairs', 'ratio', y, {COLUMNS})", "needs its denominator"),
    (f"FROM linearized_se('pairs', 'mean', y, {COLUMNS}, domain := id < 0)", "No row is in the domain"),
    (f"FROM replicate_se('mixed', 'mean', y, {COLUMNS}, 'brr')", "factors do not fit"),
    (f"WITH f AS (FROM brr LIMIT 0) FROM replicate_se('pairs', 'mean', y, {COLUMNS}, 'f')", "factors do not fit"),
    (f"WITH f AS (FROM brr UNION ALL FROM brr) FROM replicate_se('pairs', 'mean', y, {COLUMNS}, 'f')", "do not fit"),
    (f"FROM replicate_se('pairs', 'mean', y, {COLUMNS}, 'brr', center := 'median')", "center must be"),
    (f"WITH t AS (FROM pairs WHERE psu = 1) FROM replicate_se('t', 'mean', y, {COLUMNS}, 'brr')", "the table only 6"),
    (f"FROM fay_test('pairs', kind, kind, {COLUMNS}, 'brr')", "two different columns"),
    (WIDE + "'repw.*')", "Give method"),
    (WIDE + "'repw.*', method := 'jkn')", "jkn needs scale"),
    (WIDE + "'repw.*', method := 'sdr', fay := 0.5)", "fay goes only"),
    (WIDE + "'repw.*', scale := [1, 2])", "a list of 8"),
    (WIDE + "'repw.*', scale := -1)", "scale must be finite"),
    (WIDE + "'repw[1-35-8]', method := 'brr')", "gap"),
    (WIDE + "'w', method := 'brr')", "fewer than two columns"),
    ("FROM supplied_se('brr_wide', 'mean', y, 1, 'repw.*', method := 'brr')", "not on the scale"),
    (f"FROM fay_test('pairs', level, kind, {COLUMNS}, 'brr', shrink := 0)", "shrink must be"),
    (f"FROM fay_test('pairs', level, kind, {COLUMNS}, 'brr', statistic := 'wald')", "statistic must be"),
]


@pytest.mark.sampled
@pytest.mark.parametrize(("query", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_bad_input_is_refused(run, query, message):
    with pytest.raises(duckdb.InvalidInputException, match=message):
        run(query)

"""A write replaces the very table that its name stands for, whole, or is refused and changes nothing."""

import datetime

import duckdb
import polars as pl
import psycopg
import pytest
from databases import QUICK, on
from support import DESIGN
from warehouse_surveys import DATA, ROWS, SUPPLIED, spoiled

import replicate as rp
from replicate.io import source

SURVEY = rp.Survey(DATA.select("id", "stratum", "psu", "w", "y"), **DESIGN).with_replicates(rp.bootstrap(3, seed=1))


def count(warehouse, name):
    return warehouse.query(f"SELECT COUNT(*) AS n FROM {name}").item()


@on(["duckdb", "postgres"])
@pytest.mark.parametrize("exists", [True, False])
def test_a_write_refused_at_its_last_row_leaves_the_callers_transaction_as_it_was(
    warehouse, exists, tmp_path, monkeypatch
):
    monkeypatch.setattr(source, "BATCH_ROWS", 20)
    spoiled(ROWS, "w", -1.0, rows=[ROWS["id"][-1]]).write_parquet(tmp_path / "new.parquet", row_group_size=20)
    name = warehouse.load(DATA.head(3)).name if exists else warehouse.name()
    tables, own = warehouse.tables(), warehouse.name()
    warehouse.run("BEGIN")
    warehouse.run(f"CREATE TABLE {own} AS SELECT 1 AS one")
    with pytest.raises(rp.ReplicateError, match="'w' is negative"):
        rp.Survey(tmp_path / "new.parquet", **SUPPLIED).write(rp.table(warehouse.connection, name), overwrite=True)
    warehouse.run("COMMIT")
    assert warehouse.tables() == tables | {own}
    assert not exists or count(warehouse, name) == 3


@on(["duckdb", "postgres"])
def test_the_table_that_is_replaced_is_the_one_that_the_name_reads(warehouse):
    name, first, second = (warehouse.name() for _ in range(3))
    warehouse.run(f"CREATE SCHEMA {first}; CREATE SCHEMA {second}; CREATE TABLE {second}.{name} AS SELECT 1 AS one")
    warehouse.run(
        f"SET search_path = '{first},{second}'"
        if warehouse.kind == "duckdb"
        else f"SET search_path = {first}, {second}"
    )
    warehouse.run(f"CREATE TEMP TABLE {name} AS SELECT 1 AS one")
    table = rp.table(warehouse.connection, name.upper())
    with pytest.raises(rp.ReplicateError, match="overwrite=True"):
        SURVEY.write(table)
    SURVEY.write(table, overwrite=True)
    assert rp.Survey(table).coefficients == SURVEY.coefficients
    assert (count(warehouse, name), count(warehouse, f"{second}.{name}")) == (len(DATA), 1)
    warehouse.run(f"DROP TABLE {name}")
    assert count(warehouse, name) == 1
    SURVEY.write(table, overwrite=True)
    assert count(warehouse, f"{second}.{name}") == len(DATA)
    assert warehouse.query(f"SELECT 1 FROM information_schema.tables WHERE table_schema = '{first}'").is_empty()


@pytest.mark.sampled
@pytest.mark.parametrize("path", ["", "a", "other.b,a", "memory.a,other.main", '"x,""y",other.b'])
def test_names_resolve_as_duckdb_resolves_them(duck, path):
    if '""' in path and duckdb.__version__.startswith("1.4."):
        pytest.skip("DuckDB 1.4 misreports a search path with a quote inside a name")
    duck.run("""ATTACH ':memory:' AS other; CREATE SCHEMA a; CREATE SCHEMA other.b; CREATE SCHEMA "x,""y" """)
    for place in ("memory.main", "memory.a", "other.main", "other.b", 'memory."x,""y"'):
        duck.run(f"CREATE TABLE {place}.t AS SELECT '{place}' AS place; COMMENT ON TABLE {place}.t IS '{place}'")
    duck.run(f"SET search_path = '{path}'")
    for name in ("t", "main.t", "A.t", "b.t", "other.t", "memory.t", "other.b.T", "temp.t"):
        try:
            [(expected,)] = duck.run(f"FROM {name}").fetchall()
        except duckdb.CatalogException:
            with pytest.raises(rp.ReplicateError, match="no table"):
                rp.Survey(rp.table(duck.connection, name))
        else:
            assert rp.Survey(rp.table(duck.connection, name))._source.stored == expected, name


DUCKDB = {
    "is a view": "CREATE VIEW t AS SELECT 1 AS id",
    "keys or checks": "CREATE TABLE t (id INT PRIMARY KEY); INSERT INTO t VALUES (1)",
    "has keys": "CREATE TABLE t AS SELECT 1 AS id; CREATE UNIQUE INDEX i ON t (id)",
}


@pytest.mark.parametrize("reason", DUCKDB)
def test_duckdb_refuses_before_a_statement_can_fail_the_callers_transaction(duck, reason):
    duck.run(f"BEGIN; {DUCKDB[reason]}")
    with pytest.raises(rp.ReplicateError, match=f"Cannot overwrite 't': it .*{reason}"):
        SURVEY.write(rp.table(duck.connection, "t"), overwrite=True)
    with pytest.raises(rp.ReplicateError, match="no schema 'absent'"):
        SURVEY.write(rp.table(duck.connection, "absent.t"))
    duck.run("COMMIT")
    assert count(duck, "t") == 1


POSTGRES = {
    "is a partition": "CREATE TABLE u (id int) PARTITION BY LIST (id); ALTER TABLE u ATTACH PARTITION t DEFAULT",
    "is partitioned": """ALTER TABLE t RENAME TO u; CREATE TABLE t (id int) PARTITION BY LIST (id);
        ALTER TABLE t ATTACH PARTITION u DEFAULT""",
    "inheritance": "CREATE TABLE parent (id int); ALTER TABLE t INHERIT parent",
    "row security": "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
    "single columns": "GRANT SELECT (id) ON t TO PUBLIC",
    "keys or checks": "ALTER TABLE t ADD CHECK (id > 0)",
    "triggers": """CREATE TRIGGER x BEFORE UPDATE ON t
        FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()""",
    "publication": "CREATE PUBLICATION everyone FOR TABLE t",
    "views that depend": "CREATE VIEW v AS SELECT * FROM t",
    "is a view": "DROP TABLE t; CREATE MATERIALIZED VIEW t AS SELECT 1 AS id",
}


@pytest.mark.parametrize("reason", POSTGRES)
def test_postgres_refuses_to_change_what_a_table_is(postgres, reason):
    with postgres.connection.transaction(force_rollback=True):
        postgres.run(f"CREATE TABLE t AS SELECT 1 AS id; {POSTGRES[reason]}")
        with pytest.raises(rp.ReplicateError, match=f"Cannot overwrite 't': it [a-z ]*{reason}[a-z ]*, and a new"):
            SURVEY.write(rp.table(postgres.connection, "t"), overwrite=True)
        assert count(postgres, "t") == 1


def test_a_postgres_table_keeps_its_owner_and_its_readers_and_gains_none(postgres):
    facts = "SELECT relowner::regrole::text, relacl::text, relpersistence::text FROM pg_class WHERE oid = 't'::regclass"
    with postgres.connection.transaction(force_rollback=True):
        postgres.run(
            """CREATE ROLE keeper; CREATE ROLE "a reader"; CREATE ROLE stranger;
            CREATE UNLOGGED TABLE t AS SELECT 1 AS id; ALTER TABLE t OWNER TO keeper;
            GRANT SELECT ON t TO "a reader" WITH GRANT OPTION; GRANT INSERT ON t TO PUBLIC;
            ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO stranger"""
        )
        before = postgres.run(facts).fetchone()
        SURVEY.write(rp.table(postgres.connection, "t"), overwrite=True)
        assert (postgres.run(facts).fetchone(), count(postgres, "t")) == (before, len(DATA))


@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_table_is_replaced_through_one_connection_while_another_reads_it(postgres, postgres_url, in_transaction):
    table = postgres.load(DATA)
    postgres.run("SET lock_timeout = '5s'")
    with psycopg.connect(postgres_url) as reader:
        if in_transaction:
            reader.execute("SELECT 1")
        rp.Survey(rp.table(reader, table.name), **DESIGN).with_replicates(rp.jackknife()).write(table, overwrite=True)
    assert len(rp.Survey(table).coefficients) == 15


@on(QUICK)
def test_nanoseconds_are_not_dropped(warehouse):
    def write(nanoseconds):
        frame = pl.DataFrame({"wait": pl.Series([nanoseconds], dtype=pl.Duration("ns"))})
        rp.Survey(frame).write(table := rp.table(warehouse.connection, warehouse.name()))
        return rp.Survey(table).to_polars()["wait"].item()

    assert write(3000) == datetime.timedelta(microseconds=3)
    with pytest.raises(rp.ReplicateError, match="'wait' holds nanoseconds"):
        write(3001)


def test_spark_replaces_a_table_named_with_its_catalog_and_keeps_its_format(spark):
    schema, survey = spark.name(), rp.Survey(pl.DataFrame({"y": [1, 2, 4]}))
    spark.run(f"CREATE SCHEMA {schema}")
    spark.run(f"CREATE TABLE {schema}.t (one INT) USING orc")
    survey.write(rp.table(spark.connection, f"spark_catalog.{schema}.t"), overwrite=True)
    assert spark.query(f"SHOW TABLES IN {schema}").filter(~pl.col("isTemporary"))["tableName"].to_list() == ["t"]
    assert "USING orc" in spark.query(f"SHOW CREATE TABLE {schema}.t").item()
    assert count(spark, f"{schema}.t") == 3


def test_spark_refuses_to_change_what_a_table_is(spark, tmp_path):
    for reason, clause in {
        "is partitioned": "USING parquet PARTITIONED BY (b)",
        "is bucketed": "USING parquet CLUSTERED BY (b) INTO 2 BUCKETS",
        "keeps its files": f"USING parquet LOCATION '{tmp_path}'",
        "is stored as csv": "USING csv",
    }.items():
        spark.run(f"CREATE TABLE {(name := spark.name())} (a INT, b INT) {clause}")
        with pytest.raises(rp.ReplicateError, match=f"Cannot overwrite '{name}': it {reason}"):
            SURVEY.write(rp.table(spark.connection, name), overwrite=True)

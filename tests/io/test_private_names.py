"""A new release of a dependency may rename its private attributes. These tests then say which one is gone."""

import inspect
from unittest.mock import MagicMock

import duckdb
import pytest
from support import IS_DUCKDB_1

from replicate.io import private_names


@pytest.mark.skipif(IS_DUCKDB_1, reason="its relations lead to none")
def test_a_duckdb_relation_still_leads_to_its_connection():
    with duckdb.connect() as connection:
        connection.execute("CREATE TEMP TABLE own AS SELECT 7")  # which no other connection sees
        found = private_names.connection_of_relation(connection.sql("SELECT 1"))
        assert found.execute("FROM own").fetchall() == [(7,)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_an_ibis_backend_still_leads_to_its_session():
    import ibis

    session = MagicMock()
    assert private_names.connection_of_ibis(ibis.pyspark.connect(session)) is session, "Ibis has renamed _session"


def test_a_stopped_session_still_drops_its_jvm():
    """It reads the source, since the other tests share the one session that could be stopped."""
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    assert "self._sc = " in inspect.getsource(SparkSession.__init__), "pyspark has renamed SparkSession._sc"
    assert "self._jsc = None" in inspect.getsource(SparkContext.stop), "pyspark has renamed SparkContext._jsc"

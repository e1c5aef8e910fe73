"""Every use of another library's private attributes. Each has no public equivalent, and a test that it still exists."""

from typing import Any


def connection_of_relation(relation: Any) -> Any:
    """The DuckDB connection that a relation belongs to, or None in DuckDB 1."""
    return relation._con if "_con" in dir(relation) else None  # `getattr` would find a column of that name


def connection_of_ibis(backend: Any) -> Any:
    """The driver's connection or Spark session behind an Ibis backend, or None if it has neither."""
    return getattr(backend, "_session" if backend.name == "pyspark" else "con", None)


def spark_has_stopped(session: Any) -> bool:
    """Whether a session's context has let go of its JVM. A Spark Connect session has no context."""
    return getattr(getattr(session, "_sc", None), "_jsc", True) is None

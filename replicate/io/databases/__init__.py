"""Tables in DuckDB, PostgreSQL and Spark: their connections, and their columns as SQL."""

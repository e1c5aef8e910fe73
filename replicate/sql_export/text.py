"""A standalone query as text, for a database or for a dbt model."""

import re

from sqlglot import exp

from replicate import limits
from replicate.errors import ReplicateError
from replicate.io.databases.spark_text import spark_text
from replicate.io.databases.trees import Tree

DBT_TABLE = "replicate_dbt_table"  # the table's name in the tree, until the call to dbt takes its place
_NAME = r"""(?:'[\w .$-]+'|"[\w .$-]+")"""
_REF = rf"ref\(\s*{_NAME}(?:\s*,\s*{_NAME})?(?:\s*,\s*(?:v|version)\s*=\s*(?:[0-9.]+|{_NAME}))?\s*\)"
_SOURCE = rf"source\(\s*{_NAME}\s*,\s*{_NAME}\s*\)"


def dbt_call(table: str | None) -> str:
    """It goes into the query unquoted, so nothing else may."""
    call = table.strip() if isinstance(table, str) else ""
    if call.startswith("{{") and call.endswith("}}"):
        call = call[2:-2].strip()
    if not re.fullmatch(f"{_REF}|{_SOURCE}", call):
        raise ReplicateError(
            f"For dbt, table= takes one call such as \"ref('homes')\" or \"source('census', 'homes')\", not {table!r}."
        )
    return f"{{{{ {call} }}}}"


def _with_escapes(node: Tree) -> Tree:
    """PostgreSQL reads a backslash in plain quotes as its settings say, and one in E'...' always as an escape."""
    if node.is_string and "\\" in node.name:
        return exp.Var(this="E'" + node.name.replace("\\", "\\\\").replace("'", "''") + "'")
    return node


def _spelled(query: Tree, dialect: str, *, pretty: bool) -> str:
    if dialect == "spark":
        return spark_text(query, pretty=pretty)
    # Spelling a tree may change it, and copying a large one is slow. Only one that may be too long is spelled twice.
    text = query.sql(dialect, pretty=pretty, copy=dialect in limits.QUERY_BYTES)
    if dialect == "postgres" and "\\" in text:
        return query.transform(_with_escapes).sql(dialect, pretty=pretty, copy=False)
    return text


def query_text(query: Tree, dialect: str, call: str | None) -> str:
    """`call` is from `dbt_call`, if the query is for dbt."""
    text = _spelled(query, dialect, pretty=True)
    if (most := limits.QUERY_BYTES.get(dialect)) is not None:
        if len(text.encode()) > most:
            text = _spelled(query, dialect, pretty=False)
        limits.require_within(
            len(text.encode()),
            most,
            f"Bytes in the text of a query for {dialect}",
            "Ask for fewer statistics, or write the weights to a table first and ask the survey of that table.",
        )
    if call is None:
        return text
    # dbt would run what looks like a template, even inside a quoted name or value.
    text = re.sub(r"\{(?=[{%#])", "{{ '{' }}", text)
    return text.replace(f"{DBT_TABLE} AS ", f"{call} AS ")

"""How the examples in docstrings run, and the databases that tests run on."""

import gc
import os
import tempfile
import zlib

import pytest
from databases import EVERY_CASE, KINDS, UNUSUAL, Warehouse, has_java, postgres_server, spark_session

collect_ignore = ["tests/bigquery_check.py"]  # it has a target of its own in the Makefile


@pytest.fixture(autouse=True)
def _as_if_pasted(request):
    """An example runs in an empty folder, and without the names of its module."""
    if isinstance(request.node, pytest.DoctestItem):
        folder, monkeypatch = request.getfixturevalue("tmp_path"), request.getfixturevalue("monkeypatch")
        monkeypatch.chdir(folder)
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
        request.node.dtest.globs = {"__name__": "__main__"}


def pytest_generate_tests(metafunc):
    if "warehouse" in metafunc.fixturenames and (EVERY_CASE or metafunc.definition.get_closest_marker("also_unusual")):
        metafunc.parametrize("is_unusual", [False, True], ids=["usual", "unusual"])


def _is_wanted(item):
    chosen = item.callspec.params if hasattr(item, "callspec") else {}
    if EVERY_CASE or not chosen.get("is_unusual") or chosen["warehouse"] != "spark":
        return True
    return any(word in item.callspec.id for word in item.get_closest_marker("also_unusual").kwargs["spark"])


def _is_a_repeat(item):
    """Whether it repeats a test on one more source, or under unusual settings."""
    chosen = item.callspec.params if hasattr(item, "callspec") else {}
    return chosen.get("is_unusual") or chosen.get("engine") in ("lazy", "pandas", "arrow", "csv", "relation")


def _is_sampled_out(item):
    """A test marked `sampled` keeps its first case and a fifth of the others. A stride would miss whole parameters."""
    if item.get_closest_marker("sampled") is None or not hasattr(item, "callspec"):
        return False
    return any(item.callspec.indices.values()) and zlib.crc32(item.name.encode()) % 5 > 0


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Repeats and tests that start a server are slow, and under --dist loadgroup only one worker starts Spark."""
    items[:] = filter(_is_wanted, items)
    for item in items:
        chosen = getattr(item, "callspec", None) and item.callspec.params.get("warehouse")
        needs = {chosen, *getattr(item, "fixturenames", ())}
        if needs & {"spark", "postgres", "postgres_url"} or _is_a_repeat(item) or _is_sampled_out(item):
            item.add_marker(pytest.mark.slow)
        if "spark" in needs:
            item.add_marker(pytest.mark.xdist_group("spark"))


def pytest_collection_finish():
    """The tests and their modules last to the end, so the garbage collector need not walk them again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def postgres_url():
    with postgres_server() as url:
        yield url


@pytest.fixture
def postgres(postgres_url):
    import psycopg

    with psycopg.connect(postgres_url, autocommit=True) as connection:
        yield Warehouse("postgres", connection)


@pytest.fixture(scope="session")
def spark():
    if not has_java():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Spark needs Java 17 or later")
    with spark_session() as session:
        yield Warehouse("spark", session)


@pytest.fixture
def duck():
    import duckdb

    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        yield Warehouse("duckdb", connection)


@pytest.fixture
def is_unusual():
    return False


@pytest.fixture(params=KINDS)
def warehouse(request, is_unusual):
    """Each database in turn. For fewer, parametrize it with indirect=True."""
    chosen = request.getfixturevalue("duck" if request.param == "duckdb" else request.param)
    with chosen.with_settings(UNUSUAL[chosen.kind] if is_unusual else {}):
        yield chosen

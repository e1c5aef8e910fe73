"""The notebooks run at reduced size, and what is committed shows a clean run."""

import re
import runpy
import shutil

import nbformat
import pytest
from nbclient.exceptions import CellExecutionError
from support import ROOT

RUNNER = runpy.run_path(str(ROOT / "notebooks/run.py"))
each_notebook = pytest.mark.parametrize("path", RUNNER["NOTEBOOKS"], ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "notebooks").mkdir()
    return folder


@pytest.fixture(scope="module")
def execute(copy):
    with RUNNER["kernel"](copy / "notebooks", NOTEBOOK_RUNS="5") as execute:
        yield execute


def read(path):
    return nbformat.read(path, as_version=4)


def cells(notebook, kind="code"):
    return [cell for cell in notebook.cells if cell.cell_type == kind]


def kinds_of_output(notebook):
    return [[each.get("name") or sorted(each.data) for each in cell.outputs] for cell in cells(notebook)]


def texts(notebook):
    outputs = [each for cell in cells(notebook) for each in cell.outputs]
    return [each.get("text") or each.data["text/plain"] for each in outputs]


@pytest.mark.slow
@each_notebook
def test_it_runs_as_committed_and_leaves_no_file(path, execute, copy):
    before, committed = sorted(copy.rglob("*")), read(path)
    found = execute(read(path))
    assert kinds_of_output(found) == kinds_of_output(committed)
    assert sorted(copy.rglob("*")) == before
    if not any("NOTEBOOK_RUNS" in cell.source for cell in cells(committed)):
        assert texts(found) == texts(committed), f"refresh it with: python notebooks/run.py notebooks/{path.name}"


@each_notebook
def test_the_committed_outputs_are_of_one_clean_run(path):
    notebook = read(path)
    nbformat.validate(notebook)
    code = cells(notebook)
    outputs = [each for cell in code for each in cell.outputs]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert len(outputs) >= 3
    assert [each for each in outputs if each.output_type == "error" or each.get("name") == "stderr"] == []
    assert [cell.metadata for cell in notebook.cells if cell.metadata] == []
    assert re.findall(r"""(?:^|[\s'"])(?:/\w+/|[A-Z]:\\)\S*|\x1b|\r""", "\n".join(texts(notebook))) == []
    assert path.stat().st_size < 100_000


@each_notebook
def test_it_is_listed_and_its_links_resolve(path):
    assert f"]({path.name})" in path.with_name("README.md").read_text(encoding="utf-8")
    prose = "\n".join(cell.source for cell in cells(read(path), "markdown"))
    assert [link for link in re.findall(r"\]\(([^)#]+)", prose) if not (path.parent / link).exists()] == []


@pytest.mark.slow
def test_an_error_is_raised_and_no_name_outlives_its_notebook(execute):
    def notebook(source):
        return nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])

    assert texts(execute(notebook("left = 6 * 7; left"))) == ["42"]
    with pytest.raises(CellExecutionError, match="NameError"):
        execute(notebook("left"))

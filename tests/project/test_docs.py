"""The README and the pages under docs/ are run as a reader would run them.

Python blocks share one namespace per page, and `replicate` commands in sh blocks must succeed. A text block that
directly follows one must be what it printed, standard error included. A block is exempt if the line before it is
`<!-- not run: reason -->`.
"""

import io
import re
import shlex
import shutil
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import PurePosixPath
from urllib.parse import unquote

import listings
import pytest
from support import ROOT

import replicate as rp
from replicate.cli import main

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
FIRST_PAGES = [*DOCS.glob("start/*.md"), *DOCS.glob("tasks/*.md")]
OPTION = re.compile(r"--[a-z][a-z-]+")
FENCE = re.compile(r"^(?P<indent> *)```(?P<language>\w*)\n(?P<body>.*?)^(?P=indent)```$", re.DOTALL | re.MULTILINE)
EXEMPTION = re.compile(r"<!-- not run: \S.* -->\n\Z")
SETUP_COMMANDS = re.compile(r"pip3?|uv|make|git|python[0-9.]*|pytest|cd|source")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@dataclass
class Block:
    language: str
    body: str
    line: int  # of the opening fence
    exempt: bool
    shown: str | None = None  # the text block that directly follows


def blocks(text):
    found, end = [], 0
    for fence in FENCE.finditer(text):
        gap, end = text[end : fence.start()], fence.end()
        body = re.sub(rf"(?m)^{fence['indent']}", "", fence["body"])
        if fence["language"] == "text" and found and not gap.strip():
            found[-1].shown = body
        line = text.count("\n", 0, fence.start()) + 1
        found.append(Block(fence["language"], body, line, bool(EXEMPTION.search(gap))))
    return found


def commands(script):
    """The arguments of each `replicate` command."""
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        program = PurePosixPath(words[0]).name if words else None
        if program == "replicate":
            yield words[1:]
        elif program is not None:
            assert SETUP_COMMANDS.fullmatch(program), f"cannot run {line!r}; mark its block <!-- not run: reason -->"


def run(block, name, namespace):
    """What the block printed, or None if it holds nothing to run."""
    calls = list(commands(block.body)) if block.language == "sh" else []
    if block.language != "python" and not calls:
        return None
    screen = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", newline="\n", write_through=True)
    with redirect_stdout(screen), redirect_stderr(screen):
        statuses = [main(arguments) for arguments in calls]
        if block.language == "python":
            # Padded, so that a traceback gives the line in the page.
            exec(compile("\n" * block.line + block.body, name, "exec"), namespace)
    printed = screen.buffer.getvalue().decode()
    assert not any(statuses), f"{name}:{block.line} failed:\n{printed}"
    return printed


def check_examples(text, name):
    namespace = {"__name__": "__main__"}
    for block in blocks(text):
        printed = None if block.exempt else run(block, name, namespace)
        if printed is not None and block.shown is not None:
            assert printed == block.shown, f"{name}:{block.line} printed:\n{printed}"


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", prose(page))):
        if not re.match(r"[a-z]+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
                yield link


@pytest.mark.slow
@each_page
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    # The pages that a new user follows must work in an empty folder.
    if page not in (ROOT / "README.md", *FIRST_PAGES):
        shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    check_examples(page.read_text(encoding="utf-8"), str(page))


@each_page
def test_links_resolve(page):
    assert list(broken_links(page)) == []


def test_links_to_the_manual_from_elsewhere_resolve():
    for pattern in ("*.md", "notebooks/*.*", "sql/*.*", "replicate/**/*.py", "benchmarks/*.py", "examples/**/*.py"):
        for path in ROOT.glob(pattern):
            for name, anchor in re.findall(r"\bdocs/([\w/-]+\.md)(?:#([\w-]+))?", path.read_text(encoding="utf-8")):
                assert (DOCS / name).exists(), f"{path} names {name}"
                assert not anchor or anchor in anchors(DOCS / name), f"{path} names {name}#{anchor}"


def test_a_displayed_formula_is_a_paragraph_of_its_own():
    parts = [part.strip() for page in PAGES for part in prose(page).split("\n\n") if "$$" in part]
    assert parts
    assert [part for part in parts if not re.fullmatch(r"\$\$[^$]+\$\$", part)] == []


def test_the_start_and_task_pages_are_short():
    assert 0 < sum(len(page.read_text(encoding="utf-8").split()) for page in FIRST_PAGES) < 12_000


def test_python_examples_need_no_clone():
    found = [(page, block) for page in DOCS.rglob("*.md") for block in blocks(page.read_text(encoding="utf-8"))]
    assert [page.name for page, block in found if block.language == "python" and '"examples/' in block.body] == []


def test_the_front_page_lists_every_page():
    listed = re.findall(r"^\| \[[^]]+\]\((.+?)\)", prose(DOCS / "index.md"), re.MULTILINE)
    assert sorted(DOCS / path for path in listed) == sorted(DOCS.glob("*/*.md"))


def test_the_generated_api_is_the_public_surface():
    documented = set()
    for page in listings.api_pages().values():
        module = sys.modules[re.search(r"currentmodule:: (.+)", page)[1]]
        documented |= {getattr(module, name) for name in re.findall(r"^\.\. auto\w+:: (\w+)", page, re.MULTILINE)}
    stub = (ROOT / "replicate/__init__.pyi").read_text(encoding="utf-8")
    modules = [rp, *(getattr(rp, name) for name in re.findall(r"^from \. import (\w+)", stub, re.MULTILINE))]
    assert documented == {getattr(module, name) for module in modules for name in module.__all__}


def test_the_generated_api_has_the_members_of_classes():
    results = listings.api_pages()["results"].split(".. autoclass:: ")
    estimates, published = (next(part for part in results if part.startswith(name)) for name in ("Est", "Pub"))
    assert {"contrast", "write", "footnote"} <= set(re.findall(r":: (\w+)", estimates))
    assert "automethod:: test" in published
    assert "automethod:: contrast" not in published


@pytest.mark.slow
def test_the_generated_command_reference_has_every_option(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    chapters = dict(re.findall(r"^###? (.+)\n((?:(?!##).*\n)*)", listings.command_reference(), re.MULTILINE))
    names = [path.stem for path in (ROOT / "replicate/cli/commands").glob("[a-z]*.py")]
    assert "estimate" in names
    for name in names:
        chapter = chapters[f"replicate {name}"]
        assert " -m " not in chapter
        text = chapter + "".join(chapters[title] for title in re.findall(r"\[([^]]+)\]\(#", chapter))
        assert main([name, "--help"]) == 0
        assert set(OPTION.findall(capsys.readouterr().out)) - set(OPTION.findall(text)) == set()


@pytest.mark.parametrize(
    ("language", "body", "message"),
    [
        ("python", "print(1)", "printed"),
        ("sh", "replicate --version", "printed"),
        ("sh", "replicate estimate absent.csv count", "failed"),
        ("sh", "replicat --version", "cannot run"),
    ],
)
def test_a_wrong_example_is_noticed_unless_it_is_exempt(language, body, message):
    text = f"```{language}\n{body}\n```\n\n```text\n2\n```\n"
    with pytest.raises(AssertionError, match=message):
        check_examples(text, "page.md")
    check_examples("<!-- not run: it is wrong -->\n" + text, "page.md")


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# Fay's test\n[a](#fays-test) [b](page.md#wald) [c](absent.md) [d](https://example.org)\n")
    assert list(broken_links(page)) == ["page.md#wald", "absent.md"]


def test_the_citation_names_this_version():
    assert f"\nversion: {rp.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")

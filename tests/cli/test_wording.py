"""Every message fits where it is read: no Python in the shell, and no options of the command in Python."""

import ast
import inspect
import re
import shlex
from functools import cache

import polars as pl
import pytest
from support import ROOT

import replicate as rp
from replicate.cli import language, main
from replicate.cli.commands import app
from replicate.cli.wording import OPTIONS, PHRASES, in_shell_terms

PACKAGE = ROOT / "replicate"
# By the start of a file's path, words of the messages that the command never prints. Most are about a Python object
# that it does not pass. If a new message fails here and the command can print it, add a phrase to cli/wording.py.
ONLY_IN_PYTHON = [
    *((f"{module}/", "") for module in ("studies", "sampling", "small_area", "population")),
    ("display/", "more rows;"),
    ("display/figures.py", "ax takes"),
    ("engines/sql/terms.py", "Use the built-in statistics"),
    ("io/databases/connections.py", ""),
    ("io/inputs.py", "Cannot read a survey from"),
    ("io/inputs.py", "Ibis table"),
    ("models/user_equations.py", ""),
    ("reports/", "takes a Survey first"),
    ("results/base.py", "to_pandas needs"),
    ("results/estimates.py", "belongs to the model"),
    ("survey/stack.py", "Declare it with rp.Survey"),
    ("survey/survey.py", "write takes a path"),
    ("variances/degrees.py", "effective_df takes"),
]
# These look like Python, and are what a user types or looks up in the shell too.
NOT_PYTHON = ["year=2022,2023", "in scipy.stats"]


def shown(part):
    if isinstance(part, ast.Constant):
        return part.value
    is_quoted = part.conversion == ord("r") or ast.unparse(part.value) == "shown"
    return "'x'" if is_quoted else "1"


def texts_in(source):
    """The strings of some code that are prose. Docstrings and SQL are left out, and values are filled in."""
    waiting = [ast.parse(source)]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str)):
            text = "".join(map(shown, getattr(node, "values", [node])))
            if re.search(r"\b[A-Za-z][a-z]+,? [a-z]{2}|[a-z]=[.,; ]", text) and not re.search(
                r"\b(THEN|FROM|AS)\b|<\w", text
            ):
                yield text
            waiting += [part.value for part in getattr(node, "values", ()) if isinstance(part, ast.FormattedValue)]
        elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
            waiting += ast.iter_child_nodes(node)


@cache
def messages():
    files = {path.relative_to(PACKAGE).as_posix(): path for path in sorted(PACKAGE.rglob("*.py"))}
    del files["cli/wording.py"]
    return [(name, text) for name, path in files.items() for text in texts_in(path.read_text(encoding="utf-8"))]


def in_the_shell():
    return [
        (name, text)
        for name, text in messages()
        if not any(name.startswith(start) and words in text for start, words in ONLY_IN_PYTHON)
    ]


@cache
def options():
    commands = [app[name] for name in app if name[0] != "-"]
    return {name for each in commands for one in each.assemble_argument_collection() for name in one.names} | {"--help"}


@cache
def typed():
    """The functions and methods that can be typed in the shell, by name."""
    kinds = ("Statistic", "Hypothesis", "Generator", "Step", "Bands")
    found = {name: getattr(rp, name) for name in language._Constructors(kinds)}
    for subject in (rp.mean("x"), rp.glm("y ~ x"), rp.loglinear("a + b")):
        found |= {name: getattr(subject, name) for name in language._verbs(subject)}
    found |= {name: getattr(rp.Estimates, name) for name in language._FOLLOW_UPS}
    return found | {"second_phase": rp.Survey.second_phase}


@cache
def typed_arguments():
    functions = filter(callable, typed().values())
    return {name for each in functions for name in inspect.signature(each).parameters} - set(OPTIONS)


@cache
def python_names():
    """The public names that no English word or typed function could be mistaken for."""
    names = {*rp.__all__, *dir(rp.Survey), *dir(rp.Estimates), *dir(rp.Tests)} - set(typed())
    return {name for name in names if name[0] != "_" and not name.startswith("design_")}


def slips(text):
    """What is left of Python in a text that the command prints."""
    bare = re.sub("|".join([r"""(?<![\w)])('[^']*'|"[^"]*")(?!\w)""", *NOT_PYTHON]), "''", text)
    outside_calls = re.sub(r"(?<=\w)\([^()]*\)", "()", bare)
    return [
        *re.findall(r"\b(?:rp|pl|np|survey|scipy)\.\w+", bare),
        *re.findall(r"\b(?:Survey|Estimates|Tests)\.\w+", bare),
        *(name for name in re.findall(r"\.(\w+)\(", bare) if name not in typed() or name in language._FOLLOW_UPS),
        *(name for name in re.findall(r"\b(\w+)\(", bare) if name in python_names()),
        *(name for name in re.findall(r"\b[a-z]+_\w+", bare) if name in python_names()),
        *(f"{name}=" for name in re.findall(r"\b([a-z_]+)=", outside_calls) if name not in typed_arguments()),
        *(flag for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*", bare) if flag not in options()),
    ]


@pytest.mark.slow
def test_no_message_gives_python_advice_in_the_shell():
    said = [(name, in_shell_terms(text)) for name, text in in_the_shell()]
    assert len(said) > 1000
    assert [(name, slips(text), text) for name, text in said if slips(text)] == []


@pytest.mark.slow
def test_no_message_of_the_library_names_an_option_or_a_command():
    commands = "|".join(name for name in app if name[0] != "-")
    pattern = re.compile(rf"(?<![\w-])--[a-z]|(command |['`])replicate ({commands})\b")
    assert [(name, text) for name, text in messages() if not name.startswith("cli/") and pattern.search(text)] == []


@pytest.mark.slow
def test_a_note_reads_the_same_in_both():
    """A note is saved with its table, and so is not reworded. Unlike a message, it has no capital and no full stop."""
    notes = [(name, text) for name, text in in_the_shell() if re.fullmatch(r"[a-z]+[ ,:].*[^. ]", text)]
    changed = [(name, text) for name, text in notes if in_shell_terms(text) != text]
    assert [(name, text) for name, text in changed if not text.startswith("a column of ")] == []  # parts of a refusal


@pytest.mark.slow
def test_every_phrase_and_option_is_in_use():
    assert [each for each in PHRASES if not any(re.search(each, text) for _, text in in_the_shell())] == []
    assert set(OPTIONS.values()) <= options()


@pytest.mark.parametrize(
    "advice",
    [
        "Pass level= instead.",
        "Make one with rp.Survey first.",
        "Take them from rp.presets() instead.",
        "Call survey.second_phase(x) on it.",
        "Then call .covariance() on it.",
        "Use to_polars for the rest.",
        "Pass --cluster as well.",
    ],
)
def test_a_new_slip_would_be_noticed(advice):
    (text,) = texts_in(
        f'def check(x):\n    "A docstring with rp.mean."\n    raise ReplicateError(f"{{x!r}} is bad. {advice}")'
    )
    assert slips(in_shell_terms(text))


@pytest.mark.parametrize(
    "own", ["weight=", "rp.mean", "a with with_columns b", "pass overwrite=True to rp.file", 'it\'s "df=" \\', "min_n"]
)
def test_a_users_text_is_left_as_it_is(own):
    message = f"{own!r} isn't among the PSUs' columns ({own!r}, {own!r}). Name one as psu=, or pass missing={own!r}."
    expected = f"{message.partition('Name')[0]}Name one as --psu, or pass --missing {own!r}."
    assert in_shell_terms(message) == expected


@pytest.mark.parametrize(
    "text", ["The condition weight=3 fails.", "Use ns(x, df=4).", "The term I(a, by='b') is aliased."]
)
def test_expressions_and_calls_are_left_as_they_are(text):
    assert in_shell_terms(text) == text


HOMES = "homes.csv --weight weight --strata stratum --psu psu"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"estimate {HOMES} 'mean(\"rp.x weight=\")'", "Column 'rp.x weight=' is not in the data"),
        (
            f"estimate {HOMES} 'mean(income)' --by region --then 'differences(region, overall)'",
            "--by 'region' and --overall.",
        ),
        (f"estimate {HOMES} 'mean(income)' --min-n 0", "error: --min-n must be"),
        (f"estimate {HOMES} 'mean(math)'", '--plausible "math=PV[0-9]+MATH".'),
        (f"estimate {HOMES} 'mean(income)' --variance replication", '--generate "jackknife()"'),
        ("estimate homes.csv 'mean(income)' --preset nhanes-mec", "replicate inspect shows"),
        (f"estimate {HOMES} 'mean(income)' --join titled.csv --on id", '--join "FILE;header_line=2"'),
        (f"estimate {HOMES} 'mean(income)' --cluster psu", "Did you mean --psu?"),
        (f"estimate {HOMES} 'mean(income)' --by region tenure", "--by sex,race"),
        (f"estimate {HOMES} 'mean(income, weights=w)'", "do not fit mean(x). Write"),
        (f"estimate {HOMES} 'income ~ persons' --then slopes", "as in \"glm('y ~ x').slopes()\".\n"),
        (f"estimate {HOMES} 'mean(income)' --labels 'insured={{0: Has none}}'", "label that is not one plain word.\n"),
        (f"estimate {HOMES} 'svymean(income)'", "The choices are 'atkinson'"),
        (f"sql {HOMES} 'mean(income)'", "Pass it as --from."),
        (f"weighting {HOMES}", "with --adjust."),
        ("inspect acs.csv", "List the right ones in --replicates."),
    ],
)
def test_what_the_command_says(line, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    homes = pl.read_csv(rp.example("households")).with_columns(id=pl.row_index(), PV1MATH=1, PV2MATH=2)
    homes.write_csv("homes.csv")
    (tmp_path / "titled.csv").write_text("A title\n" + homes.select("id", a="persons", b="persons").write_csv())
    (tmp_path / "acs.csv").write_text("PWGTP,PWGTP1,PWGTP01\n1,1,1\n")
    main(shlex.split(line))
    assert words in "".join(capsys.readouterr())

"""The library's messages in the command's terms.

The library words its advice for Python, and puts whatever a user wrote in quotes. So one scan of a message passes
over quoted text, turns arguments into options, and replaces the phrases that name a Python call. The arguments of a
call such as `brr(fay=0.5)` stay, since the command reads that as it is. tests/cli/test_wording.py holds every message
in the source to this.
"""

import re
from collections.abc import Callable

# The arguments that are options of the same name, and those that the command calls something else.
_SAME = """
    by center covariance data_line dbt decimal deff df encoding fay fpc header_line imputation kind layout lonely max_cv
    member method min_n missing missing_weights n negative_weights on overall overwrite plausible pps preset probability
    psu record replicate_factors replicates samples sampling_variance scale separator sheet strata variance weight where
"""
OPTIONS = {name: f"--{name.replace('_', '-')}" for name in _SAME.split()}
OPTIONS |= {"format": "--input-format", "margins": "--margin", "table": "--from"}

_QUOTED = r"""(?<![\w'")])(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")(?!\w)"""
_ARGUMENTS = r"\((?:[^()]|\([^()]*+\))*+\)"
_EXPORT = "Export the rows to a file, or to a DuckDB table, and give that as the data."
# Patterns, and the templates that replace them. Of those that start at one place, the first wins.
PHRASES = {
    r" (?:to|of) rp\.file\b": "",
    rf"\.with_replicates\(rp\.(\w+{_ARGUMENTS})\)": r'--generate "\1"',
    r"Call with_replicates on the survey first": "Add --generate",
    r"call with_replicates on it first": "give it a recipe that generates them",
    r"survey\.with_columns\(name=expression\)": "--column NAME=SQL",
    r"Calls of with_columns\b": "Uses of --column",
    r"with_columns\b": "--column",
    r"with_labels\b": "--labels",
    r"some with adjust\b": "some with --adjust",
    r", or make the column a Polars Enum": "",
    r"Declare a survey for each, and pool them with rp\.stack\(\.\.\., average=True\)": "Use --stack and --average",
    r"rp\.stack\(\.\.\., average=True\)": "--stack with --average",
    r"declare a survey for each": "give each its own file and use --stack",
    r"another name, with name=": "another name in --stack",
    r"Call second_phase on each, and then stack": "Give each sample a recipe with its own second_phase",
    rf"declare the survey without the preset, and then call \.join_replicates{_ARGUMENTS}": "add --join FILE --on KEY",
    r"use join_replicates\b": "name them with --replicates",
    r"pass rp\.table\(connection, name\) for DuckDB": "in .duckdb with --output-table NAME",
    r"pass rp\.table\(connection, name\)": "end its name in .duckdb and pass --table NAME",
    r"with rp\.table\(connection, name\), and with the very frame that to_polars returned": "and with a written table",
    r"Bring the rows to Python with rp\.Survey\(survey\.to_polars\(\)\)\.": _EXPORT,
    r"To bring the rows to Python, declare .* from survey\.write\.": _EXPORT,
    r"Give results such as survey\.estimate\(rp\.glm\('y ~ x'\)\)": "Give models such as 'y ~ x'",
    r"(regression|summary)_table\b": r"replicate \1",
    r"rp\.inspect\b": "replicate inspect",
    r" to the call(?=\.)": "",
    r"Print it, or take its rows with to_polars\(\)": "Leave out --plot",
    r"the standard 'nchs'": "--reliability nchs",
    r"plausible=\{'([^']*)': '([^']*)'\}": r'--plausible "\1=\2"',
    r"n=\{level: size, \.\.\.\}": "--n LEVEL=SIZE,LEVEL=SIZE",
    r"scipy\.stats\.(?=norm)": "",
    r"(?<=use |ith )\.?(contrast|exponentiate|wald|wide)\(\)": r"--then \1",
    rf"(?<=with )(differences\({_QUOTED}\))": r'--then "\1"',
    r"rp\.(?=[a-z_]+\b)": "",
}
_PHRASES = {re.compile(rf"(?:(?<![\w.])|(?= )|(?=, )){pattern}"): template for pattern, template in PHRASES.items()}
_NAMES = "|".join(OPTIONS)
_SCAN = re.compile(
    "|".join(
        [
            f"(?P<phrase>{'|'.join(phrase.pattern for phrase in _PHRASES)})",
            rf"(?P<kept>{_QUOTED}|(?<=\w){_ARGUMENTS})",
            # A number is a value only after the names that the library gives one, so "weight=3" stays a user's own.
            rf"(?<![^\s(])(?P<name>{_NAMES})=(?P<value>{_QUOTED}|True|(?<=_line=)\d+|)(?![^\s.,;:)])",
            rf"^(?P<subject>{'|'.join(name for name in OPTIONS if '_' in name)})(?= )",
        ]
    )
)


def as_option(name: str, value: str) -> str:
    """An argument as it is typed. The value is Python's text of it, or empty."""
    return OPTIONS[name] if value in ("", "True") else f"{OPTIONS[name]} {value}"


def in_shell_terms(message: str, spell: Callable[[str, str], str] = as_option) -> str:
    def replacement(found: re.Match[str]) -> str:
        if found["kept"]:
            return found[0]
        if not found["phrase"]:
            return spell(found["name"] or found["subject"], found["value"] or "")
        own = next(filter(None, (phrase.match(message, found.start()) for phrase in _PHRASES)))
        return own.expand(_PHRASES[own.re])

    return _SCAN.sub(replacement, message)

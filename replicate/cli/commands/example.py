"""The command example."""

import os
import sys
from pathlib import Path
from typing import Literal

import polars as pl

from replicate.cli.app import app
from replicate.cli.options import Output
from replicate.display.text import Caption, Sentence, printable
from replicate.errors import ReplicateError, counted
from replicate.io.atomic import replacing
from replicate.io.examples import EXAMPLES, ROOT
from replicate.io.source import explaining
from replicate.options import ExampleName
from replicate.results.base import Result

_MACROS = ("design", "weights", "linearization", "replication", "fay")  # each uses those before it


@app.command(sort_key=9, help_epilogue="")
def example(*names: Literal[ExampleName, "all"], to: Path = Path("."), overwrite: bool = False) -> None:
    """List the example files and SQL macros that come with the package, or write copies of them.

    They go into the folders examples and sql, where the manual's commands look for them.

    Examples:

        replicate example
        replicate example households
        replicate example all --to tour

    Parameters
    ----------
    names
        What to write. With none, the examples are listed.
    to
        The folder in which to make those two.
    overwrite
        Replace copies that have been changed.
    """
    if not names:
        _list()
        return
    chosen = [each for name, each in EXAMPLES.items() if name in names or "all" in names]
    folder = to.expanduser()
    contents = {folder / path: (ROOT / path).read_bytes() for each in chosen for path in each.files()}
    with explaining(f"write in {str(folder)!r}"):
        written = _write(contents, overwrite)
    for path in contents:
        print(printable(path.as_posix()))
    unchanged = f", and found {len(contents) - written} already there" if written < len(contents) else ""
    print(f"Wrote {counted(written, 'file')}{unchanged}.", file=sys.stderr)
    if EXAMPLES["sql"] in chosen:
        reads = "".join(f"\n  .read sql/{part}.sql" for part in _MACROS)
        print(f"To load the macros, start duckdb in the folder that holds sql, and enter:{reads}", file=sys.stderr)


def _list() -> None:
    rows = [(name, each.place, each.about) for name, each in EXAMPLES.items()]
    frame = pl.DataFrame(rows, schema=["name", "path", "content"], orient="row")
    advice = "Write one with replicate example NAME, or every one with replicate example all."
    Output().deliver(Result(frame, Caption("Examples", (Sentence(advice),), 0)), with_footnote=True)


def _write(contents: dict[Path, bytes], overwrite: bool) -> int:
    """Write the files that are missing or differ, and count them. A refusal comes before any is written."""
    due = [path for path, content in contents.items() if not (path.is_file() and path.read_bytes() == content)]
    if not overwrite and (changed := next(filter(os.path.lexists, due), None)):
        raise ReplicateError(
            f"{str(changed)!r} exists and differs from the example, so nothing was written. Pass --overwrite to "
            "replace it, or name another folder with --to."
        )
    for path in due:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, overwrite=overwrite) as (draft,):
            draft.write_bytes(contents[path])
    return len(due)

"""The command inspect."""

from dataclasses import replace

import replicate as rp
from replicate.cli.app import app
from replicate.cli.data import Reading
from replicate.cli.options import Output
from replicate.cli.terminal import showing_progress
from replicate.cli.wording import in_shell_terms
from replicate.display.text import Sentence
from replicate.results.base import Result

_OUTPUT, _READING = Output(), Reading()


@app.command(sort_key=7, help_epilogue="")
def inspect(data: str, /, *, reading: Reading = _READING, output: Output = _OUTPUT) -> None:
    """Show a file's weight columns, their diagnostics and the presets that fit. It suggests, and applies nothing.

    Example:

        replicate inspect acs.csv

    Parameters
    ----------
    data
        A CSV, Parquet, Stata, SPSS, SAS, Excel, zip or DuckDB file, or a glob in quotes.
    """
    output.check()
    with showing_progress(), reading.opened(data) as opened:
        result = rp.inspect(opened)
    # The footnote repeats the refusals of the presets that nearly fit.
    caption = replace(result._caption, sentences=(Sentence(in_shell_terms(result.footnote)),))
    output.deliver(Result(result.to_polars(), caption), with_footnote=True)

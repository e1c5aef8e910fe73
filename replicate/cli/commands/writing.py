"""The command weights."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import replicate as rp
from replicate.cli.app import app
from replicate.cli.data import connect, is_database
from replicate.cli.declaring import Declared
from replicate.cli.options import OUTPUT
from replicate.cli.terminal import showing_progress
from replicate.errors import ReplicateError, counted
from replicate.results.text import printable

_DECLARED = Declared()


@app.command(sort_key=5, help_epilogue="")
def weights(
    data: str,
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o", group=OUTPUT)],
    output_table: Annotated[str | None, Parameter(group=OUTPUT)] = None,
    overwrite: Annotated[bool, Parameter(group=OUTPUT)] = False,
    declared: Declared = _DECLARED,
) -> None:
    """Write the data with its replicate weights. What is written opens with no other option.

    Examples:

        replicate weights homes.csv --generate "brr(fay=0.5)" \\
            --weight weight --strata stratum --psu psu -o weighted.parquet
        replicate weights homes.csv --generate "bootstrap(500, seed=1)" \\
            --weight weight --psu psu -o survey.duckdb --output-table weighted

    Parameters
    ----------
    data
        A CSV, Parquet, Stata, SPSS, SAS, Excel, zip or DuckDB file, or a glob in quotes.
    output
        A .parquet, .csv or .duckdb file.
    output_table
        The table to write, if the output is a DuckDB file.
    overwrite
        Replace the output file, or in a DuckDB file that one table, if it exists.
    """
    if is_database(output) != (output_table is not None):
        raise ReplicateError("A DuckDB output (.duckdb) needs --output-table NAME, and that option needs such a file.")
    existed = output.exists()
    in_place = existed and os.path.exists(data) and output.samefile(data)
    with showing_progress(), declared.survey(data, writable=in_place) as survey, ExitStack() as stack:
        if not survey.coefficients:
            raise ReplicateError('There are no replicates to write. Add a generator, as in --generate "brr(fay=0.5)".')
        if output_table is None:
            survey.write(output, overwrite=overwrite)
        else:
            if not existed:  # connecting makes the file, which must not outlast a failure
                stack.push(lambda failure, *_: output.unlink(missing_ok=True) if failure else None)
            connection = stack.enter_context(connect(output, read_only=False))
            survey.write(rp.table(connection, output_table), overwrite=overwrite)
    place = str(output) if output_table is None else f"table {output_table} in {output}"
    print(printable(f"Wrote {counted(len(survey.coefficients), 'replicate weight')} to {place}."), file=sys.stderr)

"""The application. Each module in `commands` adds to it, and their docstrings are the text of --help."""

from cyclopts import App, Parameter

import replicate as rp

app = App(
    name="replicate",
    help="Survey standard errors by replicate weights and by linearization.",
    help_epilogue="""Example:

    replicate estimate psam_p21.csv "mean(PINCP)" --by SEX --preset acs
""",
    version=rp.__version__,
    help_format="markdown",
    default_parameter=Parameter(negative=""),
)

"""Survey standard errors by replicate weights and by linearization. `__all__` is the public interface.

A name's module is loaded when the name is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from replicate import studies as studies
    from replicate.design.presets import presets
    from replicate.errors import ReplicateError, ReplicateWarning
    from replicate.generators.base import Generator
    from replicate.generators.bootstrap import bootstrap
    from replicate.generators.brr import brr
    from replicate.generators.jackknife import jackknife, paired_jackknife
    from replicate.generators.sdr import sdr
    from replicate.hypotheses.base import Hypothesis
    from replicate.hypotheses.independence import independence
    from replicate.io.files.file import File, file
    from replicate.io.table import Table, table
    from replicate.results.estimates import Estimates
    from replicate.results.tests import Tests
    from replicate.statistics.base import Statistic
    from replicate.statistics.custom import custom
    from replicate.statistics.gini import gini
    from replicate.statistics.moments import correlation, count, mean, ratio, total, variance
    from replicate.statistics.proportion import proportion
    from replicate.statistics.quantile import median, quantile
    from replicate.studies.simulating import simulate
    from replicate.studies.study import Study
    from replicate.survey.inspecting import Inspection, inspect
    from replicate.survey.survey import Survey

__version__ = "0.1.0"

__all__ = [
    "Estimates",
    "File",
    "Generator",
    "Hypothesis",
    "Inspection",
    "ReplicateError",
    "ReplicateWarning",
    "Statistic",
    "Study",
    "Survey",
    "Table",
    "Tests",
    "bootstrap",
    "brr",
    "correlation",
    "count",
    "custom",
    "file",
    "gini",
    "independence",
    "inspect",
    "jackknife",
    "mean",
    "median",
    "paired_jackknife",
    "presets",
    "proportion",
    "quantile",
    "ratio",
    "sdr",
    "simulate",
    "table",
    "total",
    "variance",
]

_MODULES = {
    "design.presets": "presets",
    "errors": "ReplicateError ReplicateWarning",
    "generators.base": "Generator",
    "generators.bootstrap": "bootstrap",
    "generators.brr": "brr",
    "generators.jackknife": "jackknife paired_jackknife",
    "generators.sdr": "sdr",
    "hypotheses.base": "Hypothesis",
    "hypotheses.independence": "independence",
    "io.files.file": "File file",
    "io.table": "Table table",
    "results.estimates": "Estimates",
    "results.tests": "Tests",
    "statistics.base": "Statistic",
    "statistics.custom": "custom",
    "statistics.gini": "gini",
    "statistics.moments": "correlation count mean ratio total variance",
    "statistics.proportion": "proportion",
    "statistics.quantile": "median quantile",
    "studies.simulating": "simulate",
    "studies.study": "Study",
    "survey.inspecting": "Inspection inspect",
    "survey.survey": "Survey",
}
_HOMES = {name: f"{__name__}.{module}" for module, names in _MODULES.items() for name in names.split()}
_PUBLIC_MODULES = ("population", "sampling", "small_area", "studies")  # each has an `__all__` of its own

if not TYPE_CHECKING:  # a type checker would take this to mean that every name exists

    def __getattr__(name: str) -> object:
        if name in _PUBLIC_MODULES:
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(_HOMES[name]), name)
        return value


def __dir__() -> list[str]:
    return [*__all__, *_PUBLIC_MODULES, "__version__"]

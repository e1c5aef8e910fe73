"""The small data files and the SQL macros that come with the package."""

from dataclasses import dataclass
from pathlib import Path

from replicate.entry import entry_point
from replicate.errors import require_choice
from replicate.options import ExampleName

_PACKAGE = Path(__file__).parents[1]
# The build copies the folders examples and sql into the wheel. A clone has them only at its top.
ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent


@dataclass(frozen=True)
class Example:
    place: str  # of its file or folder, below ROOT
    about: str
    patterns: tuple[str, ...] = ()  # of a folder's files, so that what a run has left there does not count
    needs: tuple[ExampleName, ...] = ()

    def files(self) -> list[Path]:
        """Its own files and those that they read, relative to ROOT."""
        own = sorted(path for pattern in self.patterns for path in (ROOT / self.place).glob(pattern))
        needed = [path for name in self.needs for path in EXAMPLES[name].files()]
        return [path.relative_to(ROOT) for path in own or [ROOT / self.place]] + needed


EXAMPLES: dict[ExampleName, Example] = {
    "households": Example("examples/households.csv", "1,049 synthetic households in 20 strata of 2 PSUs"),
    "soybean": Example("examples/soybean.csv", "37 area segments, from Table 1 of Fuller (1984)"),
    "agencies": Example("examples/agencies", "Synthetic files with the columns of NHANES, ACS and PISA", ("*.csv",)),
    "weighting": Example(
        "examples/weighting", "A recipe for the households, and a synthetic poll", ("*.toml", "*.csv"), ("households",)
    ),
    "studies": Example(
        "examples/studies", "Simulation scripts, and the printed figures of two papers", ("*.py", "*.csv")
    ),
    "sql": Example("sql", "Macros for standard errors in DuckDB alone", ("*.sql", "*.md"), ("households",)),
}


@entry_point
def example(name: ExampleName) -> Path:
    """The path of a small file, or of a folder of them, that comes with the package.

    The command `replicate example` lists the same, and writes copies of them.

    Args:
        name: Two are CSV files. "households" is a synthetic sample of 1,049 households, with the design columns
            `weight`, `stratum` and `psu`. "soybean" is Table 1 of Fuller (1984): 37 area segments, with `weight` and
            the stratum `county`. The rest are folders. "agencies" has synthetic files with the columns of NHANES
            (DEMO_I.csv, TCHOL_I.csv, and the same for J), of the ACS (persons_2022.csv, persons_2023.csv) and of PISA
            (pisa.csv). "weighting" has a recipe with its controls, and a synthetic poll to rake (poll.csv). "studies"
            has simulation scripts. "sql" has the macros for DuckDB, which are loaded as below.

    Returns:
        The path of the file or the folder.

    >>> import replicate as rp
    >>> rp.Survey(rp.example("soybean"), weight="weight", strata="county").to_polars().height
    37
    >>> acs = rp.Survey(rp.example("agencies") / "persons_2023.csv", preset="acs")
    >>> import duckdb
    >>> connection = duckdb.connect()
    >>> for part in ["design", "weights", "linearization", "replication", "fay"]:
    ...     _ = connection.execute((rp.example("sql") / f"{part}.sql").read_text())
    >>> connection.read_csv(rp.example("households")).create("homes")
    >>> query = "SELECT round(se, 5) FROM linearized_se('homes', 'mean', persons, weight, stratum, psu)"
    >>> connection.execute(query).fetchone()
    (0.03804,)
    """
    require_choice("name", name, EXAMPLES)
    return ROOT / EXAMPLES[name].place

"""What all results share: a frame, and the ways to show it and to save it."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from replicate.display import export, plots
from replicate.display.canvas import Canvas
from replicate.display.exhibit import Exhibit, exhibit_of
from replicate.display.text import Caption, Section, TextLayout, html_page
from replicate.display.writers import great_table
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_flag, require_choice
from replicate.io.atomic import replacing
from replicate.io.file_writer import for_arrow

if TYPE_CHECKING:
    import pandas
    from great_tables import GT
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ROWS_SHOWN = 60


class Result:
    def __init__(self, frame: pl.DataFrame, caption: Caption) -> None:
        self._frame, self._caption = frame, caption

    def __len__(self) -> int:
        return self._frame.height

    def _layout(self) -> TextLayout:
        return TextLayout.condensed(self._frame, self._caption.keys, ROWS_SHOWN)

    def __repr__(self) -> str:
        return self._layout().text(self._caption.heading, None)

    def _repr_html_(self) -> str:
        return self._layout().html(self._caption.heading, None)

    @property
    def footnote(self) -> str:
        """How the table was made, in a few sentences to print beneath it.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income")).footnote
        "Weight 'weight'. Variance by linearization (strata 'stratum', PSUs 'psu'). 95% intervals from Student's t."
        """
        return self._caption.footnote

    @entry_point
    def to_polars(self) -> pl.DataFrame:
        """The table as a Polars frame, unrounded.

        Returns:
            A frame with the columns that docs/reference/results.md lists.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income")).to_polars().columns
        ['statistic', 'variable', 'term', 'estimate', 'se', 'ci_low', 'ci_high', 'df', 'n', 'note']
        """
        return self._frame.clone()

    @entry_point
    def to_pandas(self) -> "pandas.DataFrame":
        """The table as a pandas frame.

        Returns:
            A frame with the rows and columns of `to_polars`.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.mean("income"), by="region").to_pandas().shape
        (4, 11)
        """
        try:
            return for_arrow(self._frame).to_pandas()
        except ImportError as error:
            raise ReplicateError("to_pandas needs pandas. Install it with: pip install pandas") from error

    def _exhibit(self, footnote: bool) -> Exhibit:
        return exhibit_of(self._frame, self._caption, footnote)

    @entry_point
    def to_great_tables(self) -> "GT":
        """The table as it is shown, for styling with the Great Tables package.

        Returns:
            A `GT` whose cells are text, in columns named column_1, column_2 and so on.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> "Characteristics" in rp.summary_table(survey, ["income"]).to_great_tables().as_raw_html()
        True
        """
        return great_table.table(self._exhibit(True))

    @entry_point
    def plot(self, kind: str | None = None, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """Draw the result.

        Args:
            kind: Estimates have "intervals" (the default), "se" (the default of a comparison) and "replicates". Margins
                along a number also have "curves", as does `cdf`. `histogram` has "histogram", `box_plot` has "box",
                `lorenz` has "lorenz", and `kaplan_meier` has "survival". Those are their defaults.
                Tests have "p_values". A study has its measures, with "coverage" or "rejection_rate" as the
                default.
            ax: The axes to draw in, or one for each panel. The default is a new figure.

        Returns:
            A matplotlib figure, to show in a notebook or to save with `savefig`.

        >>> import pathlib, tempfile
        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> survey.estimate(rp.mean("income"), by="region").plot().savefig(folder / "income.png")
        """
        kinds = self._plots()
        if not kinds or not len(self):
            raise ReplicateError("This result has nothing to plot. Print it, or take its rows with to_polars().")
        kind = next(iter(kinds)) if kind is None else kind
        require_choice("kind", kind, kinds)
        plots.require_matplotlib("A plot")
        figure = kinds[kind](Canvas(self._caption.heading, ax))[0].figure
        return figure.figure  # The axes may be in a subfigure.

    def _plots(self) -> dict[str, plots.Drawing]:
        """Map each kind of plot, the default first, to the function that draws it under a title."""
        frame = self._frame
        if not {"estimate", "se", "ci_low", "ci_high"} <= set(frame.columns):
            return {"p_values": partial(plots.p_values, frame)} if "p_value" in frame.columns else {}
        kinds: dict[str, plots.Drawing] = {
            "intervals": partial(plots.intervals, frame),
            "se": partial(plots.standard_errors, frame),
        }
        if replicates := getattr(self, "replicates", None):
            kinds["replicates"] = lambda canvas: plots.replicates(frame, replicates(), canvas)
        return {"se": kinds["se"], **kinds} if "se_ratio" in frame.columns else kinds

    @entry_point
    def write(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, raw: bool = False, footnote: bool | None = None
    ) -> None:
        """Save the table in a file.

        Args:
            path: Its ending gives the format: .csv, .json, .parquet, .xlsx, .docx, .tex, .md, .html or .txt.
            overwrite: Whether to replace a file that exists.
            raw: Whether to leave out the apostrophe that CSV gets before a label that a spreadsheet would run as a
                formula.
            footnote: Whether to say the method beneath the table, or in Parquet's metadata. The default is to do so in
                all but CSV, JSON and plain text.

        >>> import pathlib, tempfile
        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> survey.estimate(rp.mean("income"), by="region").write(folder / "income.xlsx")
        """
        if not isinstance(path, str | os.PathLike):
            raise ReplicateError(f"write takes the path of a file, not {path!r}.")
        target = Path(path).expanduser()
        kind = export.ENDINGS.get(target.suffix.lower())
        if kind is None:
            raise ReplicateError(
                f"Cannot tell what format {str(path)!r} should have. End it in one of {', '.join(export.ENDINGS)}."
            )
        noted = None if footnote is None else as_flag("footnote", footnote)
        self._save(target, kind, overwrite=as_flag("overwrite", overwrite), raw=as_flag("raw", raw), footnote=noted)

    def _save(self, path: Path, kind: str, *, overwrite: bool, raw: bool, footnote: bool | None) -> None:
        with replacing(path, overwrite=overwrite) as (draft,):
            draft.write_bytes(self._bytes(kind, raw=raw, footnote=footnote))

    def _bytes(self, kind: str, *, raw: bool, footnote: bool | None) -> bytes:
        if kind not in export.WRITERS:
            return export.FINISHED[kind](self._exhibit(footnote is not False))
        frame = export.for_spreadsheets(self._frame) if kind == "csv" and not raw else self._frame
        return export.WRITERS[kind](frame, self._caption, kind not in export.PLAIN if footnote is None else footnote)


class Sectioned(Result, ABC):
    """A result that shows more than its frame. Formats that are meant for programs hold the frame alone."""

    @abstractmethod
    def _sections(self, most: int | None) -> list[Section]:
        """The last is a table. `most` is the number of rows to show in each."""

    def __repr__(self) -> str:
        return "\n\n".join(section.text() for section in self._sections(ROWS_SHOWN))

    def _repr_html_(self) -> str:
        return "".join(section.html() for section in self._sections(ROWS_SHOWN))

    def _bytes(self, kind: str, *, raw: bool, footnote: bool | None) -> bytes:
        if kind not in ("table", "markdown", "html"):
            return super()._bytes(kind, raw=raw, footnote=footnote)
        sections = self._sections(None)
        if kind not in export.PLAIN if footnote is None else footnote:
            sections[-1] = replace(sections[-1], footnote=self.footnote)
        if kind == "html":
            text = html_page(self._caption.heading, "\n".join(section.html() for section in sections))
        else:
            text = "\n\n".join(section.text() if kind == "table" else section.markdown() for section in sections)
        return f"{text}\n".encode()

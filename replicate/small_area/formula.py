"""From a formula and a frame to outcomes, and to columns on which a fit is well conditioned."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats
from replicate.errors import ReplicateError, first_line, listing, require_columns
from replicate.io.frames import refuse_where
from replicate.io.numbers import is_text
from replicate.models.coding import FUNCTIONS, import_formulaic
from replicate.models.formula import parse_formula


@contextmanager
def _explaining(action: str) -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as error:
        levels = re.search(r"\{(.*)\}", str(error))
        raise ReplicateError(
            f"The population has levels that the sample lacks, and that have no coefficient: {levels and levels[1]}. "
            "Merge them with other levels in both tables."
        ) from error
    except Exception as error:  # formulaic passes on whatever its functions raise
        raise ReplicateError(f"Cannot {action}: {first_line(error)}. Write it like 'employed ~ sex + age'.") from error


class Formula:
    def __init__(self, text: str) -> None:
        if isinstance(text, str) and re.search(r"\(\s*1\s*\|", text):
            raise ReplicateError("The formula takes only fixed terms. Name the random ones in area= and nested=.")
        self._parsed, self.text = parse_formula(text), text
        if self._parsed.offsets:
            raise ReplicateError("The formula takes no offset. Enter it as a term.")

    def columns(self, available: Sequence[str], *, outcome: bool) -> list[str]:
        names = list(self._parsed.columns if outcome else self._parsed.predictors)
        require_columns(names, available)
        return names

    def evaluate(self, sample: pl.DataFrame) -> tuple[Flags, "Terms", Floats]:
        """The outcomes, the terms as the sample defines them, and their orthonormal basis."""
        data = _for_formulaic(sample, self.columns(sample.columns, outcome=True))
        assert self._parsed.response is not None
        response, formulaic = self._parsed.response.text, import_formulaic()
        with _explaining("evaluate the formula on the sample"):
            matrices = formulaic.model_matrix(self.text, data, context=FUNCTIONS, output="numpy", na_action="ignore")
            outcome, values = (np.asarray(side, dtype=np.float64) for side in (matrices.lhs, matrices.rhs))
        if outcome.shape[1] != 1 or not np.isin(outcome, (0, 1)).all():
            raise ReplicateError(
                f"The outcome {response!r} must be 0 or 1, or true or false. "
                "For one level of a category, write a condition: \"I(status == 'employed') ~ age\"."
            )
        if outcome.min() == outcome.max():
            raise ReplicateError(
                f"The outcome {response!r} is {outcome.min():g} in every row, so no model can be fitted. "
                "Use rp.proportion for an interval."
            )
        columns = self.columns(sample.columns, outcome=False)
        terms = Terms(matrices.rhs.model_spec, {name: is_text(sample[name]) for name in columns}, values)
        return outcome[:, 0] == 1, terms, terms.rotated(values)


class Terms:
    """The right-hand side, with the levels, centres and scales that it had in the sample."""

    def __init__(self, spec: Any, holds_text: dict[str, bool], values: Floats) -> None:
        self._spec, self._holds_text, self.names = spec, holds_text, list(spec.column_names)
        self._require_finite(values, "sample")
        self._intercept = np.array(self.names) == "Intercept"
        self._center = values.mean(axis=0) * ~self._intercept * self._intercept.any()
        triangle = np.asarray(np.linalg.qr(values - self._center, mode="r"))
        new = np.zeros(len(self.names))
        new[: len(triangle)] = np.abs(triangle.diagonal())
        # The second bound is the rounding that centring leaves of a constant.
        least = 1e-9 * np.linalg.norm(triangle, axis=0) + 1e-13 * np.linalg.norm(values, axis=0)
        if (new <= least).any():
            raise ReplicateError(
                f"In the sample, the term {self.names[(new <= least).argmax()]!r} is constant, or a combination of "
                "the terms before it. Drop it from the formula."
            )
        self._rotation = np.linalg.inv(triangle).astype(np.float64)

    def rotated(self, values: Floats) -> Floats:
        return np.asfortranarray((values - self._center) @ self._rotation)

    @property
    def to_coefficients(self) -> Floats:
        """The matrix that takes coefficients of the basis to those of the terms."""
        return self._rotation - np.outer(self._intercept, self._center @ self._rotation)

    def basis(self, population: pl.DataFrame) -> Floats:
        for name, text in self._holds_text.items():
            column = population[name]
            refuse_where(missing(column), column, "is missing", "Every row of the population needs every term.")
            if is_text(column) != text:
                raise ReplicateError(
                    f"Column {name!r} holds text in only one of the sample and the population. Give it one type."
                )
        data = _for_formulaic(population, list(self._holds_text))
        with _explaining("evaluate the formula on the population"):
            values = np.asarray(self._spec.get_model_matrix(data, context=FUNCTIONS), dtype=np.float64)
        self._require_finite(values, "population")
        return self.rotated(values)

    def _require_finite(self, values: Floats, table: str) -> None:
        bad = ~np.isfinite(values)
        if bad.any():
            raise ReplicateError(
                f"The term {listing(np.array(self.names)[bad.any(axis=0)].tolist())} is infinite or undefined in "
                f"{bad.any(axis=1).sum():,} of {len(bad):,} rows of the {table}. Correct those rows, or the term."
            )


def missing(column: pl.Series) -> Flags:
    column = column.alias("values")
    return (column.fill_nan(None) if column.dtype.is_float() else column).is_null().to_numpy()


def _for_formulaic(frame: pl.DataFrame, names: list[str]) -> Any:
    import pandas

    def values(column: pl.Series) -> Any:
        if is_text(column):
            return pandas.Series(column.cast(pl.String).to_numpy(), dtype=object)
        if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
            return column.to_pandas()
        # Narrow whole numbers would wrap around in a term such as I(age ** 2).
        wide = pl.Int64 if column.dtype.is_integer() else pl.Boolean if column.dtype == pl.Boolean else pl.Float64
        return column.cast(wide).to_numpy()

    columns = {name: values(frame[name].alias("values")) for name in names}
    return pandas.DataFrame(columns, index=pandas.RangeIndex(frame.height))

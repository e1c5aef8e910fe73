"""What a weighting step sees of the weights so far, the classes that it works in, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats, Integers
from replicate.columns.keys import Keys, key_column
from replicate.columns.kinds import Kinds
from replicate.columns.levels import Labels, level_texts
from replicate.errors import ReplicateError, counted, listing
from replicate.totals.requests import Products, Sums
from replicate.totals.terms import ONE, Coded, JointLevel, Term

# The term for a table of numbers (sets x levels). Set 0 is the full sample, and the replicates follow.
Parameter = Callable[[Coded | None, Floats], Term]
_ANSWERS = {"1": True, "true": True, "0": False, "false": False}


class Cells(Protocol):
    """The weights so far, by the combinations of some columns that occur. With no column there is one cell."""

    level: Coded | None
    values: pl.DataFrame  # a row for each cell, under the columns' names

    def rows(self, domain: Term = ONE) -> Integers:
        """How many rows of each cell lie in a domain, and have a main weight above 0."""

    def totals(self, *terms: Term) -> Floats:
        """Total some terms under each set of weights, as terms x sets x cells."""

    def sums(self, products: Callable[[Term], Products], coefficients: Floats) -> Sums:
        """For each set and cell, the cells varying fastest. `products` is given the term for the weight so far."""


class WeightState(Protocol):
    @property
    def labels(self) -> Labels: ...

    @property
    def kinds(self) -> Kinds: ...

    @property
    def weight(self) -> Term:
        """The main weight so far."""

    @property
    def coefficients(self) -> Floats:
        """Those of the replicates, if there are any."""

    def cells(self, columns: Sequence[str]) -> Cells: ...


@dataclass(frozen=True)
class Constraint:
    """Totals that a step fixes: of a term in each level, or over all the rows."""

    name: str
    level: Coded | None
    term: Term
    texts: Sequence[str]  # of the levels
    targets: Floats | None  # as the user gave them; None where the step keeps the totals as they were
    per_size: Floats | None = None  # how the term's targets grow with the weights' sum before the step, if they do
    center: float = 0.0  # what has been taken off a numeric column to make the term
    magnitude: float = 1.0  # stands in for a target of 0, in saying how large a miss is
    errors: Floats | None = None  # of estimated targets of the term: levels x independent errors of variance 1

    @property
    def scales(self) -> Floats:
        """What a miss is relative to."""
        assert self.targets is not None
        return np.where(self.targets != 0, np.abs(self.targets), self.magnitude)

    @property
    def is_shares(self) -> bool:
        return self.level is not None and self.per_size is not None

    @property
    def reported(self) -> Term:
        """What `targets` are the totals of, or the shares."""
        return self.term + self.center if self.center else self.term


@dataclass(frozen=True)
class Equations:
    """The estimating equations of a step that fits a model, with which it is linearized."""

    terms: Sequence[Term]  # whose totals are 0, under the weights before the step
    slopes: Sequence[Term]  # of minus the factor's logarithm, in each coefficient
    inverse: Floats  # of the information


@dataclass(frozen=True)
class Subsample:
    """The strata of a second phase."""

    stratum: Term  # numbered from 1, and 0 for a row that was not drawn
    expansion: Floats  # of each stratum: its n rows over the m that were drawn
    scale: Floats  # of each stratum's sum of squares: (1 - m/n) m/(m - 1)
    inflation: Floats  # in each stratum, as in `Solution`
    is_thin: bool  # whether so few rows were drawn that the inflation matters


@dataclass(frozen=True)
class Solution:
    """A solved step. Its `factor` is also given the weight so far: the declared one times the earlier factors."""

    factor: Callable[[Parameter, Term], Term]
    constraints: Sequence[Constraint]
    # Times the weights after the step, the weights with which linearization regresses on the constraints' terms.
    regression: Callable[[Parameter, Term], Term]
    approximation: str | None = None  # what linearization leaves out
    may_be_negative: bool = False
    # Whether the rows that `regression` leaves out are held at a bound, whatever the earlier steps give them.
    holds_rows: bool = False
    regressors: Sequence[Constraint] | None = None  # what the factor depends on, if not the constraints' terms
    equations: Equations | None = None  # in place of constraints
    inflation: Term = ONE  # of a row's residual, to make up for the degrees of freedom that the step takes
    subsample: Subsample | None = None


class Step(ABC):
    """An adjustment of the weights, for `Survey.adjust`.

    Make one with `poststratify`, `rake`, `calibrate`, `nonresponse` or `trim`.

    >>> import replicate as rp
    >>> isinstance(rp.trim(upper=900), rp.Step)
    True
    """

    @property
    @abstractmethod
    def _columns(self) -> tuple[str, ...]: ...

    def _beside(self, names: Sequence[str]) -> "Step":
        """The step for a survey with these columns, which can tell what the columns of a table of controls are."""
        return self

    @abstractmethod
    def _renamed(self, names: Mapping[str, str]) -> "Step":
        """The step with its columns under the names that they have in the data."""

    @abstractmethod
    def _stored(self) -> dict[str, Any]:
        """Give the step in the form that a written survey's description has."""

    @abstractmethod
    def _solve(self, state: WeightState) -> Solution: ...


def marked(cells: Cells, name: str, used: Flags, meaning: str) -> Flags:
    """Read a column that says yes or no in every cell that is used."""
    texts = level_texts(cells.values.get_column(name), None)
    if (odd := used & np.array([text not in _ANSWERS for text in texts])).any():
        found = list(dict.fromkeys(text for text, bad in zip(texts, odd, strict=True) if bad))
        raise ReplicateError(
            f"Column {name!r} must be 1 or true for {meaning}, and 0 or false for the others, but is "
            f"{listing(found)} in {counted(int(cells.rows()[odd].sum()), 'row')}. Derive one with with_columns."
        )
    return np.array([_ANSWERS.get(text or "", False) for text in texts])


def set_text(place: int) -> str:
    return f"replicate {place}" if place else "the full sample"


def way_out_of_emptiness(place: int) -> str:
    if not place:
        return "Merge it with another."
    return "Merge it with another, or use replicates that keep some weight in every PSU, such as brr(fay=0.5)."


def describe(columns: Sequence[str], texts: Sequence[str | None]) -> str:
    parts = (f"{name} = {'null' if text is None else text}" for name, text in zip(columns, texts, strict=True))
    return ", ".join(parts) or "all rows"


@dataclass(frozen=True)
class Classes:
    columns: tuple[str, ...]
    level: Coded | None
    of_cell: Integers  # `count` for a cell that is in none
    texts: list[str]

    @classmethod
    def among(cls, cells: pl.DataFrame, columns: Sequence[str], labels: Labels, used: Flags) -> "Classes":
        """The levels of the cells that are used."""
        if not columns:
            return cls((), None, np.zeros(len(used), dtype=np.intp), [describe((), ())])
        values = [key_column(cells, name) for name in columns]
        keys = Keys.find([[column.filter(used) for column in values]])
        shown = [level_texts(column, labels.get(name)) for name, column in zip(columns, keys.table, strict=True)]
        texts = [describe(columns, row) for row in zip(*shown, strict=True)]
        return cls(tuple(columns), JointLevel(tuple(columns), keys), keys.encode(values), texts)

    @property
    def count(self) -> int:
        return len(self.texts)

    @cached_property
    def indicators(self) -> Any:
        """A sparse matrix of cells x classes that marks each cell's class."""
        from scipy import sparse

        cells = np.flatnonzero(self.of_cell < self.count)
        return sparse.csr_array((np.ones(len(cells)), (cells, self.of_cell[cells])), (len(self.of_cell), self.count))

    @cached_property
    def _members(self) -> Any:
        """The transposed indicators. They are kept, since SciPy would transpose anew in every sweep of raking."""
        return self.indicators.T.tocsr()

    def totals(self, by_cell: Floats) -> Floats:
        """Sum values by cell into their classes, for each set of weights."""
        return np.asarray(self._members @ by_cell.T).T

    def spread(self, by_class: Floats) -> Floats:
        """Give each cell its class's value, for each set of weights. A cell that is in no class gets 0."""
        return np.asarray(self.indicators @ by_class.T).T

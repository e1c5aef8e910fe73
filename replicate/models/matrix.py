"""The model matrix of a formula, as one term for each column."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from replicate import limits
from replicate.engines.terms import ONE, Term, total_of
from replicate.errors import ReplicateError
from replicate.models.coding import Settings, Variables, code, import_formulaic
from replicate.models.expressions import Factor
from replicate.models.formula import Formula, term_text
from replicate.statistics.steps import Steps, together

INTERCEPT = "Intercept"
Shape = tuple[tuple[int, ...], ...]  # the factors of each term, by number
Block = tuple[tuple[int, bool], ...]  # factors, each with whether it leaves out its reference level


class Columns(Protocol):
    """A factor's columns."""

    @property
    def is_category(self) -> bool: ...

    def names(self, reduced: bool) -> list[str]: ...

    def terms(self, reduced: bool, settings: Settings) -> list[Term]: ...


@dataclass(frozen=True)
class _Added:
    features: Sequence[Term]
    is_category = False

    def names(self, reduced: bool) -> list[str]:
        return ["a term"] * len(self.features)

    def terms(self, reduced: bool, settings: Settings) -> list[Term]:
        return list(self.features)


@functools.lru_cache(maxsize=256)
def _blocks(shape: Shape, is_category: tuple[bool, ...], has_intercept: bool) -> list[list[Block]]:
    """For each term, the blocks of columns with which formulaic keeps the matrix at full rank."""
    import pandas

    formulaic = import_formulaic()
    frame = pandas.DataFrame(
        {f"f{place}": ["a", "b"] if kind else [0.0, 1.0] for place, kind in enumerate(is_category)}
    )
    terms = [":".join(f"f{place}" for place in term) for term in shape]
    formula = formulaic.Formula(" + ".join([str(int(has_intercept)), *terms]), _ordering="none")
    structure = formulaic.model_matrix(formula, frame, output="numpy").model_spec.structure[has_intercept:]
    return [
        [tuple((int(each.factor.expr[1:]), each.reduced) for each in block.factors) for block in term.scoped_terms]
        for term in structure
    ]


@dataclass(frozen=True)
class ModelMatrix:
    """Column 0 is always 1. It has a coefficient only if the formula has an intercept."""

    formula: Formula
    codings: Sequence[Columns]
    offsets: Sequence[Columns]
    blocks: Sequence[Block]
    names: list[str]
    terms: list[str]  # the formula's term that each column belongs to

    @classmethod
    def of(
        cls, formula: Formula, variables: Variables, coder: Callable[[Factor, Variables], Steps[Columns]] = code
    ) -> Steps["ModelMatrix"]:
        factors = formula.factors
        found = yield from together([coder(factor, variables) for factor in (*factors, *formula.offsets)])
        codings, offsets = found[: len(factors)], found[len(factors) :]
        for factor, coding in zip(formula.offsets, offsets, strict=True):
            if coding.is_category or len(coding.names(False)) > 1:
                raise ReplicateError(f"{factor.text!r} is not one column of numbers, as an offset must be.")
        shape = tuple(tuple(map(factors.index, term)) for term in formula.terms)
        by_term = _blocks(shape, tuple(each.is_category for each in codings), formula.has_intercept) if shape else []
        names, terms = [INTERCEPT], [INTERCEPT]
        for term, blocks in zip(formula.terms, by_term, strict=True):
            for block in blocks:
                parts = [codings[place].names(reduced) for place, reduced in block]
                count = len(names) + functools.reduce(lambda size, part: size * len(part), parts, 1)
                limits.require_within(count, limits.COEFFICIENTS, "Coefficients", "Use fewer terms, or merge levels.")
                names += [":".join(reversed(each)) for each in itertools.product(*reversed(parts))]
            terms += [term_text(term)] * (len(names) - len(terms))
        return cls(formula, codings, offsets, [block for blocks in by_term for block in blocks], names, terms)

    def widened(self, features: Sequence[Term], *, intercept: bool = False) -> "ModelMatrix":
        """With more columns, which belong to no term of the formula."""
        formula, added = replace(self.formula, has_intercept=self.formula.has_intercept or intercept), _Added(features)
        blocks, names = [*self.blocks, ((len(self.codings), False),)], added.names(False)
        return ModelMatrix(
            formula, [*self.codings, added], self.offsets, blocks, self.names + names, self.terms + names
        )

    @property
    def first(self) -> int:
        """The first column that has a coefficient."""
        return 0 if self.formula.has_intercept else 1

    def features(self, settings: Mapping[str, object] | None = None) -> tuple[Term, ...]:
        features: list[Term] = [ONE]
        for block in self.blocks:
            parts = [self.codings[place].terms(reduced, settings or {}) for place, reduced in block]
            features += [functools.reduce(Term.__mul__, each, ONE) for each in itertools.product(*reversed(parts))]
        return tuple(features)

    def offset(self, settings: Mapping[str, object] | None = None) -> Term:
        return total_of([term for coding in self.offsets for term in coding.terms(False, settings or {})])

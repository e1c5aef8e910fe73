"""Requests rewritten for other columns, so that the versions of a plausible variable can share their passes."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from replicate.totals import terms
from replicate.totals.requests import Coverage, Levels, Peaks, Products, ProductTotals, Request, Totals
from replicate.totals.terms import Condition, Term

Kind = TypeVar("Kind", bound=Term)
_WITHOUT_COLUMNS = terms.One | terms.Constant | terms.Weight | terms.Weightless | terms.PerGroup | terms.Predictor


class _Opaque(Exception):
    """A term or a request may read the columns in a way that cannot be rewritten."""


class Renaming:
    def __init__(self, names: Mapping[str, str], unaffected: Collection[Condition]) -> None:
        """`unaffected` are the conditions that are known to read none of the `names`."""
        self._names = names
        self._terms: dict[Term, Any] = {condition: condition for condition in unaffected}
        self._requests: dict[Request[Any], Request[Any] | None] = {}

    def _term(self, term: Kind) -> Kind:
        if term not in self._terms:
            self._terms[term] = self._new_term(term)
        renamed: Kind = self._terms[term]
        return renamed

    def _each(self, given: tuple[Kind, ...]) -> tuple[Kind, ...]:
        return tuple(map(self._term, given))

    def _new_term(self, term: Term) -> Term:
        match term:
            case terms.Operation(name, operands):
                return terms.Operation(name, self._each(operands))
            case terms.OfColumn(name):
                return replace(term, name=self._names.get(name, name))
            case terms.JointLevel(names):
                return replace(term, names=tuple(self._names.get(name, name) for name in names))
            case terms.IsLevel(level) | terms.Lookup(level):
                return replace(term, level=self._term(level))
            case terms.Combination(features):
                return replace(term, features=self._each(features))
        if isinstance(term, _WITHOUT_COLUMNS):
            return term
        raise _Opaque

    def _new_request(self, request: Request[Any]) -> Request[Any]:
        domain = self._term(request.domain)
        match request:
            case Coverage():
                return Coverage(domain)
            case Levels(name=name):
                return replace(request, domain=domain, name=self._names.get(name, name))
            case Totals():
                return replace(
                    request, domain=domain, terms=self._each(request.terms), levels=self._each(request.levels)
                )
            case Peaks():
                return Peaks(domain, self._each(request.terms))
            case ProductTotals(products=products):
                return replace(request, domain=domain, products=Products(*map(self._each, vars(products).values())))
        raise _Opaque

    def of(self, request: Request[Any]) -> Request[Any] | None:
        """The request for the other columns, or None if it cannot be rewritten."""
        if request not in self._requests:
            try:
                self._requests[request] = self._new_request(request)
            except _Opaque:
                self._requests[request] = None
        return self._requests[request]

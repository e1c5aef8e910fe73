"""The arguments that the verbs share, checked before any row is read."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import polars as pl

from replicate.columns.keys import Keys
from replicate.columns.kinds import PLAIN, Kinds, holds_text
from replicate.columns.names import resolve_names
from replicate.design.declaration import Declaration
from replicate.design.imputations import made_of, versions
from replicate.display.text import Sentence
from replicate.errors import ReplicateError, as_level, as_names, require_name
from replicate.expressions.bands import Bands
from replicate.expressions.compiled import Expression, require_expression, translate, warn_of_surprises
from replicate.expressions.derived import with_derived
from replicate.hypotheses.base import Hypothesis
from replicate.io.plan import Plan, named, unused_name
from replicate.io.source import Source
from replicate.io.table import quote
from replicate.results.groups import group_columns
from replicate.statistics.base import Restricted, Statistic, first_requests, taken_apart
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.quantile import Quantile
from replicate.totals.engine import Outlook
from replicate.totals.renaming import Renaming
from replicate.totals.terms import Condition


def _as_statistics(given: Sequence[object]) -> list[Statistic]:
    if not given:
        raise ReplicateError("Name at least one statistic, such as rp.mean('income').")
    statistics = []
    for item in given:
        if isinstance(item, Hypothesis):
            raise ReplicateError(f"{item!r} is a hypothesis. Pass it to test, or alone to compare.")
        if not isinstance(item, Statistic):
            way_out = "Unpack a list with *." if isinstance(item, list | tuple) else "Write it like rp.mean('income')."
            if isinstance(item, str) and "~" in item:
                way_out = f"For a regression, write rp.glm({item!r})."
            raise ReplicateError(f"{item!r} is not a statistic. {way_out}")
        statistics.append(item)
    return taken_apart(statistics)


def require_hypothesis(given: object) -> Hypothesis:
    if not isinstance(given, Hypothesis):
        raise ReplicateError(f"{given!r} is not a hypothesis. Write it like rp.independence('a', 'b').")
    return given


def listed_groups(by: object) -> list[str | Bands]:
    given = [] if by is None else by if isinstance(by, list | tuple) else [by]
    return [each if isinstance(each, Bands) else require_name("by", each) for each in given]


def _groups(by: object, taken: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...], dict[str, Bands]]:
    """Split `by` into the names that a result shows, the columns to group by, and the bands to derive first."""
    given = listed_groups(by)
    shown = as_names("by", [each._column if isinstance(each, Bands) else each for each in given])
    # A statistic or a condition may read the column itself, so its bands need a name of their own.
    names = [unused_name(f"{each._column} in bands", taken) if isinstance(each, Bands) else each for each in given]
    return shown, tuple(names), {name: each for name, each in zip(names, given, strict=True) if isinstance(each, Bands)}


class Call:
    def __init__(
        self,
        source: Source,
        declaration: Declaration,
        subject: object,
        by: object,
        where: Expression | None,
        level: float = 0.95,
        *,
        overall: bool = False,
    ) -> None:
        """`subject` is a hypothesis, or a tuple of statistics."""
        if not isinstance(subject, tuple):
            require_hypothesis(subject)
        level = as_level(level)
        if where is not None:
            require_expression("where", where)
        self._source, self._declaration, self.level = source, declaration, level
        self._overall = overall
        self.statistics = _as_statistics(subject) if isinstance(subject, tuple) else []
        self.by_names, self.by, self._bands = _groups(by, [*source.names, *declaration.plausible])
        self.where = None if where is None else Condition.of(where)
        self._parts = [part for statistic in self.statistics for part in statistic._walk()]
        self.leaves = [part for part in self._parts if isinstance(part, Descriptive)]
        # Whether it fits a model to the rows, with a pass for each Newton step.
        self.refits = subject._refits if isinstance(subject, Hypothesis) else any(leaf.refits for leaf in self.leaves)
        written = [*self.by_names, *(name for leaf in self.leaves for name in leaf.uses)]
        written += subject._columns if isinstance(subject, Hypothesis) else ()
        self._actual = dict(zip(written, resolve_names(written, [*source.names, *declaration.plausible]), strict=True))
        source.forget()
        self._announce_columns()
        self._conditions = self._checked_conditions()
        self._require_pooled_alike()

    def _announce_columns(self) -> None:
        """Tell the source what will be read. A condition cannot be parsed with no types, so its words stand for it."""
        declaration = self._declaration
        conditions = [self.where, *(part.condition for part in self._parts if isinstance(part, Restricted))]
        words = set(re.findall(r"\w+", " ".join(str(each.expression) for each in conditions if each).lower()))
        columns = {name for name in self._source.names if name.lower() in words} if words else set()
        columns.update(each for name in self._actual.values() for each in declaration.plausible.get(name, [name]))
        weights = {name for name in declaration.columns if name == declaration.weight} | {
            *declaration.replicate_columns
        }
        self._source.expect(columns.union(set(declaration.columns) - weights), weights)

    @cached_property
    def _variable_source(self) -> Source:
        """The source with its plausible variables, as their first versions."""
        source, plausible = self._source, self._declaration.plausible
        return with_derived(source, versions(plausible, source)[0]) if plausible else source

    def _checked_conditions(self) -> dict[Condition, pl.Expr]:
        conditions = [self.where, *(part.condition for part in self._parts if isinstance(part, Restricted))]
        checked = {}
        for condition in dict.fromkeys(each for each in conditions if each is not None):
            checked[condition] = translate(condition.expression, self._variable_source, condition=True)
            warn_of_surprises(condition.expression, checked[condition], self._declaration.weight)
        return checked

    def _reads_imputation(self, condition: Condition) -> bool:
        """Whether it reads the column that numbers the imputations, or one that is derived from that."""
        name, read = self._declaration.imputation, self._conditions[condition].meta.root_names()
        return name is not None and any(name in made_of(self._source, each, name) for each in read)

    def _names_imputations(self, columns: Sequence[str]) -> bool:
        """Whether one of the columns numbers the imputations, or is derived from that number alone."""
        name = self._declaration.imputation
        return name is not None and any(made_of(self._source, each, name) == {name} for each in columns)

    def _require_pooled_alike(self) -> None:
        """Refuse a group or statistic that has rows in one imputation only, which would be pooled with empty ones."""
        name = self._declaration.imputation
        in_by = self._names_imputations([self._actual[each] for each in self.by_names])
        conditions = (part.condition for part in self._parts if isinstance(part, Restricted))
        if in_by or any(self._names_imputations(self._conditions[each].meta.root_names()) for each in conditions):
            place = "by" if in_by else "a statistic's own condition"
            raise ReplicateError(
                f"Column {name!r} numbers the imputations, which are pooled, so neither it nor a column made of it "
                f"can be in {place}. To see one imputation, pass where={f'{name} = 1'!r} to the call."
            )

    @property
    def condition_on_imputations(self) -> Expression | None:
        """The call's `where`, if it reads the column that numbers the imputations."""
        return self.where.expression if self.where is not None and self._reads_imputation(self.where) else None

    @cached_property
    def outlook(self) -> Outlook:
        reweights = any(isinstance(leaf, Quantile) and leaf.interval == "replicate" for leaf in self.leaves)
        return Outlook(first_requests(self.statistics), reweights, self.refits, self._overall and bool(self.by))

    def columns_of(self, by: Sequence[str]) -> list[str]:
        """The source's names for some of its groups. Bands have none."""
        return [self._actual[name] for name in by if name in self._actual]

    def with_its_names(self, source: Source) -> Source:
        """The source with each column under the name that the call gave it, which may be in another letter case."""
        aliases = {written: named(actual) for written, actual in self._actual.items() if written != actual}
        aliases |= {name: translate(bands, source) for name, bands in self._bands.items()}
        aliases |= {name: translate(f"{quote(self._actual[name])}::DATE", source) for name in self._dates_in_text}
        return with_derived(source, aliases)

    @cached_property
    def _dates_in_text(self) -> list[str]:
        """Find the columns of text that spell dates, since a quantile can be taken of those."""
        source, names = self._variable_source, [leaf.columns[0] for leaf in self.leaves if isinstance(leaf, Quantile)]
        if not names:
            return []
        types = source.empty(list(dict.fromkeys(self._actual.values()))).schema
        texts = [name for name in names if holds_text(types[self._actual[name]])]
        return [name for name in texts if source.spelling(self._actual[name]).are_dates]

    @cached_property
    def kinds(self) -> Kinds:
        """The kinds of the columns that the call names, under its own spelling of their names."""
        known = self._variable_source.kinds if self.plausible else self._source.kinds
        return {written: known[actual] for written, actual in self._actual.items() if actual in known}

    @property
    def kinds_of_groups(self) -> Kinds:
        """The kinds of the `by` columns whose codes a result shows."""
        return {name: self.kinds[name] for name in self.by if name in self.kinds and name not in self.labels}

    def group_columns(self, groups: Keys) -> list[pl.Series]:
        """The groups of `by` as a result shows them."""
        kinds = [self.kinds.get(name, PLAIN) for name in self.by]
        labels = {
            shown: self.labels[name] for shown, name in zip(self.by_names, self.by, strict=True) if name in self.labels
        }
        return group_columns(self.by_names, groups, labels, kinds)

    @property
    def labels(self) -> dict[str, Mapping[Any, str]]:
        kinds = self.kinds if self._declaration.shows_labels else {}
        return {name: kind.labels for name, kind in kinds.items() if kind.labels}

    @cached_property
    def _variables(self) -> Sequence[str]:
        """The columns and plausible variables that the call reads."""
        source = self._variable_source
        if any(leaf.reads_every_column for leaf in self.leaves):
            return source.names
        plans = [Plan([], keep=each) for each in self._conditions.values()]
        return [*self._actual.values(), *(name for plan in plans for name in plan.inputs(source.names))]

    @property
    def plausible(self) -> dict[str, tuple[str, ...]]:
        """The plausible variables that the call uses, each with its columns."""
        return {name: columns for name, columns in self._declaration.plausible.items() if name in self._variables}

    def renamings(self, by: Sequence[str]) -> list[Renaming]:
        """For each plausible value, how requests read its columns. There are none if their rows or groups differ."""
        plausible = self.plausible
        reads = {key: Plan([], keep=each).inputs(self._variable_source.names) for key, each in self._conditions.items()}
        unaffected = [condition for condition, names in reads.items() if plausible.keys().isdisjoint(names)]
        shown = [shown for shown, name in zip(self.by_names, self.by, strict=True) if name in by]
        is_grouped = any(self._actual[name] in plausible for name in shown)
        is_cast = self._dates_in_text or any(
            len(set(self._source.empty(each).dtypes)) > 1 for each in plausible.values()
        )
        if not plausible or is_grouped or is_cast or (self.where is not None and self.where not in unaffected):
            return []
        names = {written: plausible[actual] for written, actual in self._actual.items() if actual in plausible}
        names |= plausible
        return [
            Renaming(dict(zip(names, version, strict=True)), unaffected)
            for version in zip(*names.values(), strict=True)
        ]

    def columns(self) -> list[str]:
        """The columns that the call reads. A source that has to be copied keeps only these."""
        return [column for name in self._variables for column in self._declaration.plausible.get(name, [name])]

    @property
    def method_texts(self) -> list[Sentence]:
        return list(dict.fromkeys(text for leaf in self.leaves if (text := leaf.method_text())))

    @property
    def titles(self) -> dict[str, str]:
        return {name: kind.title for name, kind in self.kinds.items() if kind.title}

    def require_linearizable(self) -> None:
        for leaf in self.leaves:
            if reason := leaf.why_not_linearized():
                raise ReplicateError(
                    f"Cannot linearize {leaf!r}: {reason}. Use replication, as in .with_replicates(rp.bootstrap(500))."
                )

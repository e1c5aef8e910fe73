"""From the arguments of `Survey`, a preset and the description stored with the data, to one declaration."""

import re
from dataclasses import replace

from replicate.columns.names import resolve_names
from replicate.design import description
from replicate.design.declaration import Declaration, Design
from replicate.design.fpc_weights import with_fpc_weights
from replicate.design.imputations import find_plausible
from replicate.design.independent_samples import Samples
from replicate.design.preset_arguments import apply_preset
from replicate.design.presets import Arguments, find_preset
from replicate.design.probabilities import NO_ROW_ORDER
from replicate.design.sample_keys import find_samples
from replicate.design.slips import warn_of_foreign_replicates, warn_of_unused_multiplicities
from replicate.design.supplied import SuppliedReplicates, coefficients_for, find_columns
from replicate.design.weights import as_declared, find_weight
from replicate.errors import ReplicateError, as_names, require_name, warn
from replicate.io.source import Source
from replicate.io.table import quote


def _supplied(
    source: Source, weight: str | None, stored: SuppliedReplicates | None, given: Arguments
) -> SuppliedReplicates | None:
    arguments = [name for name in ("replicates", "replicate_factors") if given[name] is not None]
    options = [name for name in ("method", "fay", "scale") if given[name] is not None]
    if len(arguments) == 2:
        raise ReplicateError("Pass either replicates (finished weights) or replicate_factors (multipliers), not both.")
    if arguments:
        # Two spellings of one name show as a repeat only once they are resolved.
        columns = as_names(arguments[0], find_columns(arguments[0], given[arguments[0]], source.names, weight))
    elif not options:
        return stored
    elif stored is not None:
        columns = stored.columns
    else:
        raise ReplicateError(
            f"{options[0]}= describes replicate weights that are in the data, and none are named. Name them with "
            "replicates=, or generate some from the design, as in .with_replicates(rp.brr())."
        )
    method, are_factors = given["method"], arguments == ["replicate_factors"]
    if stored is not None and columns == stored.columns and not are_factors:
        method = method or stored.method
        if method == stored.method and given["fay"] is None and given["scale"] is None:
            return stored
    coefficients = coefficients_for(method, len(columns), given["fay"], given["scale"])
    return SuppliedReplicates(columns, are_factors, method, given["fay"], coefficients)


def _refuse_lost_description(source: Source, given: Arguments) -> None:
    declares_variance = any(
        given[name] is not None for name in ("replicates", "replicate_factors", "strata", "psu", "fpc", "probability")
    )
    if not declares_variance and sum(bool(re.fullmatch("repw[0-9]+", name)) for name in source.names) > 1:
        raise ReplicateError(
            f"There are replicate weights (repw1, ...) in {source.label}, but no description of them. It stays with a "
            "written Parquet file, with the .replicate.json beside a CSV file, with rp.table(connection, name), and "
            "with the very frame that to_polars returned. Open one of those, or pass weight=, replicates= and method=."
        )


def _design(source: Source, known: Design, given: Arguments) -> Design:
    strata, psu, fpc, probability = (
        getattr(known, name)
        if given[name] is None
        else resolve_names(as_names(name, given[name]), source.names, "Design column")
        for name in ("strata", "psu", "fpc", "probability")
    )
    design = Design.declare(strata, psu, fpc, known.lonely if given["lonely"] is None else given["lonely"])
    pps = known.pps_argument if given["pps"] is None and probability else given["pps"]
    design = design.with_probabilities(probability, pps)
    if design.needs_row_order and (source.database is not None or source.origin.is_relation):
        raise ReplicateError(NO_ROW_ORDER)
    return replace(design, sample_depth=known.sample_depth if given["strata"] is None else 0)


def _samples(source: Source, base: Declaration, declared: Declaration, given: Arguments) -> Samples | None:
    """What is known of stored samples holds only for the weights that it was stored with."""
    if given["samples"] is None:
        samples = base.samples
        if samples is not None and declared.replicate_columns != base.replicate_columns:
            samples = samples.with_other_replicates()
        if samples is not None and samples.stack is not None and declared.weight != base.weight:
            samples = replace(samples, stack=replace(samples.stack, shares=None))
    else:
        samples = given["samples"] if isinstance(given["samples"], Samples) else find_samples(source, given["samples"])
    if samples is None or given["center"] is None:
        return samples
    return replace(samples, sets=tuple(replace(each, center=given["center"]) for each in samples.sets))


def _warn_of_slips(source: Source, declared: Declaration, asked: Arguments) -> None:
    """In the replicates that the user named."""
    if asked["replicates"] is None:
        return
    prefix = None
    if asked["preset"] is not None and asked["weight"] is None:
        prefix = find_preset(asked["preset"]).layout_of(source.names).prefix
    warn_of_foreign_replicates(declared.weight, declared.replicate_columns, source.names, prefix)
    warn_of_unused_multiplicities(declared.replicate_columns, source.names)


def _settings(source: Source, given: Arguments) -> Arguments:
    """The fields of a declaration that the arguments set, beside the design and the replicates."""
    plain = ("center", "df", "sampling_variance", "missing_weights", "negative_weights")
    settings = {name: given[name] for name in plain if given[name] is not None}
    if given["imputation"] is not None:
        name = require_name("imputation", given["imputation"])
        (settings["imputation"],) = resolve_names([name], source.names, "Imputation column")
    if given["plausible"] is not None:
        settings["plausible"] = find_plausible(given["plausible"], source.names)
    if not isinstance(given["labels"], bool):
        raise ReplicateError(f"labels must be True or False, not {given['labels']!r}.")
    return settings if given["labels"] else {**settings, "shows_labels": False}


def _is_derived_already(base: Declaration, weight: object) -> bool:
    return base.weight_expression is not None and base.weight_expression == " ".join(str(weight).split())


def _inverse(probability: tuple[str, ...]) -> str:
    return f"1 / ({' * '.join(map(quote, probability))})"


def _with_implied_weight(source: Source, base: Declaration, given: Arguments) -> Arguments:
    """Weights follow from the probabilities, unless there are others."""
    known = base.design or Design()
    if given["weight"] is not None or given["probability"] is None:
        return given
    probability = _design(source, known, given).probability
    has_none = base.weight is None or _is_derived_already(base, _inverse(known.probability))
    return {**given, "weight": _inverse(probability)} if probability and has_none else given


def declare(source: Source, given: Arguments, base: Declaration | None = None) -> tuple[Source, Declaration]:
    """Make the declaration. Arguments overrule the preset, which overrules `base` or the stored description."""
    if base is None and (stored := description.decode(source.stored, source.label)) is not None:
        base, source = stored[0], source.described(stored[1])
    described, base = base is not None, base or Declaration(None, None, None, "estimate", None)
    asked = given
    if given["preset"] is not None:
        preset = find_preset(given["preset"])
        source, given = apply_preset(preset, source, given)
        if base.preset not in (None, preset.name):  # what the earlier preset set, this one may leave unsaid
            base = replace(base, center="estimate", df=None, sampling_variance="mean")
        base = replace(base, preset=preset.name)
    if not described:
        _refuse_lost_description(source, given)
    given = _with_implied_weight(source, base, given)
    declared = replace(base, **_settings(source, given))
    if given["weight"] is not None and not _is_derived_already(base, given["weight"]):
        source, weight, expression = find_weight(source, given["weight"])
        if weight != base.weight:
            declared = replace(declared, weight=weight, weight_expression=expression)
    if base.supplied and declared.weight != base.weight and not (given["replicates"] or given["replicate_factors"]):
        raise ReplicateError(
            f"The replicate weights in {source.label} belong to the weight {base.weight!r}, not to "
            f"{declared.weight!r}. Leave weight= out, or name the replicates that go with it."
        )
    supplied, design = (
        _supplied(source, declared.weight, base.supplied, given),
        _design(source, base.design or Design(), given),
    )
    unknown = supplied is not None and base.design is None and not design.is_declared
    if declared.weight != base.weight and base.adjustment.done:
        declared = replace(declared, adjustment=replace(base.adjustment, done=(), base_weight=None))
    elif base.adjustment.done and supplied and not set(supplied.columns) <= set(base.replicate_columns):
        warn(
            f"The weight {base.weight!r} was adjusted before it was written, and these are not the replicates that "
            "were adjusted with it. Unless they have been through the same steps, the standard errors are wrong."
        )
    declared = replace(declared, supplied=supplied)
    samples = _samples(source, base, declared, given)
    declared = replace(declared, design=None if unknown else design.within(samples), samples=samples)
    if declared.weight != base.weight:
        declared = replace(declared, fpc_weights=None)
    declared.check(source.names)
    _warn_of_slips(source, declared, asked)
    source = as_declared(source, declared)
    # What was written with no weight stays so, since its replicates were made from weights of 1.
    is_as_written = described and (given["fpc"] is None or base.supplied is not None)
    if declared.is_unweighted and design.fpc and not is_as_written:
        return with_fpc_weights(source, declared)
    return source, declared

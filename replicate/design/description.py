"""The description that is stored with written weights. docs/reference/weights.md gives the format."""

import datetime
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, get_args

from replicate.columns.kinds import PLAIN, Kind, Kinds
from replicate.design.declaration import Adjustment, Declaration, Design
from replicate.design.independent_samples import Member, ReplicateSet, Samples, Stack
from replicate.design.supplied import SuppliedReplicates, coefficients_for, require_fay
from replicate.errors import ReplicateError, as_names, first_line
from replicate.options import Center

FORMAT = "replicate-survey"
# Version 2 adds "adjustment", and 3 "samples" and a design's "pps". Weights are written in the lowest that holds them.
VERSION = 3


def _json_number(value: float | None) -> float | str | None:
    return None if value is None else float(value) if math.isfinite(value) else "inf"


def _encode_code(code: Any) -> Any:
    """JSON has no dates."""
    if isinstance(code, datetime.date):
        return {type(code).__name__: code.isoformat()}
    return code if isinstance(code, str | int | float) else str(code)


def _decode_code(code: Any) -> Any:
    if isinstance(code, dict):
        return (
            datetime.date.fromisoformat(code["date"])
            if "date" in code
            else datetime.datetime.fromisoformat(code["datetime"])
        )
    if not isinstance(code, str | int | float):
        raise TypeError(f"{code!r} is no code")
    return code


def _pairs(labels: Mapping[Any, str]) -> list[tuple[Any, str]]:
    return [(_encode_code(code), label) for code, label in labels.items()]


def _encode_kind(kind: Kind) -> dict[str, Any]:
    order = list(map(_encode_code, kind.order))
    return {"order": order, "category": kind.is_category, "ordered": kind.is_ordered, "title": kind.title}


def _word(label: Any) -> str:
    if not isinstance(label, str):
        raise TypeError("a label is not text")
    return label


def _decode_kinds(stored: dict[str, Any]) -> Kinds:
    kinds = {}
    for name, pairs in dict(stored.get("labels", {})).items():
        kinds[name] = Kind({_decode_code(code): _word(label) for code, label in pairs})
    for name, own in dict(stored.get("columns", {})).items():
        title = _text(own, "title")
        order = tuple(map(_decode_code, own["order"]))
        kinds[name] = Kind(kinds.get(name, PLAIN).labels, order, bool(own["category"]), bool(own["ordered"]), title)
    return kinds


def _encode_design(design: Design) -> dict[str, Any]:
    pps = {"probability": design.probability, "pps": design.pps_argument} if design.probability else {}
    return {"strata": design.strata, "psu": design.psu, "fpc": design.fpc, "lonely": design.lonely, **pps}


def _encode_samples(samples: Samples) -> dict[str, Any]:
    members = [
        {**asdict(member), "key": list(map(_encode_code, member.key)), "df": _json_number(member.df)}
        for member in samples.members
    ]
    return {**asdict(samples), "members": members}


def _decode_samples(stored: dict[str, Any], replicates: int) -> Samples:
    columns, stack = _names(stored, "columns"), stored["stack"]
    sets = tuple(ReplicateSet(int(each["count"]), _text(each, "method"), each["center"]) for each in stored["sets"])
    if stack is not None:
        shares = None if stack["shares"] is None else tuple(map(float, stack["shares"]))
        stack = Stack(_word(stack["column"]), tuple(map(_decode_code, stack["labels"])), shares)
        if shares is not None and (len(shares) != len(stack.labels) or not min(shares) > 0):
            raise ValueError("the samples do not each have a share")
    members = tuple(
        Member(
            tuple(map(_decode_code, each["key"])),
            None if each["df"] is None else float(each["df"]),
            int(each["replicates"]),
            int(each["part"]),
        )
        for each in stored["members"]
    )
    fits = (
        {member.replicates for member in members} == set(range(len(sets) or 1))
        and {member.part for member in members} == set(range(1 if stack is None else len(stack.labels)))
        and all(len(member.key) == len(columns) for member in members)
        and all(each.count > 0 and each.center in get_args(Center) for each in sets)
    )
    if not fits or (sets and sum(each.count for each in sets) != replicates):
        raise ValueError("the samples do not fit the replicates")
    return Samples(columns, members, sets, stack)


def encode(declaration: Declaration, kinds: Kinds, full_sample_df: float) -> str:
    replicates, adjustment = declaration.supplied, declaration.adjustment
    shows_labels = declaration.shows_labels
    declared = {
        name: _encode_kind(kind) for name, kind in kinds.items() if kind != Kind(kind.labels, is_signed=kind.is_signed)
    }
    steps = {"base_weight": adjustment.base_weight, "columns": adjustment.columns, "steps": adjustment.done}
    has_pps = declaration.design is not None and bool(declaration.design.pps)
    return json.dumps(
        {
            "format": FORMAT,
            "version": 3 if declaration.samples or has_pps else adjustment.version,
            "weight": declaration.weight,
            "design": declaration.design and _encode_design(declaration.design),
            "center": declaration.center,
            "df": _json_number(declaration.df),
            "full_sample_df": _json_number(full_sample_df),
            "preset": declaration.preset,
            "plausible": declaration.plausible,
            "imputation": declaration.imputation,
            "sampling_variance": declaration.sampling_variance,
            "labels": {name: _pairs(kind.labels) for name, kind in kinds.items() if kind.labels and shows_labels},
            "replicates": replicates
            and {
                "method": replicates.method,
                "fay": replicates.fay and float(replicates.fay),
                "origin": replicates.origin,
                "columns": replicates.columns,
                "coefficients": replicates.coefficients.tolist(),
            },
            **({"adjustment": steps} if adjustment else {}),
            **({"samples": _encode_samples(declaration.samples)} if declaration.samples else {}),
            **({"columns": declared} if declared else {}),
            **({"weight_expression": declaration.weight_expression} if declaration.weight_expression else {}),
            **({"negative_weights": "keep"} if declaration.negative_weights == "keep" else {}),
        }
    )


def decode(text: str | None, label: str) -> tuple[Declaration, Kinds] | None:
    """The stored declaration and kinds; None if the text is not ours, as a table's comment may say anything."""
    if text is None or f'"{FORMAT}"' not in text:
        return None
    try:
        stored = json.loads(text)
        version = stored["version"]
        if version in range(1, VERSION + 1):
            declaration = _decode_version_1(stored)
            if version == 2 or (version == 3 and "adjustment" in stored):
                declaration = replace(declaration, adjustment=_decode_adjustment(stored["adjustment"]))
            has_pps = declaration.design is not None and bool(declaration.design.pps)
            if version == 3 and ("samples" in stored or (declaration.adjustment.version < 3 and not has_pps)):
                samples = _decode_samples(stored["samples"], len(declaration.replicate_columns))
                design = declaration.design and declaration.design.within(samples)
                declaration = replace(declaration, samples=samples, design=design)
            return declaration, _decode_kinds(stored)
        if not isinstance(version, int):
            raise TypeError("the version is not a whole number")
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError, ReplicateError) as error:
        raise ReplicateError(
            f"The description stored with {label} is damaged ({first_line(error)}). Write the survey again, or read "
            "the rows into a frame and declare the weights yourself."
        ) from error
    raise ReplicateError(
        f"{label} was written in format version {version}, and this release reads versions up to {VERSION}. "
        "Upgrade replicate-survey."
    )


def _text(stored: dict[str, Any], field: str) -> str | None:
    value = stored[field]
    if value is not None and not isinstance(value, str):
        raise TypeError(f"{field} is not text")
    return value


def _names(stored: dict[str, Any], field: str) -> tuple[str, ...]:
    value = stored[field]
    if not isinstance(value, list) or not all(isinstance(name, str) for name in value):
        raise TypeError(f"{field} is not a list of names")
    return as_names(field, value)


def _decode_adjustment(stored: dict[str, Any]) -> Adjustment:
    if not all(isinstance(step, dict) for step in stored["steps"]):
        raise TypeError("a step is not an object")
    return Adjustment((), tuple(stored["steps"]), _text(stored, "base_weight"), _names(stored, "columns"))


def _decode_version_1(stored: dict[str, Any]) -> Declaration:
    stored = {"preset": None, "imputation": None, "weight_expression": None, **stored}
    design, replicates, plausible = stored["design"], stored["replicates"], dict(stored.get("plausible", {}))
    if len({len(_names(plausible, name)) for name in plausible}) > 1 or any(
        len(each) < 2 for each in plausible.values()
    ):
        raise ValueError("the plausible variables do not all have the same two or more versions")
    if design is not None:
        design = Design.declare(
            _names(design, "strata"), _names(design, "psu"), _names(design, "fpc"), design["lonely"]
        )
        if "pps" in stored["design"]:
            design = design.with_probabilities(_names(stored["design"], "probability"), stored["design"]["pps"])
    if replicates is not None:
        columns = _names(replicates, "columns")
        if replicates["fay"] is not None:
            require_fay(replicates["fay"])
        coefficients = coefficients_for(replicates["method"], len(columns), None, list(replicates["coefficients"]))
        replicates = SuppliedReplicates(
            columns, False, replicates["method"], replicates["fay"], coefficients, _text(replicates, "origin")
        )
    df = None if stored["df"] is None else float(stored["df"])
    return Declaration(
        _text(stored, "weight"),
        design,
        replicates,
        stored["center"],
        df,
        _text(stored, "preset"),
        {name: _names(plausible, name) for name in plausible},
        _text(stored, "imputation"),
        stored.get("sampling_variance", "mean"),
        weight_expression=_text(stored, "weight_expression"),
        negative_weights=stored.get("negative_weights", "error"),
    )

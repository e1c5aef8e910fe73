"""The description that is stored with written weights. docs/weights.md and docs/weighting.md give the format."""

import json
import math
from dataclasses import asdict, replace
from typing import Any

from replicate.design.declaration import Adjustment, Declaration, Design
from replicate.design.supplied import SuppliedReplicates, coefficients_for
from replicate.errors import ReplicateError, as_names, first_line

FORMAT = "replicate-survey"
VERSION = 2  # adds "adjustment". Weights that have none are written as version 1, which more releases read.


def _json_number(value: float | None) -> float | str | None:
    return None if value is None else float(value) if math.isfinite(value) else "inf"


def encode(declaration: Declaration, full_sample_df: float) -> str:
    replicates, adjustment = declaration.supplied, declaration.adjustment
    steps = {"base_weight": adjustment.base_weight, "columns": adjustment.columns, "steps": adjustment.done}
    return json.dumps(
        {
            "format": FORMAT,
            "version": VERSION if adjustment else 1,
            "weight": declaration.weight,
            "design": declaration.design and asdict(declaration.design),
            "center": declaration.center,
            "df": _json_number(declaration.df),
            "full_sample_df": _json_number(full_sample_df),
            "preset": declaration.preset,
            "plausible": declaration.plausible,
            "imputation": declaration.imputation,
            "sampling_variance": declaration.sampling_variance,
            "labels": {name: list(labels.items()) for name, labels in declaration.labels.items()},
            "replicates": replicates
            and {
                "method": replicates.method,
                "fay": replicates.fay and float(replicates.fay),
                "origin": replicates.origin,
                "columns": replicates.columns,
                "coefficients": replicates.coefficients.tolist(),
            },
            **({"adjustment": steps} if adjustment else {}),
        }
    )


def decode(text: str | None, label: str) -> Declaration | None:
    """The stored declaration, or None if the text is not ours: a table's comment may say anything."""
    if text is None or f'"{FORMAT}"' not in text:
        return None
    try:
        stored = json.loads(text)
        version = stored["version"]
        if version == 1:
            return _decode_version_1(stored)
        if version == 2:
            steps = stored["adjustment"]
            done = Adjustment((), tuple(steps["steps"]), steps["base_weight"], as_names("columns", steps["columns"]))
            return replace(_decode_version_1(stored), adjustment=done)
    except (ValueError, KeyError, TypeError, ReplicateError) as error:
        raise ReplicateError(
            f"The description stored with {label} is damaged ({first_line(error)}). Write the survey again, or read "
            "the rows into a frame and declare the weights yourself."
        ) from error
    raise ReplicateError(
        f"{label} was written in format version {version}, and this release reads versions up to {VERSION}. "
        "Upgrade replicate-survey."
    )


def _decode_version_1(stored: dict[str, Any]) -> Declaration:
    design, replicates = stored["design"], stored["replicates"]
    if design is not None:
        design = Design.declare(design["strata"], design["psu"], design["fpc"], design["lonely"])
    if replicates is not None:
        columns = as_names("columns", replicates["columns"])
        coefficients = coefficients_for(replicates["method"], len(columns), None, list(replicates["coefficients"]))
        replicates = SuppliedReplicates(
            columns, False, replicates["method"], replicates["fay"], coefficients, replicates["origin"]
        )
    df = None if stored["df"] is None else float(stored["df"])
    return Declaration(
        stored["weight"],
        design,
        replicates,
        stored["center"],
        df,
        stored.get("preset"),
        {name: as_names("plausible", columns) for name, columns in dict(stored.get("plausible", {})).items()},
        stored.get("imputation"),
        stored.get("sampling_variance", "mean"),
        {name: dict(pairs) for name, pairs in dict(stored.get("labels", {})).items()},
    )

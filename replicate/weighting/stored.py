"""Steps as a written survey's description has them. docs/reference/weighting.md gives the format."""

from collections.abc import Mapping
from typing import Any

from replicate.errors import ReplicateError, first_line
from replicate.weighting.base import Step
from replicate.weighting.calibration import Calibration
from replicate.weighting.nonresponse import nonresponse
from replicate.weighting.phases import SecondPhase
from replicate.weighting.trimming import trim


def from_stored(stored: Mapping[str, Any]) -> Step:
    try:
        if stored["step"] == "nonresponse":
            return nonresponse(stored["responded"], stored["within"], model=stored.get("model"))
        if stored["step"] == "second_phase":
            return SecondPhase.of(stored["included"], stored["strata"])
        if stored["step"] == "trim":
            return trim(stored["upper"], stored["lower"], within=stored["within"], relative=stored["relative"])
        return Calibration.from_stored(stored)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError, ReplicateError) as error:
        raise ReplicateError(
            f"The stored weighting steps are damaged ({first_line(error)}). Write the survey again."
        ) from error

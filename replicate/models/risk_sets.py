"""Compiled sums over Cox's risk sets, for eight replicates at once and from the last time back."""

from typing import NamedTuple

import numpy as np

from replicate.arrays import LANES, Flags, Floats, Integers
from replicate.engines.local.lanes import (
    Lanes,
    Pointer,
    add_product,
    at,
    exp,
    if_equal,
    if_less,
    inner,
    load,
    multiply_add,
    prefetch,
    spread,
    start_of,
    store,
)
from replicate.engines.local.loops import compiled

STRIP = 48  # rows


class _Rows(NamedTuple):
    features: Pointer  # rows x width; the last of them is 1
    width: int
    ratios: Floats
    weights: Pointer  # rows x lanes
    moves: Pointer  # width x lanes
    risks: Pointer  # room for a strip x lanes


@inner
def _add(sums: Pointer, rows: _Rows, start: int, stop: int, sign: float) -> None:
    """Add some rows' risks times each feature."""
    one, lanes = np.int64(1), np.int64(LANES)
    for first in range(start, stop, STRIP):
        count, features = min(STRIP, stop - first), at(rows.features, first * rows.width)
        for row in range(count):
            store(rows.risks, row * LANES, spread(0.0))
        add_product(rows.risks, features, rows.width, one, rows.moves, count, rows.width - 1, lanes)
        for row in range(count):
            weights = load(rows.weights, (first + row) * LANES) * (sign * rows.ratios[first + row])
            store(rows.risks, row * LANES, exp(load(rows.risks, row * LANES)) * weights)
        add_product(sums, features, one, rows.width, rows.risks, rows.width, count, lanes)


@inner
def _hazards(
    weights: Pointer, start: int, stop: int, at_risk: Lanes, dying: Lanes, is_efron: bool
) -> tuple[Lanes, Lanes]:
    """The hazard of some tied deaths, and the part of it that they themselves do not live through."""
    mass, count, hazard, spared = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
    for row in range(start, stop):
        own = load(weights, row * LANES)
        mass, count = mass + own, count + if_equal(own, 0.0, 0.0, 1.0)
    if not is_efron:
        return if_equal(mass, 0.0, 0.0, mass / at_risk), spared
    share, count = 1.0 / if_equal(count, 0.0, 1.0, count), if_equal(mass, 0.0, 0.0, count)
    for rank in range(stop - start):
        gone = share * float(rank)
        step = if_less(float(rank), count, mass * share / (at_risk - gone * dying), 0.0)
        hazard, spared = hazard + step, multiply_add(step, gone, spared)
    return hazard, spared


@compiled
def expected_features(
    features: Floats,
    ratios: Floats,
    weights: Floats,
    moves: Floats,
    bounds: Integers,
    entering: Integers,
    is_last: Flags,
    is_efron: bool,
    room: Floats,
    risks: Floats,
) -> None:
    """Add to room[2] the features of the expected deaths, as features x lanes. The rest and `risks` are for sums.

    The `features` are rows x features, and end with a column of ones. `moves` are the lanes' coefficients less
    those behind `ratios`. The three rows of `bounds` give each slot's first death, its first censored row, and its
    first place in `entering`. `is_last` marks each baseline's last slot.
    """
    width = features.shape[1]
    rows = _Rows(start_of(features), width, ratios, start_of(weights), start_of(moves), start_of(risks))
    at_risk, dying, out, end = start_of(room[0]), start_of(room[1]), start_of(room[2]), (width - 1) * LANES
    for slot in range(len(is_last) - 1, -1, -1):
        for place in range(0, end + LANES, LANES):
            store(dying, place, spread(0.0))
            if is_last[slot]:
                store(at_risk, place, spread(0.0))
        _add(dying, rows, bounds[0, slot], bounds[0, slot + 1], 1.0)
        _add(at_risk, rows, bounds[1, slot], bounds[1, slot + 1], 1.0)
        for place in range(bounds[2, slot], bounds[2, slot + 1]):
            _add(at_risk, rows, entering[place], entering[place] + 1, -1.0)
        for place in range(0, end + LANES, LANES):
            store(at_risk, place, load(at_risk, place) + load(dying, place))
        hazard, spared = _hazards(
            rows.weights, bounds[0, slot], bounds[0, slot + 1], load(at_risk, end), load(dying, end), is_efron
        )
        for place in range(0, end, LANES):
            store(out, place, load(out, place) + (hazard * load(at_risk, place) - spared * load(dying, place)))


@compiled
def scatter(weights: Floats, places: Integers, out: Floats) -> None:
    """out[places[row], lane] = weights[lane, row], for as many lanes as there are weights."""
    for row in range(len(places)):
        prefetch(start_of(out), places[min(row + 24, len(places) - 1)] * LANES)
        for lane in range(len(weights)):
            out[places[row], lane] = weights[lane, row]

"""Compiled sums over Cox's risk sets, for eight replicates at once and from the last time back."""

from typing import NamedTuple

import numpy as np

from replicate.arrays import Flags, Floats, Integers
from replicate.engines.local.accumulator import LANES
from replicate.engines.local.lanes import (
    Lanes,
    Pointer,
    exp,
    if_equal,
    if_less,
    inner,
    load,
    multiply_add,
    pointer_to,
    spread,
    store,
)
from replicate.engines.local.loops import compiled


class _Rows(NamedTuple):
    features: Floats  # rows x features
    ratios: Floats
    weights: Pointer  # rows x lanes
    moves: Pointer  # features x lanes


@inner
def _add(sums: Pointer, rows: _Rows, row: int, sign: float) -> None:
    """Add a row's risk times each feature, and then the risk itself."""
    width, change = rows.features.shape[1], spread(0.0)
    for feature in range(width):
        change = multiply_add(load(rows.moves, feature * LANES), rows.features[row, feature], change)
    risk = exp(change) * load(rows.weights, row * LANES) * (sign * rows.ratios[row])
    for feature in range(width):
        store(sums, feature * LANES, multiply_add(risk, rows.features[row, feature], load(sums, feature * LANES)))
    store(sums, width * LANES, load(sums, width * LANES) + risk)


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
) -> None:
    """Add to room[2] the features of the expected deaths, as features x lanes. room[0] and room[1] are for sums.

    `moves` are the lanes' coefficients less those behind `ratios`. The three rows of `bounds` give each slot's first
    death, its first censored row, and its first place in `entering`. `is_last` marks each baseline's last slot.
    """
    rows = _Rows(
        features, ratios, pointer_to(weights.ctypes.data, np.float64), pointer_to(moves.ctypes.data, np.float64)
    )
    at_risk, dying = pointer_to(room[0].ctypes.data, np.float64), pointer_to(room[1].ctypes.data, np.float64)
    out, end = pointer_to(room[2].ctypes.data, np.float64), features.shape[1] * LANES
    for slot in range(len(is_last) - 1, -1, -1):
        for place in range(0, end + LANES, LANES):
            store(dying, place, spread(0.0))
            if is_last[slot]:
                store(at_risk, place, spread(0.0))
        for row in range(bounds[0, slot], bounds[0, slot + 1]):
            _add(dying, rows, row, 1.0)
        for row in range(bounds[1, slot], bounds[1, slot + 1]):
            _add(at_risk, rows, row, 1.0)
        for place in range(bounds[2, slot], bounds[2, slot + 1]):
            _add(at_risk, rows, entering[place], -1.0)
        for place in range(0, end + LANES, LANES):
            store(at_risk, place, load(at_risk, place) + load(dying, place))
        hazard, spared = _hazards(
            rows.weights, bounds[0, slot], bounds[0, slot + 1], load(at_risk, end), load(dying, end), is_efron
        )
        for place in range(0, end, LANES):
            store(out, place, load(out, place) + (hazard * load(at_risk, place) - spared * load(dying, place)))


@compiled
def gather(weights: Floats, order: Integers, out: Floats) -> None:
    """out[row, lane] = weights[lane, order[row]], for as many lanes as there are weights."""
    for row in range(len(order)):
        for lane in range(len(weights)):
            out[row, lane] = weights[lane, order[row]]

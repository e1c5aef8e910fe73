"""The cells to which a log-linear model's best fit gives more than 0. With empty cells it may be only a limit."""

import numpy as np

from replicate.arrays import Flags, Floats


def unseen_directions(features: Floats, cells: Flags) -> Floats:
    """By column, the changes of the coefficients that move the logarithms of these cells all alike."""
    from scipy import linalg

    lengths = np.linalg.norm(features, axis=0)
    live = np.flatnonzero(lengths > 0)
    scaled = features[cells][:, live] / lengths[live]
    found = linalg.null_space(np.column_stack([np.ones(len(scaled)), scaled]), rcond=1e-10)[1:]
    directions = np.zeros((features.shape[1], found.shape[1]))
    directions[live] = found / lengths[live, None]
    return directions


def supported(features: Floats, filled: Flags) -> Flags:
    """An empty cell vanishes if some change lowers it, raises no other, and leaves the filled cells alone."""
    kept = np.ones(len(filled), dtype=bool)
    if filled.all() or not filled.any() or not (directions := unseen_directions(features, filled)).size:
        return kept
    from scipy import optimize

    moves = (features[~filled] - features[filled][0]) @ directions
    moves[np.abs(moves) < 1e-10] = 0
    cells, free = moves.shape
    # Each cell scores by how far it falls, up to 1. Changes add up and scale, so all that can fall reach 1 together.
    best = optimize.linprog(
        np.append(np.zeros(free), -np.ones(cells)),
        np.hstack([moves, np.eye(cells)]),
        np.zeros(cells),
        bounds=[(None, None)] * free + [(0, 1)] * cells,
    )
    if best.success and best.x is not None:  # else the fit itself shows whether it converges
        kept[~filled] = best.x[free:] < 0.5
    return kept

"""Proportions for small areas, from a logistic model with random effects (MacGibbon and Tomberlin 1989)."""

from replicate.small_area.model import AreaModel, empirical_bayes

__all__ = ["AreaModel", "empirical_bayes"]

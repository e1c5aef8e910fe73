"""Samples with probabilities proportional to size, without replacement, and their updating (Sunter 1989)."""

from replicate.sampling.sunter import Sunter

__all__ = ["Sunter"]

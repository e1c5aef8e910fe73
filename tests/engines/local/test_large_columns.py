"""The ways of reading and summing that only long columns take."""

import numpy as np
import polars as pl
import pyarrow  # noqa: F401  (Its bits are read only once it is loaded.)

from replicate.columns.numbers import not_null, under_nulls
from replicate.engines.local import accumulator


def test_nulls_are_found_in_a_slice_that_starts_inside_a_byte():
    values = np.arange(50_000)
    column = pl.Series(values, dtype=pl.Int32).scatter(values[::7], None).slice(3, 40_001)
    present = values[3:40_004] % 7 != 0
    np.testing.assert_array_equal(not_null(column), present)
    np.testing.assert_array_equal(under_nulls(column)[present], values[3:40_004][present])


def test_sums_of_one_weight_have_the_same_bits_in_numpy_and_compiled(monkeypatch):
    random = np.random.default_rng(0)
    codes, weights, term = random.integers(0, 8, 5000), random.random(5000), random.normal(size=5000)
    expected = [np.bincount(codes, each)[:7] for each in (weights * term, weights)]
    for threshold in 0, np.inf:
        monkeypatch.setattr(accumulator, "COMPILED_FROM", threshold)
        np.testing.assert_array_equal(accumulator.weighted_sums(codes, weights, [term, None], 7), expected)

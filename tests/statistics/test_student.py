"""Quantiles of t, against scipy's."""

import numpy as np
import pytest
from scipy import stats

from replicate.variances.intervals import critical_value


@pytest.mark.parametrize("level", [0.1, 0.5, 0.68, 0.9, 0.95, 0.99, 0.999, 0.99999])
def test_they_agree_with_scipy(level):
    df = np.array([*range(1, 130), 0.5, 2.5, 499, 1999, 1999.5, 2000, 2000.5, 2001, 1e4, 1e7, np.inf])
    np.testing.assert_allclose(critical_value(df, level), stats.t.ppf((1 + level) / 2, df), rtol=1e-10)


def test_the_shape_stays_and_no_degrees_of_freedom_give_no_quantile():
    found = critical_value(np.array([[0, -1], [np.nan, 1]]), 0.5)
    np.testing.assert_allclose(found, [[np.nan, np.nan], [np.nan, 1]], rtol=1e-14)  # the Cauchy quartile
    assert critical_value(np.array(1.0), 0.5).shape == ()
